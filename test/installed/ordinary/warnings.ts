import { expect } from 'vitest';
import type { ScriptCases } from '../../support/ordinary-scripts.js';

export const WARNINGS: ScriptCases = {
  "a write to the script's variables is told, once for each place": {
    main: `
      const failed = [];
      let done = 0;
      for (let run = 0; run < 2; run++) await map((x) => { failed.push(x); done++; }, [1]);
      let isHeader = true;
      await stream.from(['h', 'a']).filter(() => { if (isHeader) { isHeader = false; return false; } return true; }).toArray();
      const seen = [];
      const note = (list, x) => list.push(x);
      await map((x) => note(seen, x), [1]);
      print([failed, done]);`,
    prints: [[[], 0]],
    warns: Array(4).fill('FANRAY_CAPTURED_WRITE'),
    says: /changes `failed` \(main\.mjs:4\).*`done`.*`isHeader`.*`seen`/s,
  },
  'lazy set-up, caches, scratch space and initializers draw no warning': {
    main: `
      let client;
      let isReady = false;
      let limit;
      const squares = new Map();
      const pattern = /a/g;
      const work = (x) => {
        client ??= new TextEncoder();
        if (!isReady) { client.encode(''); isReady = true; }
        if (!squares.has(x)) squares.set(x, x * x);
        pattern.lastIndex = 0;
        return squares.get(x);
      };
      print(await map(work, [2, 2]));
      print(await new Pool({ initializer: (n) => { limit = n; }, initArgs: [5] }).map((x) => x + limit, [1]));`,
    prints: [[4, 4], [6]],
  },
  'a function written in the call gets the index, and other second parameters are told': {
    main: `
      print(await map((x, i) => x + i, ['a', put('b')]));
      print(await map(parseInt, ['10', '10']));
      function label(x, i) { return x + i; }
      print(await map(label, ['a'], { withIndex: true }));
      print(await map(label, ['a'], { withIndex: false }));
      print(await map((xs) => map((x, i) => x + i, xs), [['c', 'd']]));
      for (const xs of [['a', 'b'], ['b', 'a']]) print(await map((x, i) => x + i, xs, { checkpoint: process.env.CHECKPOINT }));
      await map(label, ['a']);
      stream.from([1]).filter((line, i) => i > 0);
      stream.from([1]).keyBy(String).reduce((a, b) => a + b, {});
      print(await told(() => stream.from([1]).keyBy(String).reduce((a, b) => a + b, 0)));`,
    prints: [
      ['a0', 'b1'],
      [10, 10],
      ['a0'],
      ['aundefined'],
      [['c0', 'd1']],
      ['a0', 'b1'],
      ['b0', 'a1'],
      expect.stringContaining('no seed'),
    ],
    warns: Array(3).fill('FANRAY_MISSING_ARGUMENT'),
  },
  'a function that relies on its item being the very object of the script is told': {
    main: `
      const users = [{ n: 1 }, { n: 2 }];
      const vips = new Set([users[0]]);
      await map((user) => vips.has(user), users);
      await map((user) => { user.score = user.n; }, users);
      print(await map((user) => { user.score = user.n; return user; }, [{ n: 3 }]));`,
    prints: [[{ n: 3, score: 3 }]],
    warns: ['FANRAY_ITEM_COPIED', 'FANRAY_ITEM_COPIED'],
  },
  'an array that grows while it is mapped is told': {
    main: 'const queue = [1]; for await (const n of imap((x) => x + 1, queue)) queue.push(n);',
    warns: ['FANRAY_INPUT_CHANGED'],
  },
  'strict mode makes errors of warnings, before any work': {
    main: `
      await init({ strict: true });
      let count = 0;
      const results = imap(() => count++, [0]);
      print([await results.next().catch((error) => error.code), results.stats.invocations]);
      const seen = [];
      const note = (list, x) => list.push(x);
      print(await map((x) => note(seen, x), [1]).catch((error) => error.code));`,
    prints: [['FANRAY_CAPTURED_WRITE', 0], 'FANRAY_CAPTURED_WRITE'],
  },
};
