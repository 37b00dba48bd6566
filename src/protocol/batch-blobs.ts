// Encodes a batch's input, its results and its checkpoint index.

import { type AttemptAddress, attemptBlobKey } from './addresses.js';
import { DamagedData, decodeBlob, encodeBlob, encodeBlobPieces, type Pieces } from './blob.js';
import { entryOffsets, type FailureKind, failureKindAt } from './values/entries.js';

/** An item's checkpoint key: a 16-byte digest of its argument, then its occurrence number. */
export const KEY_BYTES = 20;

/** A row of a checkpoint's index: an item's key, then its {@link OutcomeRank}. */
export const INDEX_ROW_BYTES = KEY_BYTES + 1;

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
  args: EntryPieces;
  /** Empty without a checkpoint. */
  keys: Buffer;
}

export interface BatchResults {
  outcomes: Entries;
  /** Each outcome's position in its batch. */
  positions: Uint32Array;
  itemAttempt: number;
}

export interface WillRetry {
  failure: boolean;
  crash: boolean;
}

/** A value that cannot be carried would be refused again, so it is never retried. */
export function isRetried(kind: FailureKind, willRetry: WillRetry): boolean {
  return kind === 'crash' ? willRetry.crash : kind !== 'value' && willRetry.failure;
}

export function encodeInput(args: Pieces, keys: Uint8Array): Pieces {
  return encodeBlobPieces([args, keys]);
}

export function decodeInput(blob: Buffer | undefined, attempt: AttemptAddress): BatchInput {
  const [bytes, keys] = decodeBlob(blob, attemptBlobKey(attempt, 'input')) as [Buffer, Buffer];
  return { args: { pieces: [bytes], offsets: entryOffsets(bytes) }, keys };
}

export function encodeResults(
  attempt: AttemptAddress,
  itemAttempt: number,
  positions: Uint32Array,
  outcomes: readonly Buffer[],
): Pieces {
  const label = JSON.stringify({ key: attemptBlobKey(attempt, 'results'), itemAttempt });
  return encodeBlobPieces([Buffer.from(label), new Uint8Array(new Uint32Array(positions).buffer), outcomes]);
}

export function decodeResults(blob: Buffer | undefined, attempt: AttemptAddress): BatchResults {
  const [label, positions, bytes] = decodeLabelled(blob, attempt, 'results');
  return {
    outcomes: { bytes, offsets: entryOffsets(bytes) },
    positions: new Uint32Array(new Uint8Array(positions).buffer),
    itemAttempt: label.itemAttempt,
  };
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
  let row = 0;
  for (const piece of outcomes) {
    for (const offset of entryOffsets(piece).subarray(0, -1)) {
      const from = (positions[row] as number) * KEY_BYTES;
      const to = row++ * INDEX_ROW_BYTES;
      for (let byte = 0; byte < KEY_BYTES; byte++) rows[to + byte] = keys[from + byte] as number;
      const kind = failureKindAt(piece, offset);
      if (kind === undefined) rows[to + KEY_BYTES] = OutcomeRank.success;
      else rows[to + KEY_BYTES] = isRetried(kind, willRetry) ? OutcomeRank.retried : OutcomeRank.failure;
    }
  }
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
): [label: { itemAttempt: number }, Buffer, Buffer] {
  const key = attemptBlobKey(attempt, part);
  const [head, ...sections] = decodeBlob(blob, `The blob ${key}`) as [Buffer, Buffer, Buffer];
  const label = JSON.parse(head.toString());
  if (label.key !== key) throw new DamagedData(`The blob ${key} holds the data of another`);
  return [label, ...sections];
}
