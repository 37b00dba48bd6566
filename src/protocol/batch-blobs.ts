// Encodes a batch's input, its results and its checkpoint index.

import { type Intervals, numbersIn } from '../common/intervals.js';
import { type AttemptAddress, attemptBlobKey } from './addresses.js';
import { DamagedData, decodeBlob, encodeBlob, encodeBlobPieces, type Pieces } from './blob.js';
import type { Grant } from './grants.js';
import { entryOffsets, type FailureKind, failureKindAt, storedEntry } from './values/entries.js';

/** An item's checkpoint key: a 16-byte digest of its argument, then its occurrence number. */
export const KEY_BYTES = 20;

/** A row of a checkpoint's index: an item's key, then its {@link OutcomeRank}. */
export const INDEX_ROW_BYTES = KEY_BYTES + 1;

/** A checkpoint keeps a larger argument only if its item has failed. */
export const KEPT_ARG_BYTES = 64 * 1024;

const LEFT_OUT = storedEntry('');

/** How good an outcome is to replay. Of several outcomes for one key, the lowest wins. */
export const OutcomeRank = { success: 0, failure: 1, retried: 2 } as const;

/** Entries one after another, with where each starts and where the last ends. */
export interface Entries {
  bytes: Buffer;
  offsets: Uint32Array;
}

/** Entries in several buffers, so that joining lists copies nothing. `offsets` counts over all the pieces. */
export interface EntryPieces {
  pieces: readonly Buffer[];
  offsets: Uint32Array;
}

/** The bytes of the entries from one position up to another, without those of others that share the pieces. */
export function bytesOfEntries({ pieces, offsets }: EntryPieces, first = 0, end = offsets.length - 1): Buffer[] {
  const wanted: Buffer[] = [];
  let from = offsets[first] as number;
  let to = offsets[end] as number;
  for (const piece of pieces) {
    if (from < piece.length && to > 0) wanted.push(piece.subarray(Math.max(from, 0), to));
    from -= piece.length;
    to -= piece.length;
  }
  return wanted;
}

export interface BatchInput {
  /** Given if the items are under limits. */
  grant?: Grant;
  args: EntryPieces;
  /** The items' checkpoint keys, and their places in the input. Both are empty without a checkpoint. */
  keys: Buffer;
  indices: Intervals;
}

/** What a checkpoint keeps of a batch's items, beside their outcomes. Formats 1 and 2 have none of it. */
export interface KeptItems {
  /** By position, each item's argument, or an entry with an empty key where that was left out. */
  args: Buffer;
  indices: Intervals;
  /** Whether each argument is a pair of the item and its index. */
  isIndexed?: boolean;
}

export interface BatchResults {
  outcomes: Entries;
  /** Each outcome's position in its batch. */
  positions: Uint32Array;
  itemAttempt: number;
  kept?: KeptItems;
}

export interface WillRetry {
  failure: boolean;
  timeout: boolean;
  crash: boolean;
}

/** A value that cannot be carried would be refused again, so it is never retried. */
export function isRetried(kind: FailureKind, willRetry: WillRetry): boolean {
  if (kind === 'crash' || kind === 'timeout') return willRetry[kind];
  return kind === 'later' || (kind === 'throw' && willRetry.failure);
}

export function encodeInput({ args, keys, ...rest }: BatchInput): Pieces {
  return encodeBlobPieces([bytesOfEntries(args), keys, Buffer.from(JSON.stringify(rest))]);
}

export function decodeInput(blob: Buffer | undefined, attempt: AttemptAddress): BatchInput {
  const [bytes, keys, rest] = decodeBlob(blob, attemptBlobKey(attempt, 'input')) as [Buffer, Buffer, Buffer];
  return { args: { pieces: [bytes], offsets: entryOffsets(bytes) }, keys, ...JSON.parse(rest.toString()) };
}

/** `input` is given if a checkpoint is to keep the results. */
export function encodeResults(
  attempt: AttemptAddress,
  itemAttempt: number,
  positions: Uint32Array,
  outcomes: readonly Buffer[],
  input?: BatchInput & Pick<KeptItems, 'isIndexed'>,
): Pieces {
  const { indices, isIndexed } = input ?? {};
  const label = JSON.stringify({ key: attemptBlobKey(attempt, 'results'), itemAttempt, indices, isIndexed });
  const sections = [Buffer.from(label), new Uint8Array(new Uint32Array(positions).buffer), outcomes];
  return encodeBlobPieces(input === undefined ? sections : [...sections, keptArgs(input.args, positions, outcomes)]);
}

/** The arguments up to the last that has an outcome. Those without one, and large ones that succeeded, are left out. */
function keptArgs(args: EntryPieces, positions: Uint32Array, outcomes: readonly Buffer[]): Buffer[] {
  const { offsets } = args;
  const isLarge = (position: number): boolean =>
    (offsets[position + 1] as number) - (offsets[position] as number) > KEPT_ARG_BYTES;
  let end = 0;
  let hasLarge = false;
  for (const position of positions) {
    if (position >= end) end = position + 1;
    hasLarge ||= isLarge(position);
  }
  if (end === positions.length && !hasLarge) return bytesOfEntries(args, 0, end);
  const kept = new Array<Buffer[]>(end).fill([LEFT_OUT]);
  forEachOutcome(outcomes, (row, kind) => {
    const position = positions[row] as number;
    if (kind !== undefined || !isLarge(position)) kept[position] = bytesOfEntries(args, position, position + 1);
  });
  return [Buffer.concat(kept.flat())];
}

function forEachOutcome(
  outcomes: readonly Buffer[],
  visit: (row: number, kind: FailureKind | undefined) => void,
): void {
  let row = 0;
  for (const piece of outcomes)
    for (const offset of entryOffsets(piece).subarray(0, -1)) visit(row++, failureKindAt(piece, offset));
}

export function decodeResults(blob: Buffer | undefined, attempt: AttemptAddress): BatchResults {
  const [{ itemAttempt, indices, isIndexed }, positions, bytes, args] = decodeLabelled(blob, attempt, 'results');
  return {
    outcomes: { bytes, offsets: entryOffsets(bytes) },
    positions: new Uint32Array(new Uint8Array(positions).buffer),
    itemAttempt,
    kept: args && { args, indices, isIndexed },
  };
}

/** Sorts the rows of a checkpoint's results by their items' places in the input. Earlier formats have no such places. */
export function inInputOrder({ positions, kept }: BatchResults): {
  rows: Uint32Array;
  indices: Float64Array | undefined;
} {
  const rows = positions.map((_, row) => row).sort((a, b) => (positions[a] as number) - (positions[b] as number));
  const all = kept && numbersIn(kept.indices);
  return { rows, indices: all && Float64Array.from(rows, (row) => all[positions[row] as number] as number) };
}

/** The index has one row for each outcome, in the order of the results blob. */
export function encodeIndex(
  attempt: AttemptAddress,
  keys: Buffer,
  positions: Uint32Array,
  outcomes: readonly Buffer[],
  willRetry: WillRetry,
): Buffer {
  const rows = Buffer.allocUnsafe(positions.length * INDEX_ROW_BYTES);
  forEachOutcome(outcomes, (row, kind) => {
    const from = (positions[row] as number) * KEY_BYTES;
    const to = row * INDEX_ROW_BYTES;
    for (let byte = 0; byte < KEY_BYTES; byte++) rows[to + byte] = keys[from + byte] as number;
    if (kind === undefined) rows[to + KEY_BYTES] = OutcomeRank.success;
    else rows[to + KEY_BYTES] = isRetried(kind, willRetry) ? OutcomeRank.retried : OutcomeRank.failure;
  });
  return encodeBlob([Buffer.from(JSON.stringify({ key: attemptBlobKey(attempt, 'index') })), rows]);
}

export function decodeIndex(blob: Buffer | undefined, attempt: AttemptAddress): Buffer {
  return decodeLabelled(blob, attempt, 'index')[1];
}

/** A stored blob names its own key, so that one copied to the wrong place is not taken for another's. */
function decodeLabelled(
  blob: Buffer | undefined,
  attempt: AttemptAddress,
  part: 'results' | 'index',
): [label: { itemAttempt: number } & Omit<KeptItems, 'args'>, Buffer, Buffer, Buffer?] {
  const key = attemptBlobKey(attempt, part);
  const [head, ...sections] = decodeBlob(blob, `The blob ${key}`) as [Buffer, Buffer, Buffer];
  const label = JSON.parse(head.toString());
  if (label.key !== key) throw new DamagedData(`The blob ${key} holds the data of another`);
  return [label, ...sections];
}
