import { type AttemptAddress, attemptBlobKey } from '../protocol/addresses.js';
import { sealIndex, sealResults, type WillRetry } from '../protocol/batch-blobs.js';
import { joined, lengthOf } from '../protocol/blob.js';
import type { Completion } from '../protocol/records.js';
import type { Blobs } from './ports.js';

/** A larger index goes to a blob of its own, so that a record stays within one of DynamoDB's write units. */
const INLINE_INDEX_BYTES = 448;

export interface FinishedItems {
  /** The checkpoint keys of the whole batch. */
  keys: Buffer;
  positions: readonly number[];
  outcomes: readonly Buffer[];
  itemAttempt: number;
  willRetry: WillRetry;
}

/** Stores outcomes under an attempt, and gives what its completion record says of them. Up to `inlineBytes` stay in that. */
export async function storeResults(
  blobs: Blobs,
  attempt: AttemptAddress,
  { keys, positions, outcomes, itemAttempt, willRetry }: FinishedItems,
  inlineBytes = 0,
): Promise<Omit<Completion, 'busyMs'>> {
  const results = sealResults(attempt, itemAttempt, positions, outcomes);
  const counts = { outcomes: positions.length, bytes: lengthOf(results) };
  if (counts.bytes <= inlineBytes) return { ...counts, results: joined(results).toString('base64') };
  const isKept = attempt.run.generation !== undefined;
  const index = isKept ? sealIndex(attempt, keys, positions, outcomes, willRetry) : undefined;
  const isInline = index === undefined || index.length <= INLINE_INDEX_BYTES;
  await Promise.all([
    blobs.put(attemptBlobKey(attempt, 'results'), results),
    isInline || blobs.put(attemptBlobKey(attempt, 'index'), index),
  ]);
  return { ...counts, index: isInline ? index?.toString('base64') : undefined };
}
