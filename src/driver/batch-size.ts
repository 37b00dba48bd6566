// Decides how many items go into a batch, and how long a batch may run before it hands some back.
import type { BackendTuning } from '../backends/ports.js';

export const MAX_AUTO_ITEMS = 262_144;
const HEARTBEAT_SPACING_MS = 8;
const MAX_HEARTBEAT_MS = 30_000;

/** From so many attempts in flight, the longest batches grow in proportion, by up to this factor. */
const WIDE = { from: 200, factor: 5 };

/** Where every worker gets as much, a batch of a map is at least this many times as long as its overhead. */
const OVERHEADS_PER_BATCH = 8;

/** The time of a batch with this many items varies little. */
const PREDICTABLE_ITEMS = 16;

/** Automatic batches aim for at most this many bytes of arguments, and of results. */
export const AUTO_BATCH_BYTES = 8 * 2 ** 20;

/** Inside the driver a batch is cheap, and new memory is not. So there a batch of many small items is smaller. */
const IN_DRIVER = { bytes: 2.25 * 2 ** 20, windowShare: 1 / 8, leastItems: 1024 };

/** No batch holds more bytes of arguments or of results than this, unless its first item alone does. */
export const MAX_BATCH_BYTES = 64 * 2 ** 20;

/** What the items of an execution have cost so far. The sums decay, so that recent batches count the most. */
export interface Estimate {
  items: number;
  ms: number;
  bytes: number;
  /** How many items have been measured in all. */
  measured: number;
}

export interface TailPolicy {
  /** Halving starts when at most this many batches remain. */
  batches: number;
  minSize: number;
}

export interface SizingFacts {
  batchSize: number | 'auto';
  /** Someone may be waiting for any one task, so batches of tasks stay short. */
  isTasks: boolean;
  /** Whether the executors are inside the driver. */
  isInDriver?: boolean;
  estimate: Estimate | undefined;
  tuning: BackendTuning;
  elapsedMs: number;
  concurrency: number;
  /** The attempts in flight in the whole runtime. */
  inFlight: number;
  itemConcurrency: number;
  window: number;
  /** The items not yet sent, where the input's length is known and tail batching is on. */
  tail?: TailPolicy & { remaining: number };
}

/** A batch that overran shows that the items have changed, so the earlier measurements are dropped. */
export function addMeasurement(
  before: Estimate | undefined,
  { items, ms, bytes }: Omit<Estimate, 'measured'>,
  overran: boolean,
): Estimate {
  const kept = before === undefined || overran ? 0 : 0.8;
  return {
    items: items + kept * (before?.items ?? 0),
    ms: ms + kept * (before?.ms ?? 0),
    bytes: bytes + kept * (before?.bytes ?? 0),
    measured: items + (overran ? 0 : (before?.measured ?? 0)),
  };
}

/**
 * Whether a batch of so many items will take about the time that is estimated. An estimate from fewer items than that
 * may be mostly the cost of starting a batch, and so be a hundred times too long.
 */
export function isPredictable(count: number, estimate: Estimate | undefined): boolean {
  return count >= PREDICTABLE_ITEMS && count <= (estimate?.items ?? 0);
}

/**
 * Short batches give early results and long ones waste less, so batches lengthen as an execution goes on. One driver
 * can send and collect only so many a second, so they also lengthen as more are in flight. The longest grow
 * with the width too, as the requests of a wide execution add up to real money. They grow slowly unless they will halve
 * near the end, as the last one could leave the other workers idle.
 */
function targetMs({ tuning, elapsedMs, inFlight, isTasks, tail }: SizingFacts): number {
  const [first, longest] = tuning.batchMs;
  const most = isTasks ? first : longest * Math.min(WIDE.factor, Math.max(1, inFlight / WIDE.from));
  const grownMs = tail === undefined ? elapsedMs / 4 : elapsedMs;
  return Math.max(Math.min(most, Math.max(first, grownMs)), inFlight * tuning.spacingMs);
}

/** Heartbeats are requests too, so they are spaced further apart as more attempts are in flight. */
export function heartbeatMsFor(tuning: BackendTuning, inFlight: number): number {
  return Math.max(tuning.heartbeatMs, Math.min(MAX_HEARTBEAT_MS, HEARTBEAT_SPACING_MS * inFlight));
}

/** Halves the batch as the input runs out, so that no worker is left with a long last batch. */
export function tailBatchSize(size: number, remaining: number, tail: TailPolicy): number {
  let halved = size;
  while (halved > tail.minSize && Math.ceil(remaining / halved) <= tail.batches) {
    halved = Math.max(tail.minSize, Math.floor(halved / 2));
  }
  return halved;
}

/** Whether all of a map's items would take less time than it takes to send a few of them ahead and measure those. */
export function fitsOneBatch({ items, ms }: Estimate, count: number | undefined, tuning: BackendTuning): boolean {
  return count !== undefined && (count * ms) / items < tuning.overheadMs / 2;
}

export function nextBatchSize(facts: SizingFacts): number {
  const { batchSize, estimate, tuning, concurrency, window, tail } = facts;
  const shorten = (size: number): number => (tail === undefined ? size : tailBatchSize(size, tail.remaining, tail));
  if (batchSize !== 'auto') return shorten(batchSize);
  const least = Math.max(1, Math.min(facts.itemConcurrency, Math.floor(window / concurrency)));
  if (estimate === undefined) return shorten(least);
  const itemsIn = (ms: number): number => (ms * estimate.items) / Math.max(estimate.ms, 1e-6);
  const itemsOf = (bytes: number): number => (bytes * estimate.items) / Math.max(estimate.bytes, 1);
  const inDriver = Math.min(itemsOf(IN_DRIVER.bytes), window * IN_DRIVER.windowShare);
  const mostItems = facts.isInDriver ? Math.max(IN_DRIVER.leastItems, inDriver) : MAX_AUTO_ITEMS;
  const most = Math.min(MAX_AUTO_ITEMS, mostItems, itemsOf(AUTO_BATCH_BYTES));
  // Every slot should be able to hold a batch, with another to follow, inside the window.
  const fair = Math.min(most, itemsIn(targetMs(facts)), window / (2 * concurrency));
  // A batch that is mostly overhead gains nothing, so quick items are not spread thinly once enough have been measured.
  const evenShare = facts.isTasks ? 0 : Math.min(tail?.remaining ?? 0, window / 2) / concurrency;
  const share = Math.min(evenShare, itemsIn(OVERHEADS_PER_BATCH * tuning.overheadMs));
  const worthwhile = Math.min(
    most,
    Math.max(itemsIn(tuning.overheadMs), share),
    16 * estimate.measured,
    window / Math.min(8, 2 * concurrency),
  );
  // On thousands of workers, a tail of short batches takes longer to send than to run. So they stay long enough for the
  // driver to keep its slots full, or near the end for it to send the rest in about the time that one of them takes.
  const remainingMs = (tail?.remaining ?? 0) / itemsIn(1);
  const spacingMs = tuning.spacingMs / 2;
  const sendable = Math.min(fair, itemsIn(Math.min(concurrency * spacingMs, Math.sqrt(remainingMs * spacingMs))));
  return Math.max(shorten(Math.max(least, Math.floor(fair))), Math.floor(Math.max(worthwhile, sendable)));
}

/** How long a batch may run before it hands back the items that it has not started. */
export function handBackAfterMs(count: number, facts: SizingFacts): number | undefined {
  const { batchSize, estimate, tuning } = facts;
  if (count === 1 || (estimate === undefined && !facts.isTasks)) return undefined;
  const expectedMs = estimate === undefined ? 0 : (count * estimate.ms) / estimate.items;
  // A task may be waiting for another task of its own batch, so tasks always have a limit.
  if (facts.isTasks) return Math.max(tuning.batchMs[0], Math.min(2 * expectedMs, 2 * targetMs(facts)));
  if (batchSize !== 'auto') return Math.max(1000, 4 * expectedMs);
  return Math.max(3 * expectedMs, Math.min(targetMs(facts), 5 * tuning.overheadMs + 20));
}
