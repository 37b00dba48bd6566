// The life of an attempt's row:
//
//   (absent) ── claim ──▶ running ── complete ──▶ done
//       │                  │   └─ cancel ─▶ cancelled ── complete ──▶ done
//       └───── revoke ─────┴───────────────────┴─────▶ revoked
//
// Every write accepts the state that it leaves, so one that succeeded but reported failure can be repeated.

import { type AttemptAddress, attemptRowKey, driverRowKey } from './addresses.js';
import { DamagedData } from './blob.js';
import { type Condition, expiryFrom, isCount, type Row, readBody, type Write, writeBody } from './rows.js';
import { fromStoredNames, toStoredNames } from './stored-names.js';
import type { UsageReport } from './usage.js';

/** What a running executor writes in each heartbeat. */
export interface HeartbeatBody {
  count: number;
  /** Items from this position on are handed back: the executor will not start them. */
  keptCount?: number;
  /** How many packets the executor has written to its channel. */
  packetCount?: number;
  usageReport?: UsageReport;
}

/** Why an executor could not run its batch at all. */
export interface Problem {
  /**
   * `damaged`: the code or the input did not read back. `load`: the code threw as it loaded. `backend`: storage failed.
   */
  kind: 'damaged' | 'load' | 'backend';
  message: string;
}

/** The completion record. Items of the batch that have no outcome were handed back. */
export interface Completion {
  /** How many outcomes the results blob has, without those that were sent ahead. With none there is no blob. */
  outcomes: number;
  /** The size of the results blob. */
  bytes: number;
  /** Under a checkpoint, the place in the input of the batch's first item. */
  first?: number;
  /** How long the runner worked on the items. */
  busyMs: number;
  /** How much of that its process spent computing, if its items were awaited. */
  cpuMs?: number;
  /** Under a grant, the time of all the items together, without their waits for the limits. */
  itemsMs?: number;
  /** The checkpoint's index blob in base64, where it is small enough to save a request. */
  index?: string;
  /** The results blob in base64, where no checkpoint keeps it and it is small enough to save a request. */
  results?: string;
  /** How many packets the executor wrote to its channel in all. */
  packetCount?: number;
  problem?: Problem;
  usageReport?: UsageReport;
}

export type AttemptRecord =
  | { state: 'running'; heartbeat: HeartbeatBody }
  | { state: 'done'; completion: Completion }
  | { state: 'cancelled' | 'revoked' };

type State = AttemptRecord['state'];

function write(attempt: AttemptAddress, state: State, body: object, date: number, condition?: Condition): Write {
  const row = {
    ...attemptRowKey(attempt),
    state,
    owner: '-',
    body: writeBody(toStoredNames(body)),
    expiresAt: expiryFrom(date),
  };
  return { row, condition };
}

/** A write that timed out may have succeeded, so finding our own token in the row is a win. */
export function claimWrite(attempt: AttemptAddress, token: string, date: number, usageReport?: UsageReport): Write {
  const { row } = write(attempt, 'running', { count: 0, usageReport } satisfies HeartbeatBody, date);
  return { row: { ...row, owner: token }, condition: { absent: true, states: ['running'], owner: token } };
}

// Only the executor that won the claim renews or completes the row, so these writes need to check only its state.
export function heartbeatWrite(attempt: AttemptAddress, body: HeartbeatBody, date: number): Write {
  return write(attempt, 'running', body, date, { absent: false, states: ['running'] });
}

export function completeWrite(attempt: AttemptAddress, completion: Completion, date: number): Write {
  const done = write(attempt, 'done', completion, date, { absent: false, states: ['running', 'cancelled', 'done'] });
  if (attempt.execution.generation !== undefined && completion.outcomes > 0) delete done.row.expiresAt;
  return done;
}

export function cancelWrite(attempt: AttemptAddress, date: number): Write {
  return write(attempt, 'cancelled', {}, date, { absent: false, states: ['running', 'cancelled'] });
}

/** Revokes an attempt unless it has been claimed. */
export function withdrawWrite(attempt: AttemptAddress, date: number): Write {
  return write(attempt, 'revoked', {}, date, { absent: true, states: ['revoked'] });
}

/** Revokes an attempt unless it has completed. */
export function revokeWrite(attempt: AttemptAddress, date: number): Write {
  return write(attempt, 'revoked', {}, date, { absent: true, states: ['running', 'cancelled', 'revoked'] });
}

/** Replaces whatever is recorded with a tombstone. */
export function tombstoneWrite(attempt: AttemptAddress, date: number): Write {
  return write(attempt, 'revoked', {}, date);
}

export function driverHeartbeatWrite(driver: string, count: number, date: number): Write {
  const body = writeBody({ count, date: Math.floor(date) });
  return { row: { ...driverRowKey(driver), state: 'running', owner: driver, body, expiresAt: expiryFrom(date) } };
}

export function readAttempt(row: Row): AttemptRecord {
  const what = `The record ${row.partition}/${row.sort}`;
  switch (row.state) {
    case 'running':
      return { state: 'running', heartbeat: fromStoredNames(readBody<HeartbeatBody>(row, what, isHeartbeat)) };
    case 'done':
      return { state: 'done', completion: fromStoredNames(readBody<Completion>(row, what, isCompletion)) };
    case 'cancelled':
    case 'revoked':
      return { state: row.state };
    default:
      // A newer format may have states of its own, and is refused by name rather than called damaged.
      readBody(row, what, () => true);
      throw new DamagedData(`${what} is damaged`);
  }
}

function isHeartbeat({ count }: Partial<HeartbeatBody>): boolean {
  return isCount(count);
}

function isCompletion({ outcomes, bytes, busyMs, index }: Partial<Completion>): boolean {
  const indexIsValid = index === undefined || typeof index === 'string';
  return isCount(outcomes) && isCount(bytes) && typeof busyMs === 'number' && indexIsValid;
}
