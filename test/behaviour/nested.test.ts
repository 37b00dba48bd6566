import { setTimeout as sleep } from 'node:timers/promises';
import {
  BackendError,
  cancel,
  context,
  GetTimeoutError,
  get,
  imap,
  init,
  map,
  type ObjectRef,
  put,
  range,
  remote,
  TaskError,
  wait,
} from 'fanray';
import { beforeAll, describe, expect, inject, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { mark, markProcess, marks, mostAtOnce, until, untilMarked } from '../support/marks.mjs';
import { isRunning } from '../support/programs.js';
import { upTo } from '../support/results.js';

const add = remote((a: number, b: number) => a + b);

const fibonacci = remote(async (n: number): Promise<number> => {
  if (n < 2) return n;
  const [a, b] = await get([fibonacci.remote(n - 1), fibonacci.remote(n - 2)]);
  return a + b;
});

describe.each([1, 2])('at concurrency %i', (concurrency) => {
  beforeAll(() => init({ concurrency }));

  test('a recursive Fibonacci finishes', async () => {
    expect(await fibonacci.remote(6)).toBe(8);
  });

  // A chain never has a use for a second slot. On the emulators each link takes 40 ms.
  const links = inject('backend') === 'local' ? 1000 : 100;
  test.runIf(concurrency === 1)(`a chain of ${links} dependent tasks finishes`, async () => {
    let ref = put(0);
    for (const _ of range(links)) ref = add.remote(ref, 1);
    expect(await ref).toBe(links);
  });

  test('a tree reduction finishes', async () => {
    const level = upTo(256).map((x) => put(x));
    while (level.length > 1) level.push(add.remote(...(level.splice(0, 2) as [ObjectRef<number>, ObjectRef<number>])));
    expect(await level[0]).toBe((255 * 256) / 2);
  });

  test('maps inside a map finish', async () => {
    const rows = await map((row) => map((column) => row * column, range(4)), range(3));
    expect(rows).toEqual(upTo(3).map((row) => upTo(4).map((column) => row * column)));
  });
});

test('nested work stays under the cap that it shares', async () => {
  await init({ concurrency: 2 });
  const dir = freshDir();
  const leaf = remote(async () => {
    mark(dir, 'start');
    await sleep(40);
    mark(dir, 'end');
  });
  await map(() => get(upTo(6).map(() => leaf.remote())), range(3));
  expect([marks(dir).length, mostAtOnce(dir) <= 2]).toEqual([36, true]);
});

test('a ref stays good after the worker that made it has ended', async () => {
  const dir = freshDir();
  const later = remote((text: string) => untilMarked(dir, 'open').then(() => text));
  const parent = remote(() => ({ refs: [later.remote('child'), put(Buffer.alloc(50_000, 'a'))] }));
  const { refs } = await parent.remote();
  mark(dir, 'open');
  expect(await get(refs)).toEqual(['child', Buffer.alloc(50_000, 'a')]);
});

test('a worker can wait, time out, cancel and catch, as a script can', async () => {
  const dir = freshDir();
  const stuck = remote(() => untilMarked(dir, 'never'));
  const parent = remote(async () => {
    const [slow, quick] = [stuck.remote(), add.remote(1, 2)];
    const { ready, pending } = await wait([slow, quick]);
    const isTimeout = await get(slow, { timeoutMs: 10 }).catch((error) => error instanceof GetTimeoutError);
    await cancel(slow);
    return [ready[0] === quick, pending[0] === slow, isTimeout, await slow.catch((error) => (error as Error).name)];
  });
  expect(await parent.remote()).toEqual([true, true, true, 'TaskCancelledError']);
});

test("a nested map has a map's options, reads lazily, and carries large values", async () => {
  const parent = remote(async (bytes: number) => {
    const odd = (x: number): number => {
      if (x % 2 === 0) throw new Error(`${x} is even`);
      return x;
    };
    const safe = await map(odd, range(4), { safeExceptions: true, withArgs: true });
    const first: number[] = [];
    for await (const x of imap((y) => -y, range(1, Number.POSITIVE_INFINITY), { limit: 3, window: 50 })) first.push(x);
    const large = await map((data: Buffer) => data, [Buffer.alloc(bytes), put(Buffer.alloc(bytes + 1))]);
    return [
      safe.map(([x, y]) => (y instanceof TaskError ? [x, y.index] : y)),
      first,
      large.map(({ length }) => length),
    ];
  });
  expect(await parent.remote(500_000)).toEqual([
    [[0, 0], 1, [2, 2], 3],
    [-1, -2, -3],
    [500_000, 500_001],
  ]);
  await expect(remote(() => map((x) => x, [1], { checkpoint: 'a' })).remote()).rejects.toThrow(
    /cannot have a `checkpoint`/,
  );
});

test("a nested failure points at the user's line", async () => {
  const parent = remote(() =>
    remote(() => {
      throw new Error('deep down');
    }).remote(),
  );
  const error = await parent.remote().catch((caught) => caught as TaskError);
  expect(error.message).toMatch(/^parent\(\) failed: .*deep down$/);
  expect(((error.cause as TaskError).cause as Error).stack).toMatch(/nested\.test\.ts:\d+/);
});

test('the children of an attempt that failed are cancelled, and its retry makes new ones', async () => {
  const dir = freshDir();
  const child = remote(async (attempt: number) => {
    if (attempt === 1) markProcess(dir);
    while (attempt === 1) await sleep(1000);
    return attempt;
  });
  const parent = remote(
    async () => {
      const ref = child.remote(context().attempt);
      await until(() => marks(dir).length > 0);
      if (context().attempt === 1) process.exit(1);
      return ref;
    },
    { crashRetries: 1 },
  );
  expect(await parent.remote()).toBe(2);
  await until(() => !isRunning(Number(marks(dir)[0])));
});

test.runIf(inject('backend') === 'local')('recursion that does not end is stopped at the depth limit', async () => {
  const deeper = remote((depth: number): { next: ObjectRef } => ({ next: deeper.remote(depth + 1) }));
  let [ref, depth]: [ObjectRef, number] = [deeper.remote(0), 0];
  const follow = async (): Promise<never> => {
    for (; ; depth++) ref = ((await ref) as { next: ObjectRef }).next;
  };
  await expect(follow()).rejects.toThrow(/nested 64 levels deep/);
  expect(depth).toBe(65);
});

describe('resources', () => {
  beforeAll(() => init({ concurrency: 4, resources: { database: 2, gpu: 1 } }));

  test('limit what runs at once, over tasks and maps together', async () => {
    const dir = freshDir();
    const work = async (): Promise<void> => {
      mark(dir, 'start');
      await sleep(100);
      mark(dir, 'end');
    };
    const options = { resources: { database: 1 } };
    const task = remote(work, options);
    await Promise.all([
      get(upTo(6).map(() => task.remote())),
      map(work, range(12), { ...options, itemConcurrency: 3 }),
    ]);
    expect([marks(dir).length, mostAtOnce(dir)]).toEqual([36, 2]);
  });

  test('that can never fit are refused at once', async () => {
    await expect(add.options({ resources: { gpu: 2 } }).remote(1, 2)).rejects.toThrow(
      /2 of "gpu", but the runtime has 1/,
    );
    await expect(map((x) => x, [1], { resources: { tpu: 1 } })).rejects.toThrow(/the runtime has none/);
  });

  test('held by a parent that waits for a child that needs them give an error, not a hang', async () => {
    const options = { resources: { gpu: 1 } };
    const parent = remote(() => add.options(options).remote(1, 2), options);
    const error = await parent.remote().catch((caught) => caught as TaskError);
    expect(error).toMatchObject({
      cause: expect.any(BackendError),
      message: expect.stringMatching(/can never start.*"gpu"/),
    });
    expect(await add.options(options).remote(1, 2)).toBe(3);
  });
});
