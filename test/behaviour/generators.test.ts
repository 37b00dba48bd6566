import { setTimeout as sleep } from 'node:timers/promises';
import { context, init, put, remote, shutdown, TaskError } from 'fanray';
import { expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { mark, markProcess, marks, until, untilMarked } from '../support/marks.mjs';
import { isRunning } from '../support/programs.js';
import { upTo } from '../support/results.js';

const count = remote(function* (total: number) {
  for (let x = 0; x < total; x++) yield x;
});

async function read<T>(values: AsyncIterable<T>): Promise<{ seen: T[]; error?: unknown }> {
  const seen: T[] = [];
  try {
    for await (const value of values) seen.push(value);
    return { seen };
  } catch (error) {
    return { seen, error };
  }
}

test('values arrive while the generator runs, large ones and refs among them', async () => {
  const dir = freshDir();
  const stream = remote(async function* () {
    yield 'first';
    await untilMarked(dir, 'read');
    yield Buffer.alloc(2 ** 20, 'a');
    yield put('was a ref');
  }).remote();
  const seen: unknown[] = [];
  for await (const value of stream) {
    seen.push(Buffer.isBuffer(value) ? value.equals(Buffer.alloc(2 ** 20, 'a')) : value);
    mark(dir, 'read');
  }
  expect(seen).toEqual(['first', true, 'was a ref']);
});

test('a long one gives every value in order, and an empty one none', async () => {
  expect(await read(count.remote(5000))).toEqual({ seen: upTo(5000) });
  expect(await read(count.remote(0))).toEqual({ seen: [] });
});

test('awaited, or given to a task, it is an array, and it can be read only once', async () => {
  const stream = count.remote(100);
  expect(await remote((all: number[]) => all.length).remote(stream)).toBe(100);
  expect([await stream, await read(stream)]).toEqual([upTo(100), { seen: upTo(100) }]);
  expect(String((await read(stream)).error)).toMatch(/only once/);
  expect(String((await read(remote(() => 1).remote() as never)).error)).toMatch(/Only the ref of a generator/);
});

test('it waits for a reader that pauses, and is stopped when the reader leaves', async () => {
  const dir = freshDir();
  const endless = remote(function* () {
    for (;;) yield markProcess(dir);
  });
  for await (const _ of endless.remote()) {
    await sleep(1000);
    expect(marks(dir).length).toBeLessThan(200);
    break;
  }
  await until(() => !isRunning(Number(marks(dir)[0])));
});

test('what it yielded comes before what it threw', async () => {
  const { seen, error } = await read(
    remote(function* () {
      yield 1;
      throw new Error('then this');
    }).remote(),
  );
  expect([seen, error]).toEqual([
    [1],
    expect.objectContaining({ cause: expect.objectContaining({ message: 'then this' }) }),
  ]);
});

test.each([
  [5, [0, 1, 2, 3, 4], undefined],
  [1, [0, 1, 2], expect.any(TaskError)],
])('one that yields three, crashes, and yields %i on its retry repeats none', async (again, seen, error) => {
  const stream = remote(function* () {
    const isFirst = context().attempt === 1;
    for (let x = 0; x < (isFirst ? 3 : again); x++) yield x;
    if (isFirst) process.exit(1);
  }).remote();
  expect(await read(stream)).toEqual({ seen, error });
});

test('a ref that a generator has yielded stays good when its worker dies', async () => {
  const dir = freshDir();
  const child = remote(async () => {
    await untilMarked(dir, 'retried');
    return 'done';
  });
  const stream = remote(async function* () {
    if (context().attempt > 1) mark(dir, 'retried');
    yield { ref: child.remote() };
    await untilMarked(dir, 'read');
    if (context().attempt === 1) process.exit(1);
  }).remote();
  const values = [];
  for await (const { ref } of stream) {
    mark(dir, 'read');
    values.push(await ref);
  }
  expect(values).toEqual(['done']);
  // The retry has started a second child, which nobody awaits.
  await shutdown();
});

test('a task can read a generator and pass its values on, also at concurrency 1', async () => {
  await init({ concurrency: 1 });
  const doubled = remote(async function* () {
    for await (const x of count.remote(200)) yield 2 * x;
  });
  expect(await read(doubled.remote())).toEqual({ seen: upTo(200).map((x) => 2 * x) });
});
