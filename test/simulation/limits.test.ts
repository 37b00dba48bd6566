import { expect, test } from 'vitest';
import { RetryLater, TaskError } from '../../src/common/errors.js';
import { Limiter } from '../../src/driver/limits/limiter.js';
import { gatherResults } from '../../src/map/reading.js';
import { judge } from '../support/limit-judge.js';
import { upTo } from '../support/results.js';
import { simulatedSession, work } from './driver.js';
import { Random } from './random.js';
import { randomFaults } from './scenario.js';
import { byHost, byWeight, limitsFailureOf, type Request, serviceCloud } from './simulate-limits.js';

function requestsOf(count: number, hosts: number, ms: number): Request[] {
  const random = new Random(1);
  return upTo(count).map((id) => ({
    id,
    host: `host ${id % hosts}`,
    weight: 1 + random.below(20),
    ms: ms * random.between(0.5, 1.5),
  }));
}

test('limits hold for 60 random maps under faults', async () => {
  for (const seed of upTo(60)) expect(await limitsFailureOf(seed)).toBeUndefined();
});

test('a worker that thaws just as it is presumed dead does not use its share', async () => {
  expect(await limitsFailureOf(2112)).toBeUndefined();
});

test.each([
  ['a rate for each host', [{ key: byHost, perSecond: 5, concurrency: 2 }], requestsOf(4000, 20, 100), 20],
  ['a concurrency for each host', [{ key: byHost, concurrency: 2 }], requestsOf(6000, 20, 300), 20],
  ['a rate by weight', [{ weight: byWeight, perSecond: 1000 }], requestsOf(8000, 1, 200), 20],
  ['a rate that takes many workers', [{ perSecond: 100 }], requestsOf(6000, 1, 500), 1],
  ['a budget for a minute', [{ weight: byWeight, perMinute: 5300 }], requestsOf(3000, 1, 1000), 20],
])('at least nine tenths of %s are used', async (_, limits, requests, itemConcurrency) => {
  const { calls, map } = serviceCloud(1);
  await map(requests, { limits, itemConcurrency, concurrency: 1000 });
  const verdicts = judge(calls, limits);
  expect(Math.max(...verdicts.map(({ peak }) => peak))).toBeLessThanOrEqual(1);
  expect(Math.max(...verdicts.map(({ use }) => use))).toBeGreaterThan(0.9);
});

test('limits hold on 1,000 workers that are killed and frozen', async () => {
  const limits = [
    { key: byHost, concurrency: 5, perSecond: 2 },
    { weight: byWeight, perSecond: 5000 },
  ];
  const faults = { ...randomFaults(new Random(2), 1), kill: 0.002, freeze: 0.002, skew: 0 };
  const { calls, map } = serviceCloud(1, { faults });
  const { value } = await map(requestsOf(3000, 300, 4000), { limits, concurrency: 1000, crashRetries: 9 });
  expect(value).toEqual(upTo(3000));
  expect(Math.max(...judge(calls, limits).map(({ peak }) => peak))).toBeLessThanOrEqual(1);
  expect(judge(calls, [{ concurrency: 1000 }])[0]?.peak).toBeGreaterThan(0.3);
});

test('a pause stops its key on every worker within a second, costs nothing, and delays no other key', async () => {
  let pausedAt: number | undefined;
  const { calls, map } = serviceCloud(1, {
    serve({ id }, now) {
      if (id !== 600 || pausedAt !== undefined) return;
      pausedAt = now;
      throw new RetryLater({ afterMs: 600_000 });
    },
  });
  const { usd } = await map(requestsOf(3000, 3, 200), { limits: [{ key: byHost, concurrency: 10 }], concurrency: 50 });
  const during = calls.filter(
    ({ startMs }) => startMs > (pausedAt as number) + 1000 && startMs < (pausedAt as number) + 600_000,
  );
  expect(new Set(during.map(byHost))).toEqual(new Set(['host 1', 'host 2']));
  expect(Math.max(...during.map(({ startMs }) => startMs))).toBeLessThan(40_000);
  // The items take 600 s of workers' time, and so would one worker that waited.
  expect(usd).toBeLessThan(1.5 * 600 * 0.0000288);
});

test.each([
  ['a rate', [{ key: byHost, perSecond: 5, concurrency: 2 }], requestsOf(6000, 20, 50)],
  ['a concurrency', [{ key: byHost, concurrency: 2 }], requestsOf(8000, 20, 300)],
])('on few workers, a key goes on as its pause ends, and nine tenths of %s are used', async (_, limits, requests) => {
  const refusals = new Map<number, { host: string; at: number }>();
  const { calls, map } = serviceCloud(1, {
    serve({ id, host }, at) {
      if (id % 701 !== 700 || id > 5000 || refusals.has(id)) return;
      refusals.set(id, { host, at });
      throw new RetryLater({ afterMs: 1000 });
    },
  });
  await map(requests, { limits, itemConcurrency: 50, concurrency: 3 });
  expect(refusals.size).toBe(7);
  for (const { host, at } of refusals.values()) {
    const nextMs = Math.min(
      ...calls.flatMap((call) => (call.host === host && call.startMs > at ? call.startMs - at : [])),
    );
    expect(nextMs).toBeGreaterThanOrEqual(1000);
    expect(nextMs).toBeLessThan(2500);
  }
  const verdicts = judge(calls, limits);
  expect(Math.max(...verdicts.map(({ peak }) => peak))).toBeLessThanOrEqual(1);
  expect(Math.max(...verdicts.map(({ use }) => use))).toBeGreaterThan(0.9);
});

test('no key falls behind under a rate that all share', async () => {
  const limits = [
    { key: byHost, concurrency: 2, perSecond: 10 },
    { weight: byWeight, perSecond: 800 },
  ];
  for (const seed of upTo(8)) {
    const { calls, map } = serviceCloud(seed);
    await map(requestsOf(4500, 20, 50), { limits, itemConcurrency: 50, concurrency: 4 });
    expect(judge(calls, limits).at(-1)?.use).toBeGreaterThan(0.9);
  }
});

test('with no time given, a call finds the rate that a service allows', async () => {
  const accepted: number[] = [];
  const { calls, map } = serviceCloud(1, {
    serve(_, now) {
      if (now - (accepted.at(-100) ?? Number.NEGATIVE_INFINITY) < 1000)
        throw Object.assign(new Error('slow down'), { status: 429 });
      accepted.push(now);
    },
  });
  const { ms, value } = await map(requestsOf(10_000, 1, 100), { retries: 1, itemConcurrency: 20, concurrency: 20 });
  expect([value.length, calls.length < 11_000, ms < 100_000 / 0.6]).toEqual([10_000, true, true]);
});

test('a host that never relents fails its own items, and one item that is always refused fails alone', async () => {
  const { calls, map } = serviceCloud(1, {
    serve({ id, host }) {
      if (host === 'host 0' || id === 4) throw new RetryLater({ afterMs: 1000 });
    },
  });
  const { value } = await map(requestsOf(3000, 3, 20), {
    limits: [{ key: byHost, concurrency: 1 }],
    safeExceptions: true,
  });
  expect(upTo(3000).filter((id) => value[id] instanceof TaskError)).toEqual(
    upTo(3000).filter((id) => id % 3 === 0 || id === 4),
  );
  expect((value[2997] as Error).message).toMatch(
    /"host 0" has refused all that it was sent 15 times in a row \(RetryLater/,
  );
  expect(calls.filter(({ host }) => host === 'host 0').length).toBeLessThan(20);
});

test('keys that are no longer in use are forgotten', async () => {
  const limits = [{ key: byHost, perSecond: 1 }];
  const { value } = await serviceCloud(1).inScript(async (engine) => {
    const limiter = new Limiter({ limits }, engine);
    for (let key = 0; key < 1_000_000; key++) {
      const [[rate] = []] = limiter.bucketsOf([[String(key), 1]])[0]?.rates(engine.clock.now()) ?? [];
      rate?.giveBack(0, [{ at: engine.clock.now() + 1000, tokens: 1 }], engine.clock.now());
      if (key % 1000 === 0) await new Promise<void>((resolve) => engine.clock.after(1000, resolve));
    }
    const results = await gatherResults(
      simulatedSession(engine).map(work, {}, requestsOf(3000, 3000, 0), { limits }),
      engine.clock,
    );
    return [limiter.bucketCount, results.length];
  });
  expect(value[0]).toBeLessThan(5000);
  expect(value[1]).toBe(3000);
});
