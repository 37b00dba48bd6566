import { setTimeout as sleep } from 'node:timers/promises';
import { Pool, put, range, TaskCancelledError } from 'fanray';
import { expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { mark, markProcess, marks, mostAtOnce, processId, until, untilMarked } from '../support/marks.mjs';
import { isRunning } from '../support/programs.js';
import { ascending, drain, rejection, upTo } from '../support/results.js';

const add = (a: number, b: number): number => a + b;
const double = (x: number): number => 2 * x;

test('apply, map, starmap, imap and imapUnordered give what Python would', async () => {
  const [pool, dir] = [new Pool({ processes: 2 }), freshDir()];
  expect(await pool.apply(add, [1, put(2)])).toBe(3);
  expect(await pool.map(double, range(4))).toEqual([0, 2, 4, 6]);
  const pairs = [
    [1, 2],
    [3, put(4)],
  ] as const;
  expect(await pool.starmap(add, pairs)).toEqual([3, 7]);
  expect(await drain(pool.imap(double, upTo(40).values(), { chunkSize: 10 }))).toMatchObject({
    results: upTo(40).map(double),
    stats: { invocations: 4 },
  });
  const unordered = pool.imapUnordered((x) => (x === 0 ? untilMarked(dir, 'open').then(() => x) : x), range(2));
  expect((await unordered.next()).value).toBe(1);
  mark(dir, 'open');
  expect((await drain(unordered)).results).toEqual([0]);
});

test('`processes` is one cap over all its calls', async () => {
  const [pool, dir] = [new Pool({ processes: 1 }), freshDir()];
  const work = async (): Promise<void> => {
    mark(dir, 'start');
    await sleep(30);
    mark(dir, 'end');
  };
  await Promise.all([pool.map(work, range(4)), pool.apply(work), pool.map(() => work(), range(4))]);
  expect([marks(dir).length, mostAtOnce(dir)]).toEqual([18, 1]);
});

test('the initializer runs once in each process, and what it sets is there for the function', async () => {
  const dir = freshDir();
  let base = 0;
  const initializer = async (given: number): Promise<void> => {
    await sleep(10);
    markProcess(dir);
    base = given;
  };
  const pool = new Pool({ processes: 2, initializer, initArgs: [100] });
  const work = (x: number): number[] => [base + x, processId()];
  const results = [...(await pool.map(work, range(20), { chunkSize: 2 })), await pool.apply(work, [20])];
  expect(results.map(([sum]) => sum)).toEqual(upTo(21).map((x) => 100 + x));
  expect(ascending(marks(dir))).toEqual(ascending([...new Set(results.map(([, pid]) => pid as number))]));
});

test("an initializer that throws fails the pool's items with its error", async () => {
  const pool = new Pool({ initializer: () => Promise.reject(new Error('no licence')) });
  await expect(pool.map(double, [1])).rejects.toThrow(/no licence/);
});

test('no process runs more than maxTasksPerChild items', async () => {
  const pids = await new Pool({ processes: 1, maxTasksPerChild: 3 }).map(() => processId(), range(10), {
    chunkSize: 5,
  });
  const counts = [...new Set(pids)].map((pid) => pids.filter((one) => one === pid).length);
  expect(Math.max(...counts)).toBe(3);
});

test('close refuses new calls, and join waits for the old', async () => {
  const [pool, dir] = [new Pool(), freshDir()];
  pool.apply(() => sleep(200).then(() => mark(dir, 'task')));
  void pool.map(() => sleep(200).then(() => mark(dir, 'item')), [1]);
  pool.close();
  expect(() => pool.apply(add, [1, 2])).toThrow(/after the pool was closed/);
  await pool.join();
  expect(marks(dir).sort()).toEqual(['item', 'task']);
});

test('terminate stops its tasks and maps', async () => {
  const [pool, dir] = [new Pool({ processes: 2 }), freshDir()];
  const forever = (): Promise<void> => sleep(200_000, markProcess(dir));
  const errors = [rejection(pool.apply(forever).then()), rejection(pool.map(forever, [1]))];
  await until(() => marks(dir).length === 2);
  await pool.terminate();
  expect(await Promise.all(errors)).toEqual([expect.any(TaskCancelledError), expect.any(TaskCancelledError)]);
  await until(() => !marks(dir).map(Number).some(isRunning));
});

test('bad options are refused by name', async () => {
  expect(() => new Pool({ concurrency: 2 } as object)).toThrow(/concurrency.*processes/);
  expect(() => new Pool({ initArgs: [] })).toThrow(/needs an `initializer`/);
  await expect(new Pool().map(double, [1], { chunkSize: 0 })).rejects.toThrow(RangeError);
  await expect(new Pool().starmap(add, [1] as never)).rejects.toThrow(/must be an array of arguments/);
});
