// Runs a sample as an ordinary map, one item to a batch, and forecasts the whole from what that has shown.

import { AWS_TUNING } from '../backends/aws/tuning.js';
import { TaskError } from '../common/errors.js';
import type { Engine } from '../driver/engine.js';
import { executorMemoryMb, type Placement } from '../driver/execution.js';
import { gatherResults, type MapCall } from '../map/map-call.js';
import { type Demand, demandReader, rulesOf } from '../options/limits.js';
import type { MapOptions } from '../options/map-options.js';
import { listPrices, type Prices } from '../options/stats.js';
import { type Bounds, forecast, type ItemTime, limitedTime, withoutWarmUp } from './forecast.js';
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

export interface Trial {
  engine: Engine;
  items: number;
  /** More items than are run. They show how common each key is. */
  drawn: readonly Drawn[];
  sample: number;
  /** How many items one call of the function takes. */
  callSize: number;
  options: MapOptions;
  prices?: Partial<Prices>;
  start(chosen: readonly Drawn[], options: MapOptions, onMeasured: Placement['onMeasured']): MapCall;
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
  const onMeasured: Placement['onMeasured'] = ({ indices }, { busyMs, itemsMs, cpuMs = busyMs }) => {
    const [place, count] = [indices[0] as number, indices.length];
    const { ms = 0, cpuMs: before = 0 } = times.get(place) ?? {};
    const tookMs = (itemsMs === undefined ? busyMs : itemsMs / count) / count;
    times.set(place, {
      ms: ms + tookMs,
      cpuMs: before + Math.min(tookMs, cpuMs / count),
      isFirst: place < concurrency * callSize,
    });
  };
  const own = {
    concurrency,
    batchSize: callSize,
    itemConcurrency: callSize,
    adaptiveTailBatching: false,
    speculate: false,
    safeExceptions: true,
  };
  const whole = { total: undefined, limit: undefined, timeBudgetMs: undefined, withArgs: false, keepOrder: true };
  const call = trial.start(chosen, { ...options, ...own, ...whole }, onMeasured);
  const results = await gatherResults(call, clock);
  const measured = [...times].sort(([a], [b]) => a - b).map(([, time]) => time);
  const rules = [...rulesOf(options.limits ?? []), ...(options.rateLimit ? [{ perSecond: options.rateLimit }] : [])];
  // What the checkpoint has already will not run, and the sample shows how much that is.
  const left = Math.round(items * (1 - call.progress.stats.replayed / (chosen.length || 1)));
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
      limitedMs: limitedTime(rules, demandsOf(drawn, options), left),
    }),
  };
}

function demandsOf(drawn: readonly Drawn[], { limits }: MapOptions): (Demand | undefined)[] {
  const demandOf = demandReader(limits);
  return drawn.flatMap(({ value }) => {
    try {
      return [demandOf?.(value)];
    } catch {
      // Such an item fails, and uses nothing.
      return [];
    }
  });
}
