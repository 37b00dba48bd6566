import type { MapStats } from '../map/options.js';
import type { Warning } from '../protocol/warnings.js';
import type { SchedulingOptions } from './scheduling-options.js';

// What a worker says to the root driver, which does all scheduling. `id` names an object, a function or a map.
// `holds` are the ids of the refs inside the message's values.

export type Notification =
  /** Its value is the blob of a function that later messages name. */
  | { kind: 'code'; id: string; name: string; holds: string[] }
  | { kind: 'submit'; id: string; code: string; scheduling: SchedulingOptions; needs: string[]; holds: string[] }
  | { kind: 'put'; id: string; holds: string[] }
  /** The worker has no more use for an object that it made, and has given its ref to nobody. */
  | { kind: 'release'; id: string }
  /** The item's result, which follows, has these refs. */
  | { kind: 'holds'; holds: string[] }
  | { kind: 'generator' }
  | { kind: 'yield'; holds: string[] }
  | { kind: 'leave-stream'; id: string }
  | { kind: 'map'; id: string; code: string; scheduling: SchedulingOptions }
  /** Its value is a list of a map's next items. */
  | { kind: 'items'; id: string; holds: string[] }
  | { kind: 'end-of-items'; id: string }
  | { kind: 'leave-map'; id: string }
  /** One call of an actor has ended. Unless it succeeded, what it started is cancelled. */
  | { kind: 'settled'; hasSucceeded: boolean }
  /** For the session's actor service. With `id` it starts work, which has that ref. */
  | {
      kind: 'annex';
      request: unknown;
      id?: string;
      code?: string;
      scheduling?: SchedulingOptions;
      needs: string[];
      holds: string[];
    }
  | ({ kind: 'warning' } & Warning)
  | { kind: 'forget'; ask: string };

/** Each question, with the head of its reply. Any reply may instead be a {@link Failed}. */
export interface Requests {
  /** The reply's values are the objects'. */
  get: [{ ids: string[]; timeoutMs?: number }, object];
  wait: [{ ids: string[]; count: number; timeoutMs?: number }, { ready: number[] }];
  cancel: [{ id: string; isRecursive: boolean }, object];
  watch: [{ id: string }, object];
  /** The reply has a stream's next values, and none at its end. */
  read: [{ id: string }, object];
  /** A generator has yielded all that it was allowed to. */
  room: [object, { allowed: number }];
  /** For the session's actor service. The reply's value is its answer. */
  administer: [{ request: unknown }, object];
  /** The reply's values are a map's next outcomes. `indices` count the items that were sent. */
  outcomes: [{ id: string }, { indices: number[]; attempts: number[]; stats: MapStats }];
}

export type Request = { [Kind in keyof Requests]: { kind: Kind; ask: string } & Requests[Kind][0] }[keyof Requests];

/** Its value is the error. */
export interface Failed {
  hasFailed: true;
}

/** What a generator may yield before it first asks for room, and the most bytes between two such questions. */
export const FIRST_ALLOWANCE = 16;
export const ALLOWANCE_BYTES = 8 * 2 ** 20;
