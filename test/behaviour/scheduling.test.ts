import { setTimeout as sleep } from 'node:timers/promises';
import { imap, map, range } from 'fanray';
import { describe, expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { countedMark, mark, marks, mostAtOnce, until, untilMarked } from '../support/marks.mjs';
import { ascending, drain, upTo } from '../support/results.js';

/** Items that hold on until `together` of them have overlapped, so that too few at once would never end. */
function overlapping(dir: string, together: number): (x: number) => Promise<number> {
  return async (x) => {
    mark(dir, 'start');
    await until(() => mostAtOnce(dir) >= together);
    await sleep(15);
    mark(dir, 'end');
    return x;
  };
}

describe.each([true, false])('with keepOrder: %s', (keepOrder) => {
  test('workers see the cap reached and never passed', async () => {
    const dir = freshDir();
    expect(ascending(await map(overlapping(dir, 3), range(30), { concurrency: 3, batchSize: 1, keepOrder }))).toEqual(
      upTo(30),
    );
    expect(mostAtOnce(dir)).toBe(3);
  });

  test.each([1, 'auto'] as const)(
    'the short items all finish while a long one runs (batchSize: %s)',
    async (batchSize) => {
      const dir = freshDir();
      const work = async (x: number): Promise<void> => {
        if (x === 0) await untilMarked(dir, 1, 2, 3, 4, 5);
        mark(dir, x);
      };
      await map(work, range(6), { concurrency: 2, keepOrder, batchSize });
      expect(marks(dir).at(-1)).toBe('0');
    },
  );

  test('a slow item holds others back only when the window is full', async () => {
    const dir = freshDir();
    const ahead = keepOrder ? 9 : 29;
    const work = async (x: number): Promise<number> => {
      if (x > 0) return Number(mark(dir, x));
      await until(() => marks(dir).length >= ahead);
      await sleep(300);
      return marks(dir).length;
    };
    const results = await map(work, range(30), { concurrency: 2, window: 10, batchSize: 1, keepOrder, withArgs: true });
    expect(results.find(([x]) => x === 0)?.[1]).toBe(ahead);
  });
});

test('by default, map goes on behind a slow item for further than the window of imap', async () => {
  const [dir, last] = [freshDir(), 2 ** 18 + 1000];
  const work = (x: number): unknown => (x === 0 ? untilMarked(dir, 'last') : x === last && mark(dir, 'last'));
  expect(await map(work, range(last + 1))).toHaveLength(last + 1);
  expect(marks(dir)).toEqual(['last']);
});

test("maps without a cap of their own share the runtime's", async () => {
  const dir = freshDir();
  await Promise.all(upTo(3).map(() => map(overlapping(dir, 2), range(6), { batchSize: 1 })));
  expect(mostAtOnce(dir)).toBe(2);
});

test('calls never overlap with concurrency 1, an async source and a larger window', async () => {
  const dir = freshDir();
  async function* source(): AsyncGenerator<number> {
    for (const x of range(12)) yield await sleep(1, x);
  }
  expect(await map(overlapping(dir, 1), source(), { concurrency: 1, window: 8 })).toEqual(upTo(12));
  expect(mostAtOnce(dir)).toBe(1);
});

test('itemConcurrency overlaps the items of one batch, up to its number', async () => {
  const dir = freshDir();
  expect(await map(overlapping(dir, 5), range(20), { concurrency: 1, itemConcurrency: 5 })).toEqual(upTo(20));
  expect(mostAtOnce(dir)).toBe(5);
});

test('a batch with an unexpectedly slow item hands back those behind it', async () => {
  const dir = freshDir();
  const work = async (x: number): Promise<number> => {
    if (x === 3000) await untilMarked(dir, 'next ran');
    if (x === 3001) mark(dir, 'next ran');
    return x;
  };
  expect(await map(work, range(6000))).toEqual(upTo(6000));
  expect(marks(dir)).toEqual(['next ran']);
});

test('without handBack a batch keeps its items, however long it takes', async () => {
  const work = (x: number): Promise<number> => sleep(x === 4 ? 1300 : 0, x);
  const options = { batchSize: 4, adaptiveTailBatching: false, concurrency: 1, handBack: false };
  expect((await drain(imap(work, range(8), options))).stats.invocations).toBe(2);
});

test('speculate copies a straggler, and the first to finish wins, in a replay too', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const work = async (x: number): Promise<number> => {
    const nth = countedMark(dir, x);
    return x === 5 && nth === 1 ? sleep(200_000, nth) : nth;
  };
  const results = await map(work, range(12), { speculate: true, batchSize: 1, checkpoint });
  expect(results[5]).toBe(2);
  expect(await map(work, range(12), { checkpoint })).toEqual(results);
});

test.each([
  [{ adaptiveTailBatching: false }, 4],
  // 16, 16, then 8, 8, 4, 4, 2, 2 and four of 1.
  [{}, 12],
  [{ tailMinBatchSize: 8 }, 6],
  // 16, 16, 16, then 8, 4, 2, 1, 1.
  [{ tailBatchesPerWorker: 1 }, 8],
])('64 items in batches of 16 with %o take %i invocations', async (options, invocations) => {
  const { stats } = await drain(
    imap((x) => x, upTo(64).values(), { total: 64, batchSize: 16, concurrency: 1, ...options }),
  );
  expect(stats.invocations).toBe(invocations);
});

test("a slow source's part-filled batch goes without waiting to fill", async () => {
  const dir = freshDir();
  async function* source(): AsyncGenerator<number> {
    for (const x of range(3)) {
      yield x;
      await untilMarked(dir, x);
    }
  }
  await map((x) => mark(dir, x), source(), { batchSize: 100 });
  expect(marks(dir)).toEqual(['0', '1', '2']);
});

test('reads level off while the reader pauses on an endless source of 1 MB results', async () => {
  let reads = 0;
  function* endless(): Generator<number> {
    for (;;) yield reads++;
  }
  const results = imap(() => Buffer.alloc(2 ** 20), endless());
  await results.next();
  await until(() => results.stats.completed >= 128);
  const settled = async (): Promise<boolean> => {
    const before = [reads, results.stats.completed];
    await sleep(1500);
    return reads === before[0] && results.stats.completed === before[1];
  };
  await until(settled);
  expect(results.stats.completed).toBeLessThan(200);
  expect(reads).toBeLessThan(2000);
  await results.return();
});

test('rateLimit holds in every second, over all workers', async () => {
  const starts = ascending(await map(() => Date.now(), range(25), { rateLimit: 10, concurrency: 3 }));
  expect(starts).toHaveLength(25);
  for (let at = 10; at < 25; at++)
    expect((starts[at] as number) - (starts[at - 10] as number)).toBeGreaterThanOrEqual(995);
});

test('items that were quick in the last call still spread over the workers once they are slow', async () => {
  const dir = freshDir();
  const slow = overlapping(dir, 3);
  const work = (x: number): number | Promise<number> => (x < 0 ? x : slow(x));
  for (const _ of upTo(3)) await map(work, range(-300, 0), { concurrency: 3 });
  expect(await map(work, range(6), { concurrency: 3 })).toEqual(upTo(6));
  expect(mostAtOnce(dir)).toBe(3);
});
