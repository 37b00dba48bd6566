// A map that calls a service under limits, with faults. The service sometimes asks for a pause.
import { inspect } from 'node:util';
import { RetryLater, WorkerCrashedError } from '../../src/common/errors.js';
import { createEngine, type Engine } from '../../src/driver/engine.js';
import { gatherResults } from '../../src/map/reading.js';
import type { Limit } from '../../src/options/limits.js';
import type { MapOptions } from '../../src/options/map-options.js';
import { Reporter } from '../../src/report/reporter.js';
import { type Call, judge } from '../support/limit-judge.js';
import { Bill } from './bill.js';
import { Cloud, type Workload } from './cloud.js';
import { simulatedSession, work } from './driver.js';
import { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import { Random } from './random.js';
import { never, type Running } from './runners.js';
import { type Faults, NO_FAULTS, randomFaults } from './scenario.js';
import { Time } from './time.js';

export interface Request extends Pick<Call, 'host' | 'weight'> {
  id: number;
  ms: number;
}

export interface Setting {
  faults?: Faults;
  /** Is called as each request starts, and may throw. */
  serve?(request: Request, now: number, running: Running): unknown;
}

/** A cloud whose workers all make one request for each item. */
export function serviceCloud(seed: number, { faults = NO_FAULTS, serve }: Setting = {}) {
  const [random, time, calls] = [new Random(seed), new Time(), [] as (Call & { id: number })[]];
  const workload: Workload = {
    sent() {},
    disturbed() {},
    async work(running, [item]) {
      const request = item as Request;
      const call = { ...request, startMs: time.now, endMs: time.now };
      calls.push(call);
      await serve?.(request, time.now, running);
      await running.sleep(request.ms);
      // A request that a frozen worker has made has ended meanwhile, and one whose worker has died is left out.
      call.endMs = Math.min(time.now, call.startMs + request.ms);
      return request.id;
    },
  };
  const scenario = { faults, accountLimit: 1000, isLimitKnown: true, functionTimeoutMs: 900_000 };
  const bill = new Bill(time, []);
  const cloud = new Cloud({
    time,
    random,
    scenario,
    workload,
    bill,
    blobs: new MemoryBlobs(),
    records: new MemoryRecords(),
  });
  /** Resolves to what the script gives, with the time and the money that it took. */
  async function inScript<T>(script: (engine: Engine) => Promise<T>): Promise<{ value: T; ms: number; usd: number }> {
    const [clock, from, before] = [cloud.newProcess(), time.now, bill.usd];
    const engine = createEngine(cloud.backendFor(clock), {
      clock,
      warn() {},
      report: new Reporter({ clock, progress: false }),
    });
    const running = script(engine).then((value) => ({ value, ms: time.now - from }));
    void running.catch(() => {}).then(() => (clock.isAlive = false));
    if (!(await time.run(time.now + 6 * 3_600_000))) throw new Error('It never came to rest.');
    return { ...(await Promise.race([running, Promise.reject(new Error('It hangs.'))])), usd: bill.usd - before };
  }
  const map = (requests: readonly Request[], options: MapOptions<Request>) =>
    inScript((engine) =>
      gatherResults(simulatedSession(engine).map(work, {}, requests, options as MapOptions), engine.clock),
    );
  return { calls, inScript, map };
}

export const byHost = ({ host }: Pick<Call, 'host'>): string => host;
export const byWeight = ({ weight }: Pick<Call, 'weight'>): number => weight;

function randomLimits(random: Random): Limit<Pick<Call, 'host' | 'weight'>>[] {
  const all = [
    { key: byHost, concurrency: random.pick([1, 2, 7]), perSecond: random.pick([undefined, 1, 5, 30]) },
    { key: byHost, weight: byWeight, perSecond: random.pick([10, 100.5]) },
    { weight: byWeight, perMinute: random.pick([200, 5000]) },
    { perSecond: random.pick([3, 50]), concurrency: random.pick([undefined, 3]) },
  ];
  return all.filter(() => random.chance(0.4));
}

export async function limitsFailureOf(seed: number): Promise<string | undefined> {
  const random = new Random(seed + 2 ** 30);
  const [faults, limits] = [randomFaults(random, random.pick([0, 0.3, 1])), randomLimits(random)];
  const [hosts, pace] = [random.pick([1, 3, 20, 1000]), random.pick([1, 80, 1500])];
  const requests = Array.from({ length: random.pick([1, 20, 120]) }, (_, id) => ({
    ...{ id, host: `host ${random.below(hosts)}` },
    ...{ weight: random.pick([0, 0.1, 1, 4, 10]), ms: pace * random.next() },
  }));
  const trouble = random.pick([0, 0.02, 0.1]);
  const fatal = random.chance(0.2) ? random.below(requests.length) : undefined;
  const tries = new Map<number, number>();
  const serve: Setting['serve'] = ({ id }, _, running) => {
    tries.set(id, (tries.get(id) ?? 0) + 1);
    if (id === fatal) return Promise.resolve((seed % 2 === 0 ? running.crash : running.killExecutor)()).then(never);
    if (tries.get(id) === 1 && random.chance(trouble)) throw new Error('flaky');
    if (random.chance(trouble)) throw new RetryLater({ afterMs: random.pick([undefined, 0, 3000]) });
    return undefined;
  };
  const options = {
    // The worst faults kill half of all attempts, and no innocent item may run out of retries.
    ...{ limits, retries: 1, crashRetries: 24, safeExceptions: true, concurrency: random.pick([1, 2, 20, 1000]) },
    ...{ itemConcurrency: random.pick([1, 4, 50]), window: random.pick([undefined, undefined, 1, 9]) },
    ...{
      checkpoint: random.pick([undefined, 'limited']),
      timeoutMs: random.pick([undefined, 120_000]),
      speculate: random.chance(0.1),
    },
  };
  const failure = (what: string): string => `Seed ${seed} (npm run soak -- 1 ${seed} limits): ${what}`;
  const { calls, map } = serviceCloud(seed, { faults, serve });
  const outcome = await map(requests, options).catch((error: Error) => error);
  if (outcome instanceof Error) return failure(inspect(outcome));
  const wrong = outcome.value.findIndex((result, id) =>
    id === fatal ? !(result instanceof WorkerCrashedError) : result !== id,
  );
  if (wrong !== -1 || outcome.value.length !== requests.length)
    return failure(`item ${wrong} gave ${inspect(outcome.value[wrong])}`);
  // A clock that runs a tenth fast has periods that short.
  const passed = judge(calls, limits, (periodMs) => periodMs / (faults.skew > 0 ? 1.1 : 1)).find(
    ({ peak }) => peak > 1 + 1e-6,
  );
  return passed && failure(`the limit of ${passed.what} was passed ${passed.peak} times over`);
}
