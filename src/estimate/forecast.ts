// Works out a range for a whole map's time and cost from the times of a sample. It does no I/O.

import type { BackendTuning } from '../backends/ports.js';
import type { Prices } from '../options/stats.js';

/** A figure with its uncertainty. The true one is meant to be between `low` and `high` nine times in ten, or more often. */
export interface Bounds {
  /** The least that is likely. */
  low: number;
  /** The best guess. */
  expected: number;
  /** The most that is likely. */
  high: number;
}

type Side = keyof Bounds;

export interface ItemTime {
  ms: number;
  /** How much of that kept its worker's thread busy. */
  cpuMs: number;
}

export interface RunFacts {
  items: number;
  /** In the input's order. */
  sample: readonly ItemTime[];
  /** What a worker's first item takes beyond its own time. */
  warmUpMs: number;
  workers: number;
  itemConcurrency: number;
  isOnThisMachine: boolean;
  /** The least time that the limits allow, for items of a given time. */
  limitedMs(itemMs: number): number;
  /** The time in which items wait for pauses and retries, and hold no worker. */
  waitMs: Bounds;
  /** A stack's, also where the run is on this machine. */
  pricing: { tuning: BackendTuning; prices: Prices; memoryMb: number };
}

/** What the engine and the platform add. Each has its least, its likeliest and its largest value. */
const OVERHEAD = {
  /** A sampled item is alone in its batch, where timing it and reporting it count too. */
  measuredMs: { low: 1.5, expected: 0.5, high: 0 },
  driverMsPerItem: { low: 0.0003, expected: 0.002, high: 0.02 },
  startMs: { onThisMachine: { low: 0, expected: 200, high: 700 }, onAStack: { low: 100, expected: 800, high: 1800 } },
  /** The time of a run over that of its items, for the gaps between batches and for workers that differ. */
  slowness: { low: 0.93, expected: 1.1, high: 1.24 },
  /** The same where a limit decides. */
  limitSlowness: { low: 0.98, expected: 1.06, high: 1.15 },
  billing: { low: 0.92, expected: 1.05, high: 1.16 },
  coldMs: { low: 0, expected: 300, high: 800 },
};

/** Lambda starts so many workers at once, and then so many more each second. */
const RAMP = { first: 1000, perSecond: 100 };

/** The requests of one batch, with the driver's. */
const BATCH_REQUESTS: Partial<Prices> = {
  invocations: 1,
  tableWrites: 3,
  tableReads: 4,
  bucketWrites: 0.5,
  bucketReads: 0.5,
};

const sum = (numbers: readonly number[]): number => numbers.reduce((a, b) => a + b, 0);

/** Hill's estimate, from so many of the longest times. Times whose tail is as steep as 0.5 have no variance, and at 1 no mean. */
function tailOf(longestFirst: readonly number[], count: number): number {
  const top = longestFirst.slice(0, Math.ceil(count) + 1);
  const base = Math.max(1, top.at(-1) as number);
  return sum(top.map((ms) => Math.log(Math.max(1, ms / base)))) / Math.max(1, top.length - 1);
}

/**
 * Gives the mean of all the items, and the longest. A sample of skewed times usually lacks the rare long ones and does
 * not show it, so the upper bounds follow the shape of the sample's tail.
 */
function boundsOf(times: readonly number[], items: number): { mean: Bounds; longest: Bounds } {
  const count = times.length;
  const mean = sum(times) / count;
  const unseen = 1 - count / items;
  // Neighbours are compared, so that a trend over the input does not count as chance.
  const squares = times.slice(1).map((ms, at) => (ms - (times[at] as number)) ** 2);
  const variance = count < 2 ? mean ** 2 : sum(squares) / (2 * (count - 1));
  const error = Math.sqrt((unseen * variance) / count) * (2.3 + 6 / count);
  const sorted = times.toSorted((a, b) => b - a);
  const max = sorted[0] as number;
  const tail = (tailOf(sorted, Math.sqrt(count)) + tailOf(sorted, count / 4)) / 2;
  const [likely, steep] = [Math.min(0.8, tail), Math.min(1, 1.7 * tail)];
  const beyond = (steepness: number): number => (items / count) ** steepness;
  const missedMs =
    (steep * max * (beyond(steep) - 1) * Math.min(1, (1.5 * Math.log(items / count)) / beyond(steep))) / count;
  return {
    mean: {
      low: Math.max(mean * (1 - unseen), mean / (1 + error / (mean || 1)) - (unseen * likely * max) / count),
      expected: mean,
      high: mean + error + missedMs,
    },
    longest: { low: max, expected: max * beyond(likely / 2), high: max * beyond(steep) * (1 + 2 * steep * unseen) },
  };
}

export function forecast(facts: RunFacts): { elapsedMs: Bounds; costUsd: Bounds } {
  const { items, sample, itemConcurrency, isOnThisMachine, pricing, warmUpMs } = facts;
  const sides = (of: (side: Side) => number): Bounds => ({
    low: of('low'),
    expected: of('expected'),
    high: of('high'),
  });
  if (items === 0 || sample.length === 0) return { elapsedMs: sides(() => 0), costUsd: sides(() => 0) };
  const { mean, longest } = boundsOf(
    sample.map(({ ms }) => ms),
    items,
  );
  const cpuShare = Math.min(1, sum(sample.map(({ cpuMs }) => cpuMs)) / (sum(sample.map(({ ms }) => ms)) || 1));
  const workers = Math.min(facts.workers, Math.ceil(items / itemConcurrency));
  const itemMs = (side: Side): number => Math.max(0, mean[side] - OVERHEAD.measuredMs[side]);
  // A batch of items that overlap lasts until its slowest has ended, and the first calls of a process compute the most.
  const lanes = (side: Side): number =>
    itemConcurrency ** (side === 'high' ? 0.8 : 1) / (side === 'expected' && itemConcurrency > 1 ? 1.2 : 1);
  const workMs = (side: Side): number =>
    items * itemMs(side) * Math.max(1 / Math.min(lanes(side), items), cpuShare * (side === 'low' ? 0.3 : 1));
  const elapsedMs = sides((side) => {
    const evenMs = workMs(side) / workers;
    const rampMs = isOnThisMachine ? 0 : (500 * Math.max(0, workers - RAMP.first) ** 2) / RAMP.perSecond / workers;
    const lastMs =
      side === 'low' ? 0 : longest[side] * (side === 'high' ? 1 : 0.5) * Math.min(1, workers - 1, items / workers - 1);
    const runningMs = Math.max(longest[side], OVERHEAD.slowness[side] * evenMs + Math.min(rampMs, 4 * evenMs) + lastMs);
    const limitedMs = OVERHEAD.limitSlowness[side] * facts.limitedMs(itemMs(side)) + (side === 'low' ? 0 : mean[side]);
    const startMs =
      OVERHEAD.startMs[isOnThisMachine ? 'onThisMachine' : 'onAStack'][side] + (side === 'low' ? 0 : warmUpMs);
    return startMs + facts.waitMs[side] + Math.max(runningMs, limitedMs, items * OVERHEAD.driverMsPerItem[side]);
  });
  const costUsd = sides((side) => {
    const { tuning, prices, memoryMb } = pricing;
    const [firstMs, longestMs] = tuning.batchMs;
    const batchMs = Math.max(firstMs, workers * tuning.spacingMs, Math.min(longestMs, elapsedMs.expected / 10));
    const batches =
      Math.min(items, 2 * workers + workMs(side) / batchMs) * (side === 'low' ? 0.5 : side === 'high' ? 1.5 : 1);
    // Under a rate, a worker waits between its items.
    const busyMs = Math.max(workMs(side), side === 'low' ? 0 : facts.limitedMs(0) * (side === 'high' ? 2 : 1));
    const billedMs =
      OVERHEAD.billing[side] * busyMs +
      (batches * tuning.overheadMs) / 2 +
      workers * (OVERHEAD.coldMs[side] + (side === 'low' ? 0 : warmUpMs));
    const batchUsd = sum(
      Object.entries(BATCH_REQUESTS).map(([charge, count]) => count * (prices[charge as keyof Prices] ?? 0)),
    );
    const heartbeatUsd = (billedMs / tuning.heartbeatMs) * (side === 'low' ? 0 : prices.tableWrites);
    return (billedMs / 1000) * (memoryMb / 1024) * prices.compute + batches * batchUsd + heartbeatUsd;
  });
  return { elapsedMs, costUsd };
}

/** Leaves out the first item of each worker if all of those were far slower than the rest, as when each loads a model. */
export function withoutWarmUp(
  times: readonly (ItemTime & { isFirst: boolean })[],
): Pick<RunFacts, 'sample' | 'warmUpMs'> {
  const first = times.filter(({ isFirst }) => isFirst);
  const later = times.filter(({ isFirst }) => !isFirst);
  const usualMs =
    later.map(({ ms }) => ms).sort((a, b) => a - b)[Math.floor(0.9 * later.length)] ?? Number.POSITIVE_INFINITY;
  const leastMs = Math.min(...first.map(({ ms }) => ms));
  return first.length > 0 && later.length >= 4 && leastMs > 1.5 * usualMs
    ? { sample: later, warmUpMs: leastMs - usualMs }
    : { sample: times, warmUpMs: 0 };
}
