// The shape of every row, and of conditional writes.

import type { RowKey } from './addresses.js';
import { checkFormat, DamagedData, FORMAT_VERSION } from './blob.js';

/** A row of the records port. Conditions can test `state` and `owner`; `body` is opaque to the backend. */
export interface Row extends RowKey {
  state: string;
  owner: string;
  body: string;
  /** Seconds since the epoch after which the backend may drop the row. Without it the row is kept. */
  expiresAt?: number;
  /** Says that the row is of no use once its driver has ended, and so needs no sync. All writes of a key must agree on it. */
  endsWithDriver?: true;
}

/** Holds if the row is absent and `absent` allows that, or if it has one of `states` and, where given, `owner`. */
export interface Condition {
  absent: boolean;
  states: readonly string[];
  owner?: string;
}

export interface Write {
  row: Row;
  condition?: Condition;
}

// Longer than Lambda can hold an event (six hours), or a late duplicate would claim its batch afresh.
const TOMBSTONE_SECONDS = 24 * 60 * 60;

export function expiryFrom(date: number): number {
  return Math.ceil(date / 1000) + TOMBSTONE_SECONDS;
}

export function conditionHolds(condition: Condition | undefined, row: Row | undefined): boolean {
  if (condition === undefined) return true;
  if (row === undefined) return condition.absent;
  return condition.states.includes(row.state) && (condition.owner === undefined || condition.owner === row.owner);
}

export function writeBody(fields: object): string {
  return JSON.stringify({ format: FORMAT_VERSION, ...fields });
}

/** Reads a row's body, and holds it against `isValid`. `what` names the row in errors. */
export function readBody<Body>(row: Row, what: string, isValid: (body: Partial<Body>) => boolean): Body {
  let body: (Partial<Body> & { format?: unknown }) | null;
  try {
    body = JSON.parse(row.body);
  } catch {
    throw new DamagedData(`${what} is damaged`);
  }
  checkFormat(body?.format, what);
  if (body === null || !isValid(body)) throw new DamagedData(`${what} is damaged`);
  return body as Body;
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}
