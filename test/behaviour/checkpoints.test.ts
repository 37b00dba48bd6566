import { join } from 'node:path';
import { CheckpointError, deleteCheckpoint, fromModule, imap, listCheckpoints, map, range, TaskError } from 'fanray';
import { expect, test } from 'vitest';
import { freshDir, freshName, writeFiles } from '../support/folders.js';
import { countedMark, mark, marks, untilMarked } from '../support/marks.mjs';
import { drain, rejection, upTo } from '../support/results.js';
import { completions, openStored } from '../support/stored.js';

const double = (x: number): number => 2 * x;
const triple = (x: number): number => 3 * x;

test('replays by value, whatever the order, length and batch size', async () => {
  const checkpoint = freshName();
  await map(double, range(5000), { checkpoint });
  const shuffled = upTo(6000).map((x) => (x * 2593) % 6000);
  const { results, stats } = await drain(imap(double, shuffled, { checkpoint, batchSize: 77, concurrency: 3 }));
  expect([results, stats.replayed]).toEqual([shuffled.map(double), 5000]);
  expect((await drain(imap(double, range(6000), { checkpoint }))).stats).toMatchObject({
    replayed: 6000,
    invocations: 0,
  });
});

test('gives the nth equal argument the nth stored result', async () => {
  const checkpoint = freshName();
  const trial = (): number => Math.random();
  const first = await map(trial, new Array(4).fill({ a: 1, b: 2 }), { checkpoint });
  const second = await map(trial, new Array(6).fill({ b: 2, a: 1 }), { checkpoint });
  expect(second.slice(0, 4)).toEqual(first);
  expect(new Set(second).size).toBe(6);
});

test('as ready, yields a replayed result ahead of work that is still running', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const work = async (x: number): Promise<number> => (x < 3000 ? untilMarked(dir, 'open').then(() => x) : x);
  await map(work, [3000], { checkpoint });
  const results = imap(work, range(3001), { checkpoint, keepOrder: false });
  expect((await results.next()).value).toBe(3000);
  await results.return();
});

test('runs failed items again, unless replayErrors is set', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const work = (x: number): Promise<number> =>
    countedMark(dir, x) === 1 && x === 1 ? Promise.reject(new Error('once')) : Promise.resolve(x);
  const options = { checkpoint, safeExceptions: true };
  const failed = [0, expect.objectContaining({ index: 1, cause: expect.objectContaining({ message: 'once' }) })];
  expect(await map(work, range(2), options)).toEqual(failed);
  const replay = await drain(imap(work, range(2), { ...options, replayErrors: true }));
  expect([replay.results, replay.stats.invocations]).toEqual([failed, 0]);
  expect(replay.results[1]).toBeInstanceOf(TaskError);
  expect(await map(work, range(2), options)).toEqual([0, 1]);
  expect(await map(work, range(2), { ...options, replayErrors: true })).toEqual([0, 1]);
  expect(marks(dir).sort()).toEqual(['0', '1', '1']);
});

test('refuses other code, unless told to reuse or recompute', async () => {
  const checkpoint = freshName();
  await map(double, [1, 2], { checkpoint });
  const error = await rejection(map(triple, [1, 2], { checkpoint }));
  expect(error).toBeInstanceOf(CheckpointError);
  expect(error.message).toMatch(/made by other code.*onCodeChange/);
  expect(await map(triple, [1, 2, 3], { checkpoint, onCodeChange: 'reuse' })).toEqual([2, 4, 9]);
  expect(await map(double, [3], { checkpoint, onCodeChange: 'recompute' })).toEqual([6]);
  expect((await drain(imap(double, [1, 3], { checkpoint, onCodeChange: 'recompute' }))).stats.replayed).toBe(1);
});

test('notices an edit to a helper that the function imports, and a warm worker runs the new code', async () => {
  const dir = writeFiles(freshDir(), {
    'main.ts': "import { K } from './helper.js';\nexport default (x: number) => x * K;",
    'helper.ts': 'export const K = 2;',
  });
  const [fn, checkpoint] = [fromModule(join(dir, 'main.ts')), freshName()];
  expect(await map(fn, [1], { checkpoint })).toEqual([2]);
  writeFiles(dir, { 'helper.ts': 'export const K = 3;' });
  expect(await rejection(map(fn, [1], { checkpoint }))).toBeInstanceOf(CheckpointError);
  expect(await map(fn, [1])).toEqual([3]);
});

test('notices a change to a captured value', async () => {
  const checkpoint = freshName();
  const times = (k: number) => (x: number) => x * k;
  await map(times(2), [1], { checkpoint });
  expect((await drain(imap(times(2), [1], { checkpoint }))).stats.replayed).toBe(1);
  expect(await rejection(map(times(3), [1], { checkpoint }))).toBeInstanceOf(CheckpointError);
});

test("notices a change to the order of a captured object's keys", async () => {
  const checkpoint = freshName();
  const listing = (columns: object) => () => Object.keys(columns);
  await map(listing({ a: 1, b: 1 }), [0], { checkpoint });
  expect(await rejection(map(listing({ b: 1, a: 1 }), [0], { checkpoint }))).toBeInstanceOf(CheckpointError);
});

test('keeps names of any text safe and distinct', async () => {
  const prefix = freshName();
  const names = ['../x', 'a#b', 'a', 'A', 'Zoë 1', 'Zoe\u0308 1', '\ud800', '\ud801', '\0\n', 'x'.repeat(5000)].map(
    (name) => name + prefix,
  );
  const trial = (): number => Math.random();
  const run = (): Promise<number[][]> => Promise.all(names.map((checkpoint) => map(trial, [0], { checkpoint })));
  const first = await run();
  expect(new Set(first.flat()).size).toBe(names.length);
  expect(await run()).toEqual(first);
  const listed = (await listCheckpoints()).map(({ name }) => name).filter((name) => name.endsWith(prefix));
  expect(listed).toEqual(names.toSorted());
});

test('deletes a checkpoint with all its blobs', async () => {
  const [checkpoint, stored] = [freshName(), await openStored()];
  await map(double, range(500), { checkpoint, batchSize: 200 });
  const prefix = `checkpoints/${(await completions(stored, checkpoint))[0]?.address.execution.generation}`;
  expect(await stored.list(prefix)).not.toEqual([]);
  expect([await deleteCheckpoint(checkpoint), await deleteCheckpoint(checkpoint)]).toEqual([true, false]);
  expect(await stored.list(prefix)).toEqual([]);
  expect((await listCheckpoints()).map(({ name }) => name)).not.toContain(checkpoint);
  expect(await map(triple, [1], { checkpoint })).toEqual([3]);
  await stored.close();
});

test('a worker that finishes after its checkpoint was deleted does not revive it', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const work = async (x: number): Promise<number> => {
    mark(dir, 'started');
    return untilMarked(dir, 'open').then(() => x);
  };
  const running = map(work, [1], { checkpoint });
  await untilMarked(dir, 'started');
  await deleteCheckpoint(checkpoint);
  mark(dir, 'open');
  expect(await running).toEqual([1]);
  expect((await drain(imap(work, [1], { checkpoint }))).stats.replayed).toBe(0);
});
