import { type Blobs, type Records, readRow } from '../../backends/ports.js';
import { isDetached, leaseKey, type Registration, transitExpiry } from '../../protocol/actors.js';
import { openBlob } from '../../protocol/blob.js';
import { isCount, type Row, readBody, writeBody } from '../../protocol/rows.js';
import type { UsageReport } from '../../protocol/usage.js';
import { fetchPayload, type PayloadRef } from './payload.js';

// The life of a lease row:
//
//   (absent) ── claim ──▶ awake ◀── claim ── asleep
//                          │ ├── release ──────▶ │
//       beat, commit, take over ╯ ╰──▶ dead ◀────╯
//
// Each write gives the row a new owner, on condition that it still has the last. So one that rests on an older
// reading can never undo a commit, and a holder that was replaced can write nothing.

/** What one commit has for each caller: a packet of messages. */
export type Receipt = { caller: string; parcel: PayloadRef }[];

/** The body of a lease row. This is part of the stored format. */
export interface Lease {
  /** Counts the writes. */
  version: number;
  /** The present or last time that it was awake: its id, who woke it, how many packets of mail it has written, and its bill. */
  stay?: { id: string; driver?: string; mail: number; bill?: UsageReport };
  /** How many packets of calls have been read, and the serial of the first call in them that has not finished. */
  read: number;
  floor?: number;
  /** All that have not finished, as JSON ranges of serials. */
  open?: PayloadRef;
  /** The instance's state, as one entry. Absent until the constructor has run. */
  state?: PayloadRef;
  /** Counts the commits that had a receipt. The earlier receipts that somebody may need are rows of their own. */
  commits: number;
  receipt?: Receipt;
  /** `crashes` are the restarts that count against `maxRestarts`. */
  restarts: number;
  crashes: number;
  /** How many holders in a row have vanished with calls to run. */
  losses: number;
  /** After several losses, the calls that may be running, which are to blame for the next. */
  running?: number[];
  /** For each unfinished call that crashes have interrupted, how often. */
  charges?: [serial: number, count: number][];
  /** Why the last activation could not do its work. */
  problem?: string;
  /** Why it is dead, to follow a colon, and the entry of what was thrown, in base64. */
  reason?: string;
  cause?: string;
}

export type Status = 'awake' | 'asleep' | 'dead';

/** A reading of the row. Without `owner` it is absent. */
export interface LeaseView {
  status: Status;
  owner: string | undefined;
  lease: Lease;
}

export const UNWRITTEN: LeaseView = {
  status: 'asleep',
  owner: undefined,
  lease: { version: 0, read: 0, commits: 0, restarts: 0, crashes: 0, losses: 0 },
};

export function viewOf(row: Row | undefined): LeaseView {
  if (row === undefined) return UNWRITTEN;
  const isWhole = ({ version, read, commits }: Partial<Lease>): boolean => [version, read, commits].every(isCount);
  const lease = readBody<Lease>(row, `The record ${row.partition}/${row.sort}`, isWhole);
  return { status: row.state as Status, owner: row.owner, lease };
}

export async function readLease(records: Records, actor: Registration, index: number): Promise<LeaseView> {
  return viewOf(await readRow(records, leaseKey(actor, index)));
}

export function leaseRow(actor: Registration, index: number, { status, owner, lease }: LeaseView, date: number): Row {
  const isKept = isDetached(actor) && (status !== 'dead' || lease.state !== undefined);
  const row = { ...leaseKey(actor, index), state: status, owner: owner as string, body: writeBody(lease) };
  return isKept ? row : { ...row, expiresAt: transitExpiry(date) };
}

/** The entry of the state that a lease leads to. */
export async function fetchState(blobs: Blobs, { state }: Lease): Promise<Buffer | undefined> {
  return state && openBlob(await fetchPayload(blobs, state), `The saved state ${state.key ?? 'in its record'}`)[0];
}
