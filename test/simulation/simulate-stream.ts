import { isDeepStrictEqual } from 'node:util';
import { stream } from '../../src/api/stream.js';
import { BackendError } from '../../src/common/errors.js';
import { createEngine } from '../../src/driver/engine.js';
import type { Shippable } from '../../src/shipping/from-module.js';
import { wrapperSpecOf } from '../../src/shipping/wrapper-spec.js';
import type { StageTask } from '../../src/streams/messages.js';
import { runStreamTask } from '../../src/streams/worker/serve.js';
import { scopedSession } from '../../src/tasks/session.js';
import { Numbers, outputs, randomPipeline } from '../support/pipelines.js';
import { upTo } from '../support/results.js';
import { Cloud } from './cloud.js';
import { simulatedSession } from './driver.js';
import { randomDriverFaults } from './driver-faults.js';
import { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import { Random } from './random.js';
import { randomFaults } from './scenario.js';
import { type Process, Time } from './time.js';

const TIME_LIMIT_MS = 12 * 3_600_000;

interface World {
  time: Time;
  blobs: MemoryBlobs;
  /** Starts a stream on a new driver. */
  onNewDriver<T>(start: () => T): [driver: Process, running: T];
  isDisturbed(): boolean;
  /** Five events in a row that are lost or late look to a driver just as a full account does, and it says so. */
  isStall(error: unknown): boolean;
}

function newWorld(seed: number, random: Random, share: number): World {
  const [time, blobs, records] = [new Time(), new MemoryBlobs(), new MemoryRecords()];
  const scenario = {
    faults: randomFaults(random, share),
    accountLimit: 1000,
    functionTimeoutMs: 900_000,
    ...randomDriverFaults(seed),
  };
  let [parts, isDisturbed]: [unknown[], boolean] = [[], scenario.faults.straggle > 0 || scenario.sleep !== undefined];
  const cloud = new Cloud({
    ...{ time, random, blobs, records, scenario },
    workload: {
      sent() {},
      disturbed: () => (isDisturbed = true),
      work: ({ session }, [job, ...inputs]) => runStreamTask(session, parts, job as StageTask, inputs as Buffer[]),
    },
  });
  const onShip = (fn: Shippable): void => {
    const wrapperSpec = wrapperSpecOf(fn);
    parts = [...(wrapperSpec?.functions ?? []), wrapperSpec?.data];
  };
  const onNewDriver: World['onNewDriver'] = (start) => {
    const clock = cloud.newProcess();
    const engine = createEngine(cloud.backendFor(clock), { clock, concurrency: random.pick([1, 3, 20]), warn() {} });
    const running = scopedSession.run(simulatedSession(engine, undefined, onShip), start);
    // A stream finds its session as it starts. Async context would slow all that follows.
    scopedSession.disable();
    return [clock, running];
  };
  const isStall = (error: unknown): boolean =>
    scenario.faults.delay + scenario.faults.lose > 0 && error instanceof BackendError && /waiting/.test(error.message);
  return { time, blobs, onNewDriver, isDisturbed: () => isDisturbed, isStall };
}

/** A random pipeline must give what plain array methods do. */
export async function pipelineFailureOf(seed: number): Promise<string | undefined> {
  const random = new Random(seed);
  const world = newWorld(seed, random, random.pick([0, 0, 0.5]));
  const pipeline = randomPipeline(random);
  let result: unknown = 'it did not end';
  const keep = (given: unknown): unknown => (result = given);
  const [driver, running] = world.onNewDriver(() =>
    pipeline.stream.toArray({ epochSize: random.pick([undefined, 7, 40]), crashRetries: 50 }),
  );
  running.then(keep, keep);
  await world.time.run(TIME_LIMIT_MS);
  if (world.isStall(result)) return undefined;
  const left = world.isDisturbed() ? [] : [...world.blobs.all.keys()].filter((key) => key.startsWith('scratch/'));
  if (Array.isArray(result) && isDeepStrictEqual(...outputs(pipeline, result)) && left.length + driver.timers === 0)
    return undefined;
  return `${pipeline.steps.join(', ')} gave ${String(result).slice(0, 300)}, and left [${left}] and ${driver.timers} timers`;
}

/** A keyed count whose drivers and workers are killed must end exactly right. Resolves to why not, and how many runs resumed midway. */
export async function simulateCount(seed: number): Promise<{ failure?: string; resumed: number }> {
  const random = new Random(seed);
  const world = newWorld(seed, random, random.pick([0, 0.5, 1]));
  const [total, keys, instances] = [random.pick([30, 400]), random.pick([1, 13]), random.pick([1, 2])];
  const padding = random.chance(0.4) ? 'x'.repeat(20_000) : '';
  const options = { emit: 'final', associative: random.chance(0.5) } as const;
  const sunk: number[][] = [];
  let seen = 0;
  const counting = stream
    .source(Numbers, total)
    .parallelism(instances)
    .union(stream.from(upTo(total)))
    .map((x) => {
      seen++;
      return { key: x % keys, count: 1, sum: x, padding: '' };
    })
    .keyBy(({ key }) => key)
    .reduce((a, b) => ({ key: a.key, count: a.count + b.count, sum: a.sum + b.sum, padding }), options)
    .sink(({ key, count, sum }) => sunk.push([key, count, sum]));
  let result: unknown = 'it did not end';
  let resumed = 0;
  const runAll = async (): Promise<void> => {
    for (let kills = random.pick([1, 3, 6]); ; kills--) {
      const before = seen;
      const [driver, running] = world.onNewDriver(() =>
        counting.run({ checkpoint: 'count', epochSize: 25, crashRetries: 50 }),
      );
      try {
        await (kills > 0 ? Promise.race([running, driver.sleep(random.between(0, 15_000))]) : running);
        if (kills <= 0) {
          resumed += Number(seen - before > 0 && seen - before < 2 * total);
          return;
        }
      } catch (error) {
        // The script is run again, and must still end right.
        if (!world.isStall(error)) throw error;
      }
      driver.isAlive = false;
    }
  };
  runAll().then(
    () => (result = undefined),
    (error) => (result = error),
  );
  await world.time.run(TIME_LIMIT_MS);
  const expected = upTo(keys).map((key) => {
    const own = upTo(total).filter((x) => x % keys === key);
    return String([key, 2 * own.length, 2 * own.reduce((a, b) => a + b)]);
  });
  const isRight = result === undefined && isDeepStrictEqual(new Set(sunk.map(String)), new Set(expected));
  return { failure: isRight ? undefined : `the count gave ${result ?? sunk.join(' ')}`, resumed };
}

export async function streamFailureOf(seed: number): Promise<string | undefined> {
  const failure = (await pipelineFailureOf(seed)) ?? (await simulateCount(seed)).failure;
  return failure && `Stream of seed ${seed} (npm run soak -- 1 ${seed}): ${failure}`;
}
