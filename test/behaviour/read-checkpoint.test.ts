import { setTimeout as sleep } from 'node:timers/promises';
import { CheckpointError, map, range, readCheckpoint, stream, TaskError } from 'fanray';
import { expect, test } from 'vitest';
import { attemptBlobKey } from '../../src/protocol/addresses.js';
import { freshDir, freshName } from '../support/folders.js';
import { countedMark } from '../support/marks.mjs';
import { all, rejection, upTo } from '../support/results.js';
import { completions, openStored } from '../support/stored.js';

test("gives each item once with its argument, in the input's order, however the items were retried", async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const work = async ({ id }: { id: number }, index: number): Promise<number> => {
    await sleep((7 * id) % 5);
    if (id === 1 || (id % 3 === 0 && countedMark(dir, index) === 1)) throw new TypeError(`no ${id}`);
    return index;
  };
  const items = upTo(60).map((x) => ({ id: x % 50 }));
  await map(work, items, {
    checkpoint,
    withIndex: true,
    itemConcurrency: 4,
    retries: 1,
    retryDelayMs: 0,
    safeExceptions: true,
  });
  const entries = await all(readCheckpoint(checkpoint));
  const failure = (arg: object, index: number) =>
    expect.objectContaining({ index, arg, attempts: 2, cause: expect.any(TypeError) });
  expect(entries).toEqual(
    items.map((arg, index) => (arg.id === 1 ? { arg, error: failure(arg, index) } : { arg, value: index })),
  );
  expect(entries[1]?.error).toBeInstanceOf(TaskError);
});

test('gives the last failure, a success over any failure, and equal arguments apart', async () => {
  const options = { checkpoint: freshName(), safeExceptions: true, onCodeChange: 'reuse' } as const;
  for (const round of ['first', 'second'])
    await map((x) => (x === 'a' || round === 'first' ? Promise.reject(new Error(round)) : x), ['a', 'b', 'b'], options);
  const entries = await all(readCheckpoint(options.checkpoint));
  expect(entries.map(({ arg, value, error }) => [arg, value ?? error?.message])).toEqual([
    ['a', 'item 0 failed: second'],
    ['b', 'b'],
    ['b', 'b'],
  ]);
});

test('keeps a large argument only if its item has failed', async () => {
  const checkpoint = freshName();
  const items = [Buffer.alloc(100_000, 1), Buffer.alloc(100_000, 2), Buffer.alloc(10, 3)];
  await map((bytes) => (bytes[0] === 2 ? Promise.reject(new Error('two')) : bytes[0]), items, {
    checkpoint,
    safeExceptions: true,
    batchSize: 3,
    adaptiveTailBatching: false,
  });
  const warning = new Promise((resolve) => process.once('warning', resolve));
  expect((await all(readCheckpoint(checkpoint))).map(({ arg }) => arg)).toEqual([undefined, items[1], items[2]]);
  expect(await warning).toMatchObject({ code: 'FANRAY_ARGUMENT_NOT_STORED' });
});

test('yields what is whole before it reports damage, and changes nothing', async () => {
  const checkpoint = freshName();
  await map(Math.abs, range(4), { checkpoint, batchSize: 1, concurrency: 1 });
  const stored = await openStored();
  const before = await completions(stored, checkpoint);
  await stored.blobs.delete([attemptBlobKey(before[1]?.address, 'results')]);
  const args: unknown[] = [];
  const reading = (async () => {
    for await (const { arg } of readCheckpoint(checkpoint)) args.push(arg);
  })();
  expect([await rejection(reading), args]).toEqual([expect.any(CheckpointError), [0, 2, 3]]);
  expect(await completions(stored, checkpoint)).toEqual(before);
  await stored.close();
});

test("refuses a name that has no checkpoint, and a stream's", async () => {
  const checkpoint = freshName();
  await expect(all(readCheckpoint(checkpoint))).rejects.toThrow(/no checkpoint/);
  await stream
    .from([1])
    .sink(() => {})
    .run({ checkpoint });
  await expect(all(readCheckpoint(checkpoint))).rejects.toThrow(/is a stream's/);
});
