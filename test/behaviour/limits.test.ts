import { setTimeout as sleep } from 'node:timers/promises';
import { estimate, imap, map, RetryLater, range, remote, submit, TaskError, TaskTimeoutError } from 'fanray';
import { expect, onTestFinished, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { type Call, judge } from '../support/limit-judge.js';
import { countedMark, mark, marks } from '../support/marks.mjs';
import { all, drain, rejection, upTo } from '../support/results.js';
import { type ServedCall, startStrictServer } from '../support/strict-server.js';
import { warningsOf } from '../support/warnings.js';

type Page = Pick<Call, 'host' | 'weight'> & { id: number };

const pagesOf = (count: number, hosts: number): Page[] =>
  upTo(count).map((id) => ({ id, host: `host${id % hosts}`, weight: 1 + (id % 7) }));

async function serve(answer?: Parameters<typeof startStrictServer>[0]): ReturnType<typeof startStrictServer> {
  const server = await startStrictServer(answer);
  onTestFinished(server.stop);
  return server;
}

async function fetchPage(url: string, { host, id, weight }: Page): Promise<number> {
  const response = await fetch(`${url}/${host}/${id}?weight=${weight}&sent=${Date.now()}`);
  await response.text();
  if (!response.ok) throw Object.assign(new Error(`Status ${response.status}`), { response });
  return id;
}

/** Other tests share the machine, so rates are judged by when calls began. `npm run bench:limits` judges their arrivals. */
function peakOf(calls: readonly ServedCall[], limits: Parameters<typeof judge>[1]): number {
  const asSent = calls.map((call) => ({ ...call, startMs: call.sentMs }));
  const isRate = ({ what }: { what: string }): boolean => !what.includes('at once');
  const verdicts = [...judge(asSent, limits).filter(isRate), ...judge(calls, limits).filter((one) => !isRate(one))];
  return Math.max(...verdicts.map(({ peak }) => peak));
}

const LIMITS = [
  { key: ({ host }: Omit<Page, 'id'>) => host, concurrency: 2, perSecond: 5 },
  { weight: ({ weight }: Omit<Page, 'id'>) => weight, perSecond: 320 },
];

test('limits for 20 hosts and by weight hold through failures, 429s and workers that are killed', async () => {
  const [dir, seen] = [freshDir(), new Set<string>()];
  const { url, calls } = await serve(({ path }) => {
    const id = seen.size < seen.add(path).size ? Number(path.split('/')[2]) : 0;
    return { status: id === 45 ? 429 : id % 50 === 7 ? 500 : 200, headers: { 'Retry-After': '4' }, delayMs: 40 };
  });
  const work = async (page: Page): Promise<number> => {
    const id = await fetchPage(url, page);
    if (id % 200 === 150 && countedMark(dir, id) === 1) process.kill(process.pid, 'SIGKILL');
    return id;
  };
  expect(await map(work, pagesOf(400, 20), { limits: LIMITS, itemConcurrency: 20, retries: 1 })).toEqual(upTo(400));
  expect(peakOf(calls, LIMITS)).toBeLessThanOrEqual(1);
  const { host, endMs } = calls.find(({ status }) => status === 429) as ServedCall;
  const during = calls.filter(({ sentMs }) => sentMs > endMs + 3000 && sentMs < endMs + 4000);
  expect(during.map((call) => call.host)).not.toContain(host);
});

test('tasks and jobs keep to limits too, and an item that no limit could admit fails alone', async () => {
  const { url, calls } = await serve(() => ({ delayMs: 20 }));
  const task = remote((page: Page) => fetchPage(url, page), { limits: LIMITS });
  expect(await Promise.all(pagesOf(24, 2).map((page) => task.remote(page)))).toEqual(upTo(24));
  expect(peakOf(calls.splice(0), LIMITS)).toBeLessThanOrEqual(1);
  const job = await submit((page: Page) => fetchPage(url, page), pagesOf(24, 2), {
    name: freshName(),
    limits: LIMITS,
    itemConcurrency: 9,
  });
  expect(await all(job.results())).toEqual(upTo(24));
  expect(peakOf(calls, LIMITS)).toBeLessThanOrEqual(1);
  const results = await map((x: number) => x, [1, 11], {
    limits: [{ weight: (x) => x, perMinute: 10 }],
    safeExceptions: true,
  });
  expect(results).toMatchObject([1, { message: expect.stringContaining('allows only 10') }]);
  await expect(map(Number, [1], { limits: [{ persecond: 1 } as never] })).rejects.toThrow('The nearest is `perSecond`');
});

test('calls that are given the same limits share them, and equal ones that are counted apart draw a warning', async () => {
  const { url, calls } = await serve(() => ({ delayMs: 50 }));
  const [limit, pages] = [{ concurrency: 1, perMinute: 777 }, pagesOf(4, 1)];
  const task = remote((page: Page) => fetchPage(url, page), { limits: [limit] });
  const sharing = (): Promise<unknown> =>
    Promise.all([
      map((page: Page) => fetchPage(url, page), pages, { limits: [limit] }),
      ...pages.flatMap((page) => [task.remote(page), remote(() => fetchPage(url, page), { limits: [limit] }).remote()]),
    ]);
  expect([await warningsOf(sharing), calls.length, peakOf(calls, [limit])]).toEqual([[], 12, 1]);
  const apart = async (): Promise<void> => {
    for (const x of [1, 2, 3]) await map(Number, [x], { limits: [{ perMinute: 5 }] });
  };
  expect(await warningsOf(apart)).toEqual([expect.stringContaining('FANRAY_LIMITS_NOT_SHARED')]);
  await expect(map(Number, [1], { limits: [{ perHour: 1 } as never] })).rejects.toThrow('Divide the quota');
});

test('waiting for a limit is no part of a timeout, and an item that blocks still times out alone', async () => {
  const work = (x: number): number => {
    while (x === 2);
    return x;
  };
  const results = await map(work, range(4), { limits: [{ perSecond: 0.7 }], timeoutMs: 1200, safeExceptions: true });
  expect(results).toEqual([0, 1, expect.any(TaskTimeoutError), 3]);
});

test('RetryLater uses up no retries, and nothing of a call with no keys starts meanwhile', async () => {
  const dir = freshDir();
  const work = async (x: number): Promise<number> => {
    mark(dir, `at ${Date.now()}`);
    if (x === 6 && countedMark(dir, 'refused') === 1) {
      mark(dir, `paused ${Date.now()}`);
      throw new RetryLater({ afterMs: 4000 });
    }
    return sleep(100, x);
  };
  expect(await map(work, range(100), { batchSize: 50, adaptiveTailBatching: false, handBack: false })).toEqual(
    upTo(100),
  );
  const times = (kind: string): number[] =>
    marks(dir).flatMap((text: string) => (text.startsWith(kind) ? Number(text.split(' ')[1]) : []));
  const [pausedAt = 0] = times('paused');
  expect(times('at').filter((at) => at > pausedAt + 3000 && at < pausedAt + 4000)).toEqual([]);
  const stop = new AbortController();
  const onWarning = (warning: Error): unknown => /pause/.test(warning.message) && stop.abort(warning);
  process.on('warning', onWarning);
  onTestFinished(() => void process.off('warning', onWarning));
  const long = map(() => Promise.reject(new RetryLater({ afterMs: 3_600_000 })), [1], { signal: stop.signal });
  await expect(long).rejects.toMatchObject({ code: 'FANRAY_LONG_PAUSE' });
  const tooLong = map(() => Promise.reject(new RetryLater({ afterMs: 86_400_000 })), range(50));
  await expect(tooLong).rejects.toThrow(/Gave up, as the service has asked for a pause of .* waits at most/);
});

test('retryIf sees the error itself, says no to timeouts too, and is no part of a checkpoint', async () => {
  class Busy extends Error {}
  const checkpoint = freshName();
  const work = async (x: number): Promise<number> => {
    if (x === 3) await sleep(60_000);
    if (x > 0) throw x === 1 ? new Busy() : Object.assign(new Error('out of quota'), { status: 429 });
    return x;
  };
  await map(work, [0], { checkpoint });
  const options = { checkpoint, retries: 2, retryDelayMs: 0, timeoutMs: 1500, safeExceptions: true };
  const { results, stats } = await drain(
    imap(work, range(4), { ...options, retryIf: (error) => error instanceof Busy }),
  );
  expect([results.map((one) => (one instanceof TaskError ? one.attempts : one)), stats.replayed]).toEqual([
    [0, 3, 1, 1],
    1,
  ]);
  const task = remote(work, { retries: 2, retryIf: () => false });
  expect(await rejection(Promise.resolve(task.remote(1)))).toMatchObject({ attempts: 1 });
});

test('maxFailureRate stops a map and a job, once 100 items have ended', async () => {
  const work = (x: number): number => (x < 20 || x > 300 ? JSON.parse('{') : x);
  expect(await map(work, range(99), { safeExceptions: true, maxFailureRate: 0.1 })).toHaveLength(99);
  await expect(map(work, range(200), { safeExceptions: true, maxFailureRate: 0.1 })).rejects.toThrow(
    /failed of \d+, and maxFailureRate is 0.1/,
  );
  await expect(map(work, range(1000), { safeExceptions: true, maxFailureRate: 0.5 })).rejects.toThrow(
    /failed of \d+, and maxFailureRate is 0.5/,
  );
  // One batch arrives in order, so its counts are exact.
  const inOrder = { safeExceptions: true, batchSize: 1000, adaptiveTailBatching: false, handBack: false };
  await expect(map(work, range(200), { ...inOrder, maxFailureRate: 0.1 })).rejects.toThrow('20 failed of 100');
  await expect(map(work, range(1000), { ...inOrder, maxFailureRate: 0.5 })).rejects.toThrow('282 failed of 563');
  // Quick failures that arrive before slow successes do not end a map whose rate is fine.
  const uneven = async (x: number): Promise<number> => (x < 150 ? sleep(20, x) : JSON.parse('{'));
  expect(await map(uneven, range(280), { safeExceptions: true, maxFailureRate: 0.5, batchSize: 140 })).toHaveLength(
    280,
  );
  const behindOne = async (x: number): Promise<number> => (x === 0 ? sleep(600_000, x) : JSON.parse('{'));
  await expect(map(behindOne, range(500), { safeExceptions: true, maxFailureRate: 0.2 })).rejects.toThrow(
    /SyntaxError.*maxFailureRate is 0.2/,
  );
  const job = await submit(work, range(1000), { name: freshName(), maxFailureRate: 0.5 });
  await expect(job.wait()).rejects.toThrow('maxFailureRate is 0.5');
});

test("an estimate runs only its sample, and the real run replays that, also with the items' indices", async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const work = async (x: number, index: number): Promise<number> => {
    mark(dir, x);
    return x >= 100 ? JSON.parse('{') : sleep(20, index);
  };
  const options = { checkpoint, withIndex: true, itemConcurrency: 10, safeExceptions: true };
  const found = await estimate(work, new Set(upTo(200)), { ...options, sample: 20 });
  expect([found, marks(dir).length]).toMatchObject([{ items: 200, sampled: 20, failureRate: 0.5 }, 20]);
  for (const { low, expected, high } of [found.elapsedMs, found.costUsd])
    expect([0 < low, low < expected, expected < high]).toEqual([true, true, true]);
  const { results, stats } = await drain(imap(work, range(200), options));
  expect([results.slice(0, 100), stats.replayed]).toEqual([upTo(100), 10]);
  await expect(estimate(Number, range(Number.POSITIVE_INFINITY))).rejects.toThrow('`total`');
  expect(await warningsOf(() => estimate((x: number) => x, [1, 2].values()))).toEqual([
    expect.stringContaining('read only once'),
  ]);
});

test('an estimate counts every key and the pauses, and says when its sample shows too little', async () => {
  const same = (x: number): number => x;
  const limits = [{ key: (x: number) => Math.floor(x / 100), perSecond: 1 }];
  const { elapsedMs, items } = await estimate(same, range(200_000), { limits, sample: 10, total: 5 });
  expect([items, elapsedMs.low < 99_000 + 1000, elapsedMs.low > 95_000]).toEqual([200_000, true, true]);
  const [dir, checkpoint] = [freshDir(), freshName()];
  const refusedOnce = (x: number): number => {
    if (countedMark(dir, 'call') === 1) throw new RetryLater({ afterMs: 500 });
    return x;
  };
  const warnings = await warningsOf(async () => {
    expect((await estimate(refusedOnce, range(1000), { sample: 10 })).elapsedMs.expected).toBeGreaterThan(45_000);
    await map(same, range(998), { checkpoint });
    await estimate(same, range(1000), { checkpoint, sample: 10 });
  });
  expect(warnings).toEqual([expect.stringContaining('has refused items'), expect.stringContaining('Raise `sample`')]);
});

test('a map whose items only wait is told once about itemConcurrency', async () => {
  const warnings = await warningsOf(() => map((x: number) => sleep(100, x), range(120)));
  expect(warnings).toEqual([expect.stringMatching(/FANRAY_ITEMS_WAIT.*itemConcurrency: 20/)]);
});
