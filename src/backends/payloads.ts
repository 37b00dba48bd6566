// Stores blobs that travel inline when they are small: inputs, results, packets, and an actor's state.

import { type AttemptAddress, attemptBlobKey } from '../protocol/addresses.js';
import { type BatchInput, encodeIndex, encodeResults, type WillRetry } from '../protocol/batch-blobs.js';
import { joined, lengthOf, type PayloadRef, type Pieces } from '../protocol/blob.js';
import type { Calling } from '../protocol/events.js';
import type { Completion } from '../protocol/records.js';
import type { Blobs } from './ports.js';

/** A larger index goes to a blob of its own, so that a record stays within one of DynamoDB's write units. */
const INLINE_INDEX_BYTES = 448;

/** Stores a blob under `key`, unless it is small enough to travel inline. */
export async function storePayload(
  blobs: Blobs,
  blob: Buffer | Pieces,
  key: string,
  inlineBytes: number,
): Promise<PayloadRef> {
  if ((Buffer.isBuffer(blob) ? blob.length : lengthOf(blob)) <= inlineBytes)
    return { bytes: joined(blob).toString('base64') };
  await blobs.put(key, blob);
  return { key };
}

export async function fetchPayload(blobs: Blobs, payload: PayloadRef): Promise<Buffer | undefined> {
  return payload.key === undefined ? Buffer.from(payload.bytes, 'base64') : blobs.get(payload.key);
}

/** A completion record holds only the inline bytes of its payloads, because their keys follow from its attempt. */
export function payloadOf(completion: Completion, attempt: AttemptAddress, part: 'results' | 'index'): PayloadRef {
  const bytes = completion[part];
  return bytes === undefined ? { key: attemptBlobKey(attempt, part) } : { bytes };
}

export interface FinishedItems {
  /** The whole batch. */
  input: BatchInput;
  calling: Calling;
  positions: Uint32Array;
  outcomes: readonly Buffer[];
  itemAttempt: number;
  willRetry: WillRetry;
}

/**
 * Stores an attempt's outcomes, with their index if it has a checkpoint. Resolves to those fields of its completion
 * record.
 */
export async function storeResults(
  blobs: Blobs,
  attempt: AttemptAddress,
  { input, calling, positions, outcomes, itemAttempt, willRetry }: FinishedItems,
  inlineBytes = 0,
): Promise<Omit<Completion, 'busyMs'>> {
  const isCheckpointed = attempt.execution.generation !== undefined;
  const kept = isCheckpointed ? { ...input, isIndexed: calling === 'indexed' || undefined } : undefined;
  const blob = encodeResults(attempt, itemAttempt, positions, outcomes, kept);
  const indexBlob = kept && encodeIndex(attempt, kept.keys, positions, outcomes, willRetry);
  const [results, index] = await Promise.all([
    storePayload(blobs, blob, attemptBlobKey(attempt, 'results'), inlineBytes),
    indexBlob && storePayload(blobs, indexBlob, attemptBlobKey(attempt, 'index'), INLINE_INDEX_BYTES),
  ]);
  const first = kept?.indices[0];
  return { outcomes: positions.length, bytes: lengthOf(blob), first, results: results.bytes, index: index?.bytes };
}
