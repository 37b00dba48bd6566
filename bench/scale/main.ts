// npm run bench:scale -- [short | long | job] [--publish]: the real driver and executors against a model of AWS. All of it is simulated.

import { parseArgs } from 'node:util';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { range } from '../../src/api/map.js';
import { createEngine } from '../../src/driver/engine.js';
import { JobWatch } from '../../src/jobs/client/job-watch.js';
import { submitJob } from '../../src/jobs/client/submit.js';
import { HeldInput } from '../../src/map/input.js';
import type { MapOptions } from '../../src/options/map-options.js';
import type { BatchEvent } from '../../src/protocol/events.js';
import { Reporter } from '../../src/report/reporter.js';
import { SIMULATED_CODE, simulatedSession, work } from '../../test/simulation/driver.js';
import { Random } from '../../test/simulation/random.js';
import { Time } from '../../test/simulation/time.js';
import { publish } from '../publish.js';
import { markdownTable } from '../table.js';
import { AwsModel, type Job } from './aws-model.js';
import { PARAMETERS, PLACES, type Place } from './parameters.js';
import { Thread } from './thread.js';

const RUN_SECONDS = 600;

/** Ramp-up is the time that Lambda needs to reach the width, and this much more. */
const SETTLING_SECONDS = 30;

const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
const seconds = (ms: number): string => `${(ms / 1000).toFixed(2)} s`;

async function simulate(job: Job, count: number, options: MapOptions = {}) {
  const [time, random] = [new Time(), new Random(1)];
  const driver = new Thread(time, random);
  const aws = new AwsModel(time, random, job);
  const report = new Reporter({ clock: driver, progress: false, origin: { script: 'scale', warn: console.error } });
  const engine = createEngine(aws.backend(driver), { clock: driver, warn: console.error, report });
  const call = simulatedSession(engine).map(work, {}, range(count), options);
  let lastResultMs = 0;
  const read = async (): Promise<void> => {
    for (let next = 0; await call.wait(); await new Promise<void>((resolve) => driver.defer(resolve))) {
      const results: unknown[] = [];
      while (call.isReady && results.length < 8192) call.takeMany(results, results.length, 8192);
      for (const result of results) if (result !== next++) throw new Error('A result is wrong.');
      driver.spend(results.length * PARAMETERS.driverCpuMs.item);
      lastResultMs = driver.now();
    }
  };
  await Promise.all([read(), time.run(Number.POSITIVE_INFINITY)]);
  return { aws, driver, lastResultMs, batches: call.progress.stats.invocations };
}

/** If every event had reached Lambda as the script began, the slowest of many workers would be busy by then. */
function coldMs(): number {
  const { eventQueueMs, coldStartMs, latencyMs, runnerStartMs } = PARAMETERS;
  return 1.5 * (eventQueueMs + coldStartMs + latencyMs.record + latencyMs.blob) + runnerStartMs;
}

/**
 * The time until all are busy, for senders that do nothing but send the events, and whose events take no bytes. Each has
 * a thread, connections and an uplink of its own, and is ready at once.
 */
async function sendOnly(job: Job, events: readonly BatchEvent[], senders: number): Promise<number> {
  const [time, random] = [new Time(), new Random(1)];
  const aws = new AwsModel(time, random, job);
  const invokers = Array.from({ length: senders }, () => aws.backend(new Thread(time, random)).invoker);
  const sending = events.map((event, at) => invokers[at % senders]?.invoke(Object.assign({ toJSON: () => 0 }, event)));
  await Promise.all([...sending, time.run(Number.POSITIVE_INFINITY)]);
  return Math.max(...aws.firstBusyAt);
}

async function shortJobs(): Promise<string> {
  const rows: string[][] = [];
  for (const [name, place] of Object.entries(PLACES)) {
    const job = { place, workers: 1000, itemMs: 60_000 };
    const { firstBusyAt, firstEvents } = (await simulate(job, 1000)).aws;
    const starts = [Math.max(...firstBusyAt), await sendOnly(job, firstEvents, 1), await sendOnly(job, firstEvents, 2)];
    const { lastResultMs, aws } = await simulate({ place, workers: 1000, itemMs: 1000 }, 20_000);
    // No schedule can beat the workers sharing all the work evenly, each from the end of its own cold start.
    const perfectMs = (aws.busyMs.reduce((sum, ms) => sum + ms, 0) + aws.coldMs) / 1000;
    rows.push([
      name,
      ...starts.map((ms) => `${seconds(ms)}, ${(ms / coldMs()).toFixed(2)}× Lambda's ${seconds(coldMs())}`),
      `${seconds(lastResultMs)}, ${(lastResultMs / perfectMs).toFixed(2)}× a perfect ${seconds(perfectMs)}`,
    ]);
  }
  return markdownTable(
    [
      'Driver',
      'Until 1,000 workers are busy',
      'The same with empty events and no other request',
      'That, from two threads',
      '20,000 items of 1 s on 1,000 workers',
    ],
    rows,
  );
}

async function longJob(name: string, job: Job): Promise<string[]> {
  const { workers, itemMs } = job;
  const { aws, driver, batches } = await simulate(job, Number.POSITIVE_INFINITY, { timeBudgetMs: RUN_SECONDS * 1000 });
  const rampSeconds = Math.max(0, workers / PARAMETERS.newEnvironmentsPerSecond - 10) + SETTLING_SECONDS;
  const busyMs = aws.busyMs.slice(rampSeconds, RUN_SECONDS).reduce((sum, ms) => sum + ms, 0);
  const computeUsd = (aws.billedMs / 1000) * (PARAMETERS.memoryMb / 1024) * PARAMETERS.priceUsd.gbSecond;
  const [limit, peak] = Object.entries(aws.meter.peaks).sort(([, a], [, b]) => b - a)[0] as [string, number];
  return [
    name,
    workers.toLocaleString('en'),
    `${itemMs.toLocaleString('en')} ms`,
    `${percent(busyMs / (workers * (RUN_SECONDS - rampSeconds) * 1000))} after ${rampSeconds} s`,
    `${percent(peak)} (${limit.replace(/[A-Z]/, (letter) => ` ${letter.toLowerCase()}`)})`,
    (aws.meter.requests / batches).toFixed(1),
    `${((100 * aws.meter.usd) / computeUsd).toFixed(2)}%`,
    percent(driver.spentMs / (RUN_SECONDS * 1000)),
  ];
}

async function longJobs(): Promise<string> {
  const rows: string[][] = [];
  for (const workers of [1000, 10_000]) {
    for (const itemMs of [1000, 10]) {
      for (const [name, place] of Object.entries(PLACES)) {
        rows.push(await longJob(name, { place, workers, itemMs }));
        console.error(rows.at(-1)?.join(', '));
      }
    }
  }
  const limit = 'Nearest limit, at its peak';
  const cost = "Requests' cost, of compute";
  return markdownTable(
    ['Driver', 'Workers', 'Item', 'Workers busy', limit, 'Requests a batch', cost, "Driver's CPU"],
    rows,
  );
}

/** A job of 100 million items, whose script is gone. The timeout is short, so that there are several hand-overs. */
async function submittedJob(): Promise<string> {
  const [workers, itemMs, count, timeoutMs] = [10_000, 100, 100_000_000, 300_000];
  const [time, random] = [new Time(), new Random(1)];
  const aws = new AwsModel(time, random, { place: PLACES['In the region'] as Place, workers, itemMs, timeoutMs });
  const script = new Thread(time, random);
  const engine = createEngine(aws.backend(script), { clock: script, warn: console.error });
  const description = { kind: 'range', start: 0, step: 1, count } as const;
  const input = new HeldInput([]);
  let peakBytes = 0;
  setFlagsFromString('--expose-gc');
  const collectNow: () => void = runInNewContext('gc');
  const measureMemory = (): void => {
    collectNow();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    peakBytes = Math.max(peakBytes, heapUsed + arrayBuffers);
  };
  for (let second = 0; second < (count * itemMs) / workers / 1000; second += 20)
    time.after(1000 * second, measureMemory);
  const submitting = submitJob(engine, {
    name: 'job',
    code: SIMULATED_CODE,
    options: {},
    input,
    description,
    given: {},
    settings: {},
  });
  await Promise.all([submitting, time.run(Number.POSITIVE_INFINITY)]);
  const [{ status }] = await Promise.all([JobWatch.open(engine, 'job'), time.run(Number.POSITIVE_INFINITY)]);
  if (status.completed !== count) throw new Error(`The job was left ${status.state}: ${status.error}`);
  const totalMs = aws.busyMs.reduce((sum, ms) => sum + ms, 0);
  const rampSeconds = workers / PARAMETERS.newEnvironmentsPerSecond - 10 + SETTLING_SECONDS;
  const afterRamp = aws.busyMs.slice(rampSeconds);
  return markdownTable(
    [
      'Time',
      'Coordinators and standbys',
      'Workers busy, from ramp-up to the last result',
      'From the start',
      'Memory of the whole simulation',
    ],
    [
      [
        seconds(status.elapsedMs),
        String(aws.coordinators.length),
        percent(afterRamp.reduce((sum, ms) => sum + ms, 0) / (workers * 1000 * afterRamp.length)),
        percent(totalMs / (workers * status.elapsedMs)),
        `${Math.round(peakBytes / 2 ** 20).toLocaleString('en')} MiB`,
      ],
    ],
  );
}

const { values, positionals } = parseArgs({ allowPositionals: true, options: { publish: { type: 'boolean' } } });
console.log(`Simulated, with ${JSON.stringify({ ...PARAMETERS, PLACES }, null, 2)}\n`);
for (const [name, measure] of Object.entries({ short: shortJobs, long: longJobs, job: submittedJob })) {
  if (positionals.length > 0 && !positionals.includes(name)) continue;
  const table = await measure();
  console.log(`${table}\n`);
  if (values.publish) publish(`scale-${name}`, table);
}
