// The places where Node code runs, and what happens to the folders around a script.
import { expect } from 'vitest';
import type { ScriptCases } from '../../support/ordinary-scripts.js';

const TRIPLING = "const k = 3; map((x) => x * k, [1, 2]).then((all) => console.log('=', JSON.stringify(all)));";

const BUNDLING = `
  import { execFileSync } from 'node:child_process';
  import { buildSync } from 'esbuild';
  const bundle = (format, outfile) => buildSync({ entryPoints: ['app.mjs'], bundle: true, platform: 'node', format, outfile });
  const run = (file, cwd) => execFileSync(process.execPath, [file], { cwd, stdio: 'inherit' });`;

const APP = { 'app.mjs': `import { map } from 'fanray'; ${TRIPLING}` };

export const HOSTS: ScriptCases = {
  "fanray's folder is deleted between calls, and then during one": {
    main: `
      import { existsSync, rmSync } from 'node:fs';
      const wipe = () => rmSync(process.env.FANRAY_DIR, { recursive: true });
      print(await map(Math.abs, [-1], { checkpoint: 'a', concurrency: 1 }));
      wipe();
      print(await map((x) => x + 1, [1, 2, 3], { checkpoint: 'a', concurrency: 3 }));
      print(existsSync(process.env.FANRAY_DIR + '/records.mdb'));
      async function* items() { yield 1; await new Promise((resolve) => setTimeout(resolve, 300)); wipe(); yield 2; }
      print(await map(Math.abs, items()).catch((error) => error.name));
      print(await remote(Math.abs).remote(-4));`,
    prints: [[1], [2, 3, 4], true, 'BackendError', 4],
    only: 'local',
  },
  'workers follow a working folder that is renamed or made again, and outlive an emptied temporary folder': {
    main: `
      import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
      const home = process.cwd();
      const enter = (text) => { mkdirSync(home + '/work'); process.chdir(home + '/work'); writeFileSync('note', text); };
      const read = (options) => map((name) => readFileSync(name, 'utf8'), ['note'], options);
      mkdirSync((process.env.TMPDIR = home + '/tmp'));
      enter('first');
      print(await read());
      renameSync(home + '/work', home + '/old');
      enter('second');
      print(await read());
      renameSync(home + '/work', home + '/moved');
      print(await read());
      const exits = (x) => x || process.exit(1);
      await map(exits, [0], { crashRetries: 0 }).catch(() => {});
      rmSync(home + '/tmp', { recursive: true });
      print(await map(exits, [1]));`,
    prints: [['first'], ['second'], ['second'], [1]],
    only: 'local',
  },
  'a sink that empties its file in each epoch, one that is never run, and ignored arguments are told': {
    main: `
      import { openSync } from 'node:fs';
      class Writer { open() { this.fd = openSync('out', 'w'); } sink() {} }
      await stream.of(1).sink(Writer);
      await remote(Math.abs, { timeBudgetMs: 5000 }).remote(1);
      stream.of(1).map((x) => x, 2);
      await get(put(1), {}, 'more');`,
    warns: [
      'FANRAY_STEP_REOPENED',
      'FANRAY_IGNORED_ARGUMENT',
      'FANRAY_STREAM_NOT_RUN',
      ...Array(2).fill('FANRAY_IGNORED_ARGUMENT'),
    ],
  },
  "the fake timers of node:test, a global document, and a pool's disposal": {
    files: { 'page.cjs': 'globalThis.window = globalThis; globalThis.document = {};' },
    args: ['--no-warnings', '--require', './page.cjs', 'main.mjs'],
    main: `
      import { mock } from 'node:test';
      mock.timers.enable();
      const pool = new Pool({ retries: 1, retryDelayMs: 1, safeExceptions: true });
      print((await pool.map(JSON.parse, ['1', '{'])).map((one) => one.attempts ?? one));
      const pending = pool.apply(Math.abs, [-2]);
      await pool[Symbol.asyncDispose]();
      print([await pending, await told(() => pool.apply(Math.abs, [1]))]);`,
    prints: [
      [1, 2],
      [2, expect.stringContaining('after the pool was closed')],
    ],
  },
  "a checkpoint replays under Istanbul's coverage": {
    files: {
      'app.cjs': `
        const { imap } = require('fanray');
        const square = (x) => (x > 0 ? x * x : 0);
        module.exports = async () => {
          square(1);
          const results = imap(square, [1, 2], { checkpoint: process.env.CHECKPOINT });
          for await (const _ of results);
          return results.stats.replayed;
        };`,
    },
    main: `
      import { readFileSync, writeFileSync } from 'node:fs';
      import { createInstrumenter } from 'istanbul-lib-instrument';
      writeFileSync('covered.cjs', createInstrumenter().instrumentSync(readFileSync('app.cjs', 'utf8'), 'app.cjs'));
      const { default: run } = await import('./covered.cjs');
      print([await run(), await run()]);`,
    prints: [[0, 2]],
  },
  'a .cts script under tsx': {
    files: { 'main.cts': `import { map } from 'fanray'; ${TRIPLING}` },
    args: ['--import', 'tsx', 'main.cts'],
    prints: [[3, 6]],
  },
  'a bundle of either format uses the installed fanray': {
    files: APP,
    main: `${BUNDLING} for (const [format, file] of [['esm', 'out.mjs'], ['cjs', 'out.cjs']]) { bundle(format, file); run(file); }`,
    prints: [
      [3, 6],
      [3, 6],
    ],
  },
  'a bundle with no fanray beside it is told': {
    files: APP,
    main: `${BUNDLING} bundle('cjs', '../../alone.cjs'); run('alone.cjs', '../..');`,
    says: /Mark it as external/,
    fails: true,
    only: 'local',
  },
  'Bun and Deno are told at the first call': {
    main: `
      for (const host of ['bun', 'deno']) {
        process.versions[host] = '1';
        print(await told(() => map(Math.abs, [1])));
        delete process.versions[host];
      }`,
    prints: ['Bun', 'Deno'].map((host) => expect.stringContaining(`does not run on ${host}`)),
  },
  "the lines of pino's transport are shown": {
    main: `
      import pino from 'pino';
      const log = pino({ transport: { target: 'pino-pretty', options: { destination: 2 } } });
      await map((x) => log.info('item ' + x), [7]);`,
    says: /INFO.*item 7/,
  },
  'a script that runs in process ends by itself, and leaves its named actor asleep': {
    env: { FANRAY_IN_PROCESS: '1' },
    files: {
      'app.mjs': `
        import { actor, listActors } from 'fanray';
        class Counter { n = 0; add() { return ++this.n; } }
        const before = (await listActors()).map(({ state }) => state);
        const unnamed = await actor(Counter).remote().add.remote();
        const named = await actor(Counter, { name: 'c', getIfExists: true }).remote().add.remote();
        console.log('=', JSON.stringify([before, unnamed, named]));`,
    },
    main: `${BUNDLING} run('app.mjs'); run('app.mjs');`,
    prints: [
      [[], 1, 1],
      [['asleep'], 1, 2],
    ],
    only: 'local',
  },
};
