import { type AttemptAddress, attemptRowKey, driverRowKey } from './addresses.js';
import { type Condition, expiryFrom, isCount, type Row, readBody, type Write, writeBody } from './rows.js';
import type { UsageReport } from './usage.js';
import { DamagedData } from './version.js';

// The life of an attempt's row:
//
//   (absent) ── claim ──▶ running ── complete ──▶ done
//       │                  │   └─ cancel ─▶ cancelled ── complete ──▶ done
//       └───── revoke ─────┴───────────────────┴─────▶ revoked
//
// Every write accepts the state that it leaves, so one that succeeded but reported failure can be repeated.

/** What a running executor says of itself. */
export interface Beat {
  count: number;
  /** Items from this position on are handed back: the executor will not start them. */
  keeps?: number;
  /** Every item that it keeps has started. */
  allStarted?: boolean;
  /** How many packets of mail it has written. */
  mail?: number;
  bill?: UsageReport;
}

/** Why an executor could not run its batch at all. */
export interface Problem {
  /** `damaged`: code or input did not read back. `load`: the code threw as it loaded. `backend`: storage failed. */
  kind: 'damaged' | 'load' | 'backend';
  message: string;
}

/** The completion record. Items of the batch that have no outcome were handed back. */
export interface Completion {
  /** Outcomes in the results blob, which leaves out those sent ahead as mail. With none there is no blob. */
  outcomes: number;
  /** The size of the results blob. */
  bytes: number;
  /** How long the runner worked on the items. */
  busyMs: number;
  /** The checkpoint's index blob in base64, where it is small enough to save a request. */
  index?: string;
  /** A task batch's results blob in base64, likewise. */
  results?: string;
  /** How many packets of mail it wrote in all. */
  mail?: number;
  problem?: Problem;
  bill?: UsageReport;
}

export type AttemptRecord =
  { state: 'running'; beat: Beat } | { state: 'done'; completion: Completion } | { state: 'cancelled' | 'revoked' };

type State = AttemptRecord['state'];

function write(attempt: AttemptAddress, state: State, body: object, date: number, condition?: Condition): Write {
  const row = { ...attemptRowKey(attempt), state, owner: '-', body: writeBody(body), expiresAt: expiryFrom(date) };
  return { row, condition };
}

/** A write that timed out may have succeeded, so finding our own token in the row is a win. */
export function claim(attempt: AttemptAddress, token: string, date: number, bill?: UsageReport): Write {
  const { row } = write(attempt, 'running', { count: 0, bill } satisfies Beat, date);
  return { row: { ...row, owner: token }, condition: { absent: true, states: ['running'], owner: token } };
}

// Only the executor that won the claim beats or completes, so from here on the state alone is the fence.
export function beat(attempt: AttemptAddress, body: Beat, date: number): Write {
  return write(attempt, 'running', body, date, { absent: false, states: ['running'] });
}

export function complete(attempt: AttemptAddress, completion: Completion, date: number): Write {
  const done = write(attempt, 'done', completion, date, { absent: false, states: ['running', 'cancelled', 'done'] });
  if (attempt.run.generation !== undefined && completion.outcomes > 0) delete done.row.expiresAt;
  return done;
}

export function cancel(attempt: AttemptAddress, date: number): Write {
  return write(attempt, 'cancelled', {}, date, { absent: false, states: ['running', 'cancelled'] });
}

/** Revokes an attempt unless it has been claimed. */
export function withdraw(attempt: AttemptAddress, date: number): Write {
  return write(attempt, 'revoked', {}, date, { absent: true, states: ['revoked'] });
}

/** Revokes an attempt unless it has completed. */
export function revoke(attempt: AttemptAddress, date: number): Write {
  return write(attempt, 'revoked', {}, date, { absent: true, states: ['running', 'cancelled', 'revoked'] });
}

/** Replaces whatever is recorded with a tombstone. */
export function tombstone(attempt: AttemptAddress, date: number): Write {
  return write(attempt, 'revoked', {}, date);
}

export function driverBeat(driver: string, count: number, date: number): Write {
  const body = writeBody({ count, date: Math.floor(date) });
  return { row: { ...driverRowKey(driver), state: 'running', owner: driver, body, expiresAt: expiryFrom(date) } };
}

export function readAttempt(row: Row): AttemptRecord {
  const what = `The record ${row.partition}/${row.sort}`;
  switch (row.state) {
    case 'running':
      return { state: 'running', beat: readBody<Beat>(row, what, (body) => isCount(body.count)) };
    case 'done':
      return { state: 'done', completion: readBody<Completion>(row, what, isCompletion) };
    case 'cancelled':
    case 'revoked':
      return { state: row.state };
    default:
      // A newer format may have states of its own, and is refused by name rather than called damaged.
      readBody(row, what, () => true);
      throw new DamagedData(`${what} is damaged`);
  }
}

function isCompletion({ outcomes, bytes, busyMs, index }: Partial<Completion>): boolean {
  const indexIsValid = index === undefined || typeof index === 'string';
  return isCount(outcomes) && isCount(bytes) && typeof busyMs === 'number' && indexIsValid;
}
