// Runs a sample as an ordinary map, one item to a batch, and forecasts the whole from what that has shown.

import { AWS_TUNING } from '../backends/aws/tuning.js';
import { TaskError } from '../common/errors.js';
import { warnOfTrouble } from '../common/warnings.js';
import { retryDelayOf } from '../driver/collect.js';
import type { Engine } from '../driver/engine.js';
import { executorMemoryMb, type Placement } from '../driver/execution-plan.js';
import type { MapCall } from '../map/map-call.js';
import { gatherResults } from '../map/reading.js';
import type { MapOptions } from '../options/map-options.js';
import { listPrices, type Prices } from '../options/stats.js';
import { type Bounds, forecast, type ItemTime, withoutWarmUp } from './forecast.js';
import type { KeyLoads } from './key-loads.js';
import { type Drawn, spreadOver } from './sample.js';

/** What `estimate` resolves to. */
export interface Estimate {
  /** How many items the whole input has. */
  items: number;
  /** How many of them were run, or replayed from the checkpoint. */
  sampled: number;
  /** The fraction of those that failed. */
  failureRate: number;
  /** The time of the whole map, where it would run now. */
  elapsedMs: Bounds;
  /** Its cost on the stack. On this machine, what a stack whose workers were as quick would cost at list prices. */
  costUsd: Bounds;
}

/** That of a stack's default executor. */
const DEFAULT_MEMORY_MB = 1769;

/** Each worker runs at least so many items of the sample, so that most of them are not its first. */
const ITEMS_PER_WORKER = 8;

/** Fewer items than this show little of how long the others take. */
const LEAST_RUN = 5;

type Observer = NonNullable<Placement['observer']>;

export interface Trial {
  engine: Engine;
  items: number;
  /** The items that the sample is chosen from. */
  drawn: readonly Drawn[];
  loads: KeyLoads;
  sample: number;
  /** How many items one call of the function takes. */
  callSize: number;
  options: MapOptions;
  prices?: Partial<Prices>;
  start(chosen: readonly Drawn[], options: MapOptions, observer: Observer): MapCall;
}

export async function runTrial(trial: Trial): Promise<Estimate> {
  const { engine, items, drawn, callSize, options } = trial;
  const { backend, clock, report } = engine;
  const chosen = spreadOver(drawn.length, trial.sample, () => clock.random()).map((at) => drawn[at] as Drawn);
  const workers = Math.min(
    options.concurrency ?? engine.slots.cap,
    backend.workerLimit?.count ?? Number.POSITIVE_INFINITY,
  );
  const concurrency = Math.max(1, Math.min(workers, Math.floor(chosen.length / callSize / ITEMS_PER_WORKER)));
  /** By the place in `chosen` of each batch's first item. Retries add to it. */
  const times = new Map<number, ItemTime & { isFirst: boolean }>();
  const onMeasured: Observer['onMeasured'] = ({ indices }, { busyMs, itemsMs, cpuMs = busyMs }) => {
    const [place, count] = [indices[0] as number, indices.length];
    const { ms = 0, cpuMs: before = 0 } = times.get(place) ?? {};
    const tookMs = (itemsMs === undefined ? busyMs : itemsMs / count) / count;
    times.set(place, {
      ms: ms + tookMs,
      cpuMs: before + Math.min(tookMs, cpuMs / count),
      isFirst: place < concurrency * callSize,
    });
  };
  const paused = { isEver: false, ms: 0, until: 0 };
  const onPause = (until: number): void => {
    paused.isEver = true;
    paused.ms += Math.max(0, until - Math.max(paused.until, clock.now()));
    paused.until = Math.max(paused.until, until);
  };
  const own = {
    concurrency,
    batchSize: callSize,
    itemConcurrency: callSize,
    adaptiveTailBatching: false,
    speculate: false,
    safeExceptions: true,
    maxFailureRate: undefined,
  };
  const whole = { total: undefined, limit: undefined, timeBudgetMs: undefined, withArgs: false, keepOrder: true };
  const call = trial.start(chosen, { ...options, ...own, ...whole }, { onMeasured, onPause });
  const results = await gatherResults(call, clock);
  const measured = [...times].sort(([a], [b]) => a - b).map(([, time]) => time);
  const { replayed, retries } = call.progress.stats;
  const ran = chosen.length - replayed;
  if (replayed > 0 && ran < LEAST_RUN && chosen.length < items)
    warnOfDoubt(
      `The checkpoint had ${replayed} of the ${chosen.length} sampled items, so they show little of what is left. Raise \`sample\`.`,
    );
  if (paused.isEver)
    warnOfDoubt(
      'A service has refused items of the sample, and may refuse more of a whole run. Give its quota as `limits`.',
    );
  // What the checkpoint has already will not run, and the sample shows how much that is.
  const left = Math.round(items * (1 - replayed / (chosen.length || 1)));
  const memoryMb = backend.isOnThisMachine
    ? options.memoryMb
    : (executorMemoryMb(backend, options.memoryMb) ?? backend.memorySizesMb[0]);
  const pricing = {
    tuning: backend.isOnThisMachine ? AWS_TUNING : backend.tuning,
    prices: report.prices ?? { ...listPrices('x64'), ...trial.prices },
    memoryMb: memoryMb ?? DEFAULT_MEMORY_MB,
  };
  const facts = {
    items: left,
    workers,
    itemConcurrency: options.itemConcurrency ?? 1,
    isOnThisMachine: backend.isOnThisMachine === true,
    pricing,
  };
  return {
    items,
    sampled: chosen.length,
    failureRate: results.filter((result) => result instanceof TaskError).length / (chosen.length || 1),
    ...forecast({
      ...facts,
      ...withoutWarmUp(measured),
      limitedMs: (itemMs) => trial.loads.leastMs(left, itemMs),
      waitMs: waitsOf((paused.ms * left) / (ran || 1), Math.min(retries, options.retries ?? 0), options),
    }),
  };
}

/** The pauses of the sample are taken to recur at the same rate. Only the retries of the last items delay the end. */
function waitsOf(pausedMs: number, retries: number, options: MapOptions): Bounds {
  const delays = Array.from({ length: retries }, (_, nth) => retryDelayOf(options, nth + 1, () => 0));
  return {
    low: 0,
    expected: pausedMs + (delays[0] ?? 0),
    high: 1.5 * pausedMs + delays.reduce((sum, ms) => sum + ms, 0),
  };
}

function warnOfDoubt(message: string): void {
  warnOfTrouble(`This estimate may be far too low. ${message}`, 'FANRAY_ESTIMATE_UNSURE');
}
