import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { FanrayError, imap, map, range, TaskError, TaskTimeoutError, WorkerCrashedError } from 'fanray';
import { describe, expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { countedMark, mark, marks } from '../support/marks.mjs';
import { ascending, drain, rejection, upTo } from '../support/results.js';

const ONE_BATCH = { batchSize: 20, adaptiveTailBatching: false, safeExceptions: true } as const;

function failOnOdd(x: number): number {
  if (x % 2 === 1) throw new RangeError(`odd ${x}`);
  return x;
}

/** The one failure among the results of `range(20)`, all the others being right. */
function onlyFailure(results: unknown[], index: number): TaskError {
  const [failure, ...more] = results.filter((result) => result instanceof TaskError);
  expect(more).toEqual([]);
  expect(failure).toMatchObject({ index, arg: index });
  expect(ascending(results.filter((result) => result !== failure) as number[])).toEqual(
    upTo(20).filter((x) => x !== index),
  );
  return failure as TaskError;
}

test('a failed item rejects the map, after all the results before it', async () => {
  const seen: number[] = [];
  const read = async (): Promise<void> => {
    for await (const x of imap(failOnOdd, [0, 2, 4, 5, 6])) seen.push(x);
  };
  const error = await rejection<TaskError>(read());
  expect(seen).toEqual([0, 2, 4]);
  expect(error).toBeInstanceOf(FanrayError);
  expect(error).toMatchObject({
    name: 'TaskError',
    index: 3,
    arg: 5,
    attempts: 1,
    message: 'item 3 failed: RangeError: odd 5',
  });
  expect(error.cause).toBeInstanceOf(RangeError);
  expect((error.cause as Error).stack).toMatch(/failOnOdd \(.*failures\.test\.ts:12:/);
});

test('a subclass of Error arrives with its name, message, stack, code and cause', async () => {
  class QuotaError extends Error {
    override name = 'QuotaError';
    code = 'E_QUOTA';
  }
  const work = (): never => {
    throw new QuotaError('too much', { cause: new TypeError('inner') });
  };
  const { cause } = await rejection(map(work, [0]));
  const stack = expect.stringContaining('failures.test.ts');
  expect(cause).toMatchObject({
    name: 'QuotaError',
    message: 'too much',
    code: 'E_QUOTA',
    stack,
    cause: { message: 'inner' },
  });
});

test('anything can be thrown', async () => {
  const thrown = [undefined, null, 0, 'text', { status: 404 }];
  const errors = await map((x) => Promise.reject(x), thrown, { safeExceptions: true });
  expect(errors.map((error) => error instanceof TaskError && 'cause' in error && error.cause)).toEqual(thrown);
  const { cause } = await rejection(
    map(() => Promise.reject(Object.assign(new Error('no'), { retry() {}, n: 1 })), [0]),
  );
  expect(cause).toMatchObject({ message: 'no', n: 1, retry: '[a function]' });
});

test('onError hears once of each item that finally fails', async () => {
  const heard: unknown[] = [];
  const options = {
    safeExceptions: true,
    retries: 2,
    retryDelayMs: 0,
    onError: (error: TaskError) => heard.push([error.index, error.attempts]),
  };
  const { stats } = await drain(imap(failOnOdd, range(4), options));
  expect(heard).toEqual([
    [1, 3],
    [3, 3],
  ]);
  expect(stats).toMatchObject({ completed: 2, failed: 2, retries: 4 });
});

test('a retry runs only the failed item, after retryDelayMs', async () => {
  const dir = freshDir();
  const work = (x: number): number => {
    if (countedMark(dir, x) === 1 && x === 2) throw new Error('the first time');
    return Date.now();
  };
  const times = await map(work, range(3), { retries: 1, retryDelayMs: 700, batchSize: 3, adaptiveTailBatching: false });
  expect(marks(dir)).toEqual(['0', '1', '2', '2']);
  expect((times[2] as number) - (times[1] as number)).toBeGreaterThanOrEqual(695);
});

test('maxFailures gives up once more than that many have failed', async () => {
  expect(await map(failOnOdd, range(5), { safeExceptions: true, maxFailures: 2 })).toHaveLength(5);
  const error = await rejection(map(failOnOdd, range(100), { safeExceptions: true, maxFailures: 2 }));
  expect(error.message).toMatch(/odd 5.*3 failed, and maxFailures is 2/);
});

describe('timeoutMs', () => {
  const spin = (): void => {
    for (;;);
  };
  const block = (): unknown => execFileSync(process.execPath, ['-e', 'setTimeout(() => {}, 200000)']);
  const wait = (): Promise<void> => sleep(200_000);

  test.each([
    ['a busy loop', spin, {}],
    ['a busy loop, out of order', spin, { keepOrder: false }],
    ['a busy loop among overlapping items', spin, { itemConcurrency: 4 }],
    ['a blocked native call', block, {}],
    ['a wait among overlapping items', wait, { itemConcurrency: 4 }],
  ])('stops %s, and its batch-mates succeed', async (_, hang, options) => {
    const work = async (x: number): Promise<unknown> => (x === 7 ? hang() : sleep(2, x));
    const { results, stats } = await drain(imap(work, range(20), { ...ONE_BATCH, timeoutMs: 1000, ...options }));
    const error = onlyFailure(results, 7);
    expect(error).toBeInstanceOf(TaskTimeoutError);
    expect([error.attempts, stats.retries]).toEqual([1, 0]);
    expect(error.message).toContain('timeoutMs of 1000');
  });

  test('does not count time in the queue', async () => {
    expect(await map((x) => sleep(100, x), range(15), { timeoutMs: 1000, concurrency: 1, batchSize: 15 })).toEqual(
      upTo(15),
    );
  });
});

describe('an item that takes its process down', () => {
  const exhaust = (): void => {
    for (const hoard = []; ; ) hoard.push(new Array(100_000).fill(0.5));
  };

  test.each([
    ['exits with code 0', () => process.exit(0), /exited with code 0/, {}],
    ['exits among overlapping items', () => process.exit(3), /exited with code 3/, { itemConcurrency: 5 }],
    ['is killed', () => process.kill(process.pid, 'SIGKILL'), /SIGKILL/, {}],
    ['throws from a timer', () => new Promise(() => setTimeout(() => JSON.parse('{'))), /SyntaxError/, {}],
    [
      'runs out of memory',
      exhaust,
      /out of memory/,
      { memoryMb: 512, env: { NODE_OPTIONS: '--max-old-space-size=64' } },
    ],
  ])('fails alone when it %s', async (_, crash, how, options) => {
    const work = async (x: number): Promise<unknown> => (x === 7 ? crash() : sleep(1, x));
    const error = onlyFailure(await map(work, range(20), { ...ONE_BATCH, crashRetries: 0, ...options }), 7);
    expect(error).toBeInstanceOf(WorkerCrashedError);
    expect(error.message).toMatch(how);
  });

  test('is found among thousands of quick ones, and tried crashRetries more times', async () => {
    const results = await map((x) => (x === 9000 ? process.exit(1) : x), range(12_000), { safeExceptions: true });
    expect(results.filter((result, at) => result !== at)).toMatchObject([{ index: 9000, attempts: 3 }]);
  });

  test('succeeds if a further attempt does', async () => {
    const dir = freshDir();
    const { results, stats } = await drain(
      imap((x) => (countedMark(dir, x) === 1 && x === 1 ? process.exit(1) : x), range(3)),
    );
    expect([results, stats.retries]).toEqual([[0, 1, 2], 1]);
  });
});

test.each([
  ['a timer that throws', () => void setTimeout(() => JSON.parse('{'), 30)],
  ['a timer that exits', () => void setTimeout(() => process.exit(1), 30)],
  [
    'a timer that never ends',
    () => void setTimeout(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0), 30),
  ],
  ['an interval', () => void setInterval(() => {}, 10)],
  ['a rejection', () => void sleep(30).then(() => Promise.reject(new Error('left behind')))],
])('an item that leaves %s behind costs no other item an attempt', async (_, litter) => {
  const dir = freshDir();
  const work = async (x: number): Promise<number> => {
    mark(dir, x);
    if (x === 3) litter();
    else await sleep(20);
    return x;
  };
  const options = { ...ONE_BATCH, crashRetries: 0, timeoutMs: 1000, env: { NODE_NO_WARNINGS: '1' } };
  const { results, stats } = await drain(imap(work, range(20), options));
  expect([results, stats.retries]).toEqual([upTo(20), 0]);
});
