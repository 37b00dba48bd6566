// An actor's lease row, which holds or points to its state, its open calls and the replies of its last commit.

import { fetchPayload } from '../../backends/payloads.js';
import { type Blobs, type Records, readRow, readRows, type Storage, type TimedStorage } from '../../backends/ports.js';
import { countFrom } from '../../common/collections.js';
import { ActorDiedError } from '../../common/errors.js';
import {
  actorRow,
  describeActor,
  isDetached,
  leaseKey,
  type Registration,
  type ReplicaId,
  replyBatchKey,
  transitExpiry,
} from '../../protocol/actors.js';
import { rowId } from '../../protocol/addresses.js';
import { decodeBlob, type PayloadRef } from '../../protocol/blob.js';
import { isCount, type Row, readBody, writeBody } from '../../protocol/rows.js';
import { fromStoredNames, toStoredNames } from '../../protocol/stored-names.js';
import type { UsageReport } from '../../protocol/usage.js';
import { readEntry } from '../../protocol/values/entries.js';

// The life of a lease row:
//
//   (absent) ── claim ──▶ awake ◀── claim ── asleep
//                            ├─── release ─────▶ │
//                            ╰──────▶ dead ◀─────╯
//
// A heartbeat, a commit and a takeover each lead from awake to awake.
//
// Each write gives the row a new owner, on condition that it still has the last. So one that rests on an older
// reading can never undo a commit, and a holder that was replaced can write nothing.

/** The replies of one commit: a packet of messages for each caller. */
export type ReplyBatch = { caller: string; payload: PayloadRef }[];

/** The body of a lease row. This is part of the stored format. */
export interface Lease {
  /** Counts the writes. */
  version: number;
  /**
   * The present or last activation: its id, the driver that woke it, how many packets it has sent to that driver, and
   * its usage.
   */
  activation?: { id: string; driver?: string; packetCount: number; usageReport?: UsageReport };
  /** How many packets of calls have been read, and the serial of the first call in them that has not finished. */
  read: number;
  floor?: number;
  /** All the calls that have not finished, as JSON ranges of serials. */
  open?: PayloadRef;
  /** The instance's state, as one entry. Absent until the constructor has run. */
  state?: PayloadRef;
  /** Counts the commits that had replies. Earlier replies that a caller may still need are in rows of their own. */
  commits: number;
  replies?: ReplyBatch;
  /** `crashes` are the restarts that count against `maxRestarts`. */
  restarts: number;
  crashes: number;
  /** How many holders in a row have vanished with calls to run. */
  losses: number;
  /** After several losses, the calls that may be running, which are to blame for the next. */
  running?: number[];
  /** For each unfinished call that crashes have interrupted, how often. */
  crashCounts?: [serial: number, count: number][];
  /** Why the last activation could not do its work. */
  problem?: string;
  /** Why the actor is dead, in words that follow a colon, and the entry of what was thrown, in base64. */
  reason?: string;
  cause?: string;
}

export type LeaseStatus = 'awake' | 'asleep' | 'dead';

/** The row as it was read. Without `owner`, the row is absent. */
export interface LeaseView {
  status: LeaseStatus;
  owner: string | undefined;
  lease: Lease;
}

export const ABSENT_LEASE: LeaseView = {
  status: 'asleep',
  owner: undefined,
  lease: { version: 0, read: 0, commits: 0, restarts: 0, crashes: 0, losses: 0 },
};

export function leaseViewOf(row: Row | undefined): LeaseView {
  if (row === undefined) return ABSENT_LEASE;
  const isWhole = ({ version, read, commits }: Partial<Lease>): boolean => [version, read, commits].every(isCount);
  const lease = fromStoredNames(readBody<Lease>(row, `The record ${rowId(row)}`, isWhole));
  return { status: row.state as LeaseStatus, owner: row.owner, lease };
}

export async function readLease(records: Records, actor: Registration, index: number): Promise<LeaseView> {
  return leaseViewOf(await readRow(records, leaseKey(actor, index)));
}

export function leaseRow(actor: Registration, index: number, { status, owner, lease }: LeaseView, date: number): Row {
  const neverExpires = isDetached(actor) && (status !== 'dead' || lease.state !== undefined);
  const row = {
    ...leaseKey(actor, index),
    state: status,
    owner: owner as string,
    body: writeBody(toStoredNames(lease)),
  };
  return neverExpires ? row : actorRow(actor, { ...row, expiresAt: transitExpiry(date) });
}

/** The entry of the state that a lease leads to. */
export async function fetchState(blobs: Blobs, { state }: Lease): Promise<Buffer | undefined> {
  return state && decodeBlob(await fetchPayload(blobs, state), `The saved state ${state.key ?? 'in its record'}`)[0];
}

/** What every call of a dead actor rejects with. */
export function deathError(
  actor: Parameters<typeof describeActor>[0],
  { reason, cause }: Pick<Lease, 'reason' | 'cause'>,
): Error {
  const details = cause === undefined ? {} : { cause: readEntry(Buffer.from(cause, 'base64'), 0) };
  return new ActorDiedError(`The ${describeActor(actor)} is dead: ${reason?.replace(/\.$/, '')}.`, details);
}

/**
 * Copies the replies of a lease's last commit to a row of their own, before the next commit replaces them. It is safe
 * to repeat.
 */
export async function archiveReplies(
  { records, clock }: TimedStorage,
  { actor, index }: ReplicaId,
  lease: Lease,
): Promise<void> {
  const body = writeBody(toStoredNames({ replies: lease.replies }));
  const fields = { state: 'receipt', owner: '-', body, expiresAt: transitExpiry(clock.date()) };
  await records.put({ row: actorRow(actor, { ...replyBatchKey(actor, index, lease.commits), ...fields }) });
}

/** The packets for one caller in all the commits after the first `seen`, in order. */
export async function readReplies(
  { records }: Storage,
  { actor, index }: ReplicaId,
  { commits, replies = [] }: Lease,
  seen: number,
  caller: string,
): Promise<PayloadRef[]> {
  const keys = countFrom(seen + 1, commits - seen - 1).map((commit) => replyBatchKey(actor, index, commit));
  const archived = (await readRows(records, keys)).flatMap((row) => {
    if (row === undefined) return [];
    const isWhole = (body: Partial<Lease>): boolean => Array.isArray(fromStoredNames(body).replies);
    const stored = fromStoredNames(readBody<Required<Lease>>(row, `The record ${rowId(row)}`, isWhole)).replies;
    if (stored.every((reply) => reply.caller === caller)) records.forget?.([row]);
    return stored;
  });
  return [...archived, ...replies].filter((reply) => reply.caller === caller).map(({ payload }) => payload);
}
