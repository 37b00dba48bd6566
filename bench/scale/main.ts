// npm run bench:scale -- [workers itemMs | --publish]: the real driver and executors against a model of AWS. All of it is simulated.

import { range } from '../../src/api/map.js';
import { createEngine } from '../../src/driver/engine.js';
import { Reporter } from '../../src/report/reporter.js';
import { simulatedSession, work } from '../../test/simulation/driver.js';
import { Random } from '../../test/simulation/random.js';
import { Time } from '../../test/simulation/time.js';
import { publish } from '../publish.js';
import { markdownTable } from '../table.js';
import { AwsModel } from './aws-model.js';
import { PARAMETERS } from './parameters.js';
import { Thread } from './thread.js';

const RUN_SECONDS = 600;

/** Ramp-up is the time that Lambda needs to reach the width, and this much more. */
const SETTLING_SECONDS = 30;

async function simulate(workers: number, itemMs: number): Promise<string[]> {
  const [time, random] = [new Time(), new Random(1)];
  const driver = new Thread(time, random);
  const aws = new AwsModel(time, random, workers, itemMs);
  const report = new Reporter({ clock: driver, progress: false, origin: { script: 'scale', warn: console.error } });
  const engine = createEngine(aws.backend(driver), { clock: driver, warn: console.error, report });
  const endless = range(0, Number.POSITIVE_INFINITY);
  const call = simulatedSession(engine).map(work, {}, endless, { timeBudgetMs: RUN_SECONDS * 1000 });
  const read = async (): Promise<void> => {
    for (let next = 0; await call.wait(); await new Promise<void>((resolve) => driver.defer(resolve))) {
      const from = next;
      while (call.isReady && next - from < 8192) if (call.take() !== next++) throw new Error('A result is wrong.');
      driver.spend((next - from) * PARAMETERS.driverCpuMs.item);
    }
  };
  await Promise.all([read(), time.run(Number.POSITIVE_INFINITY)]);

  const rampSeconds = Math.max(0, workers / PARAMETERS.newEnvironmentsPerSecond - 10) + SETTLING_SECONDS;
  const busyMs = aws.busyMs.slice(rampSeconds, RUN_SECONDS).reduce((sum, ms) => sum + ms, 0);
  const computeUsd = (aws.billedMs / 1000) * (PARAMETERS.memoryMb / 1024) * PARAMETERS.priceUsd.gbSecond;
  const [limit, peak] = Object.entries(aws.meter.peaks).sort(([, a], [, b]) => b - a)[0] as [string, number];
  const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
  return [
    workers.toLocaleString('en'),
    `${itemMs.toLocaleString('en')} ms`,
    `${percent(busyMs / (workers * (RUN_SECONDS - rampSeconds) * 1000))} after ${rampSeconds} s`,
    `${percent(peak)} (${limit.replace(/[A-Z]/, (letter) => ` ${letter.toLowerCase()}`)})`,
    (aws.meter.requests / call.progress.stats.invocations).toFixed(1),
    percent(aws.meter.usd / computeUsd),
    percent(driver.spentMs / (RUN_SECONDS * 1000)),
  ];
}

const given = process.argv.slice(2).map(Number);
const cases =
  given.length === 2 ? [given] : [1000, 10_000].flatMap((workers) => [10, 1000].map((itemMs) => [workers, itemMs]));
const rows: string[][] = [];
for (const [workers = 0, itemMs = 0] of cases) rows.push(await simulate(workers, itemMs));
console.log(`Simulated, over ${RUN_SECONDS} s, with ${JSON.stringify(PARAMETERS, null, 2)}\n`);
const head = [
  'Workers',
  'Item',
  'Workers busy',
  'Nearest limit, at its peak',
  'Requests a batch',
  "Requests' cost, of compute",
  "Driver's CPU",
];
console.log(markdownTable(head, rows));
if (process.argv[2] === '--publish') publish('scale', markdownTable(head, rows));
