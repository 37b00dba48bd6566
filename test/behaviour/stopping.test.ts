import { setTimeout as sleep } from 'node:timers/promises';
import { FanrayError, imap, init, map, range, shutdown, TaskCancelledError } from 'fanray';
import { expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { mark, markProcess, marks, until, untilMarked } from '../support/marks.mjs';
import { isRunning, scriptResult } from '../support/programs.js';
import { drain, rejection, upTo } from '../support/results.js';

function forever(dir: string): () => Promise<void> {
  return async () => {
    markProcess(dir);
    await sleep(200_000);
  };
}

const started = (dir: string): Promise<void> => until(() => marks(dir).length > 0);
const stopped = (dir: string): Promise<void> => until(() => !marks(dir).map(Number).some(isRunning));

test("`break` stops dispatch, and the source's `finally` runs", async () => {
  let isClosed = false;
  function* source(): Generator<number> {
    try {
      yield* range(1e9);
    } finally {
      isClosed = true;
    }
  }
  const results = imap((x) => x, source(), { batchSize: 1 });
  for await (const _ of results) break;
  const { invocations } = results.stats;
  await sleep(300);
  expect([isClosed, results.stats.invocations]).toEqual([true, invocations]);
  expect(await results.next()).toEqual({ done: true, value: undefined });
});

test('a source that throws rejects with its error after the results before it, even with safeExceptions', async () => {
  const thrown = new Error('the source broke');
  function* source(): Generator<number> {
    yield* range(30);
    throw thrown;
  }
  const seen: unknown[] = [];
  const read = async (): Promise<void> => {
    for await (const x of imap((x) => x, source(), { window: 8, safeExceptions: true })) seen.push(x);
  };
  expect(await rejection(read())).toBe(thrown);
  expect(seen).toEqual(upTo(30));
});

test('a signal rejects with its reason, and stops the item that is running', async () => {
  const [dir, controller, reason] = [freshDir(), new AbortController(), new Error('enough')];
  const rejected = rejection(map(forever(dir), range(10), { signal: controller.signal }));
  await started(dir);
  controller.abort(reason);
  expect(await rejected).toBe(reason);
  await stopped(dir);
  expect(await rejection(map((x) => x, [1], { signal: controller.signal }))).toBe(reason);
});

test('timeBudgetMs ends quietly, even while the source says nothing', async () => {
  async function* silent(): AsyncGenerator<number> {
    yield await new Promise<number>(() => {});
  }
  expect(await map((x) => x, silent(), { timeBudgetMs: 200 })).toEqual([]);
});

test('leaving keeps the finished items of a batch that is still running, under a checkpoint', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const work = async (x: number): Promise<number> => {
    mark(dir, x);
    if (x === 5) await untilMarked(dir, 'open');
    return x;
  };
  const controller = new AbortController();
  const options = { checkpoint, batchSize: 10, concurrency: 1, adaptiveTailBatching: false };
  const left = rejection(map(work, range(10), { ...options, signal: controller.signal }));
  await untilMarked(dir, 5);
  controller.abort();
  await left;
  const again = imap(work, range(10), options);
  await again.next();
  mark(dir, 'open');
  expect(await drain(again)).toMatchObject({ results: upTo(10).slice(1), stats: { replayed: 5 } });
});

test('shutdown cancels what is running, and the next call starts afresh', async () => {
  const dir = freshDir();
  const rejected = rejection(map(forever(dir), range(2)));
  await started(dir);
  expect(await rejection(init())).toBeInstanceOf(FanrayError);
  await shutdown();
  expect(await rejected).toBeInstanceOf(TaskCancelledError);
  await stopped(dir);
  expect(await map((x) => x + 1, [1])).toEqual([2]);
});

test('a script exits as soon as its quick items are done, whatever their limits', async () => {
  const options = { timeoutMs: 180_000, timeBudgetMs: 180_000, rateLimit: 1000 };
  expect(await scriptResult('quick', options)).toEqual({ results: [2, 3, 4], timers: [] });
});
