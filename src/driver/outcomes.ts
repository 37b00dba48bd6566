import { type BatchResults, isRetried, type WillRetry } from '../protocol/batch-blobs.js';
import { type Failure, failureEntry, failureKindAt } from '../protocol/values/entries.js';
import { type ItemList, pickItems, sliceItems } from './items.js';

/** Items with their final outcomes. */
export interface Outcomes {
  items: ItemList;
  /** Entries. `offsets` has where each item's outcome starts. */
  bytes: Buffer;
  offsets: Uint32Array;
  failed: number;
  /** How many attempts were charged to each of these items. */
  attempts: number;
  /** By an item's index, what the refs in its result stand for. That lives at least as long as this does. */
  holds?: ReadonlyMap<number, readonly unknown[]>;
}

/** What becomes of a batch's items, by position. */
export interface Sorted {
  final: Outcomes | undefined;
  failedAgain: number[];
  crashedAgain: number[];
  handedBack: number[];
  /** Where the outcome of the first item that failed starts. */
  firstFailure?: number;
}

/** Gives each of the first `kept` items exactly one fate. Those beyond were handed back earlier and are another's now. */
export function sortOutcomes(items: ItemList, kept: number, results: BatchResults, willRetry: WillRetry): Sorted {
  const { bytes, offsets: starts } = results.outcomes;
  const offsets = new Uint32Array(kept).fill(NONE);
  results.positions.forEach((position, nth) => {
    if (position < kept) offsets[position] = starts[nth] as number;
  });
  const sorted: Sorted = { final: undefined, failedAgain: [], crashedAgain: [], handedBack: [] };
  let failed = 0;
  let final = 0;
  for (let position = 0; position < kept; position++) {
    const offset = offsets[position] as number;
    const kind = offset === NONE ? undefined : failureKindAt(bytes, offset);
    if (kind !== undefined) sorted.firstFailure ??= offset;
    if (offset === NONE) sorted.handedBack.push(position);
    else if (kind !== undefined && isRetried(kind, willRetry)) {
      (kind === 'crash' ? sorted.crashedAgain : sorted.failedAgain).push(position);
      offsets[position] = NONE;
    } else {
      final++;
      if (kind !== undefined) failed++;
    }
  }
  if (final === 0) return sorted;
  const common = { bytes, failed, attempts: results.itemAttempt };
  if (final === kept) return { ...sorted, final: { ...common, items: sliceItems(items, 0, kept), offsets } };
  const positions = [...offsets.keys()].filter((position) => offsets[position] !== NONE);
  const finalOffsets = offsets.filter((offset) => offset !== NONE);
  return { ...sorted, final: { ...common, items: pickItems(items, positions), offsets: finalOffsets } };
}

const NONE = 0xffff_ffff;

/** A checkpoint's record repeats the outcomes that were sent ahead. */
export function without(results: BatchResults, settled: ReadonlySet<number>): BatchResults {
  if (settled.size === 0) return results;
  const { positions, outcomes } = results;
  const isNew = (_: number, nth: number): boolean => !settled.has(positions[nth] as number);
  return {
    ...results,
    positions: positions.filter(isNew),
    outcomes: { ...outcomes, offsets: outcomes.offsets.filter(isNew) },
  };
}

/** The outcome of a single item, where no executor gave one. */
export function failedOutcome(item: ItemList, failure: Failure, attempts: number): Outcomes {
  return { items: item, bytes: failureEntry(failure), offsets: Uint32Array.of(0), failed: 1, attempts };
}
