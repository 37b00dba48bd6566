import type { BackendTuning } from '../backends/ports.js';

const MAX_AUTO_ITEMS = 65_536;
const BEAT_SPACING_MS = 8;
const MAX_BEAT_MS = 30_000;

/** Automatic batches aim for at most this many bytes of arguments, and of results. */
export const AUTO_BATCH_BYTES = 8 * 2 ** 20;

/** No batch holds more than this of arguments, or of results, but for its first item. */
export const MAX_BATCH_BYTES = 64 * 2 ** 20;

/** What the items of a run have cost so far. The sums decay, so that recent batches count the most. */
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
  /** Each task has someone waiting for it alone, so their batches stay short. */
  isTasks: boolean;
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

/** A batch that overran shows that the items have changed, so what came before it is forgotten. */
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
 * Short batches give early results, and long ones waste less, so they lengthen as the run goes on. One driver can only
 * send and collect so many a second, so they also lengthen as it widens.
 */
function targetMs({ tuning, elapsedMs, inFlight, isTasks }: SizingFacts): number {
  const [first, most] = isTasks ? [tuning.batchMs[0], tuning.batchMs[0]] : tuning.batchMs;
  return Math.max(Math.min(most, Math.max(first, elapsedMs / 4)), inFlight * tuning.spacingMs);
}

/** Beats are requests too, so those of a wide run are spaced as its batches are. */
export function beatMsFor({ tuning, inFlight }: Pick<SizingFacts, 'tuning' | 'inFlight'>): number {
  return Math.max(tuning.beatMs, Math.min(MAX_BEAT_MS, BEAT_SPACING_MS * inFlight));
}

/** Sending results ahead costs requests as a beat does, so a wide run waits longer for that too. */
export function sendAheadAfterMs(facts: SizingFacts): number {
  return beatMsFor(facts) / 5;
}

/** Halves the batch as the input runs out, so that no worker is left with a long last batch. */
export function tailBatchSize(size: number, remaining: number, tail: TailPolicy): number {
  let halved = size;
  while (halved > tail.minSize && Math.ceil(remaining / halved) <= tail.batches) {
    halved = Math.max(tail.minSize, Math.floor(halved / 2));
  }
  return halved;
}

export function nextBatchSize(facts: SizingFacts): number {
  const { batchSize, estimate, tuning, concurrency, window, tail } = facts;
  const shorten = (size: number): number => (tail === undefined ? size : tailBatchSize(size, tail.remaining, tail));
  if (batchSize !== 'auto') return shorten(batchSize);
  const least = Math.max(1, Math.min(facts.itemConcurrency, Math.floor(window / concurrency)));
  if (estimate === undefined) return shorten(least);
  const itemsIn = (ms: number): number => (ms * estimate.items) / Math.max(estimate.ms, 1e-6);
  const most = Math.min(MAX_AUTO_ITEMS, (AUTO_BATCH_BYTES * estimate.items) / Math.max(estimate.bytes, 1));
  // Every slot should be able to hold a batch, with another to follow, inside the window.
  const fair = Math.min(most, itemsIn(targetMs(facts)), window / (2 * concurrency));
  // But spreading work so thin that it is mostly overhead gains nothing, once enough items have shown that it is quick.
  const worthwhile = Math.min(most, itemsIn(tuning.overheadMs), 16 * estimate.measured, window / 8);
  return Math.max(shorten(Math.max(least, Math.floor(fair))), Math.floor(worthwhile));
}

/** Tokens are held until a batch's last item starts, so automatic batches stay short and leave some for other slots. */
export function rateLimitedSize(facts: SizingFacts, tokens: number): number {
  const { estimate, concurrency, batchSize } = facts;
  const quick = estimate === undefined ? 1 : (50 * estimate.items) / estimate.ms;
  const most = batchSize === 'auto' ? Math.min(quick, tokens / Math.min(concurrency, 4)) : tokens;
  return Math.max(1, Math.floor(Math.min(nextBatchSize(facts), most)));
}

/** How long a batch may run before it hands back the items that it has not started. */
export function handBackAfterMs(count: number, facts: SizingFacts): number | undefined {
  const { batchSize, estimate, tuning } = facts;
  if (count === 1 || (estimate === undefined && !facts.isTasks)) return undefined;
  const expectedMs = estimate === undefined ? 0 : (count * estimate.ms) / estimate.items;
  // A task may be waiting for one of its own batch-mates, so there is always a limit.
  if (facts.isTasks) return Math.max(tuning.batchMs[0], Math.min(2 * expectedMs, 2 * targetMs(facts)));
  if (batchSize !== 'auto') return Math.max(1000, 4 * expectedMs);
  return Math.max(3 * expectedMs, Math.min(targetMs(facts), 5 * tuning.overheadMs + 20));
}
