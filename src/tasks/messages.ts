// What a worker sends to the driver, which does all the scheduling, and how values and arguments are encoded for that.

import type { Warning } from '../common/warnings.js';
import type { Demand } from '../options/limits.js';
import type { SchedulingOptions } from '../options/map-options.js';
import type { MapStats } from '../options/stats.js';
import type { ActorCreation, AdminRequest, MethodCall } from '../protocol/actors.js';
import { EntryWriter } from '../protocol/values/entry-writer.js';
import { serializationError, UnserializableError } from '../protocol/values/unserializable.js';
import { midSentence } from '../shipping/names.js';
import { type Packed, type PackedCall, type RefTarget, refTargetOf } from './session.js';

// In a message, `id` names an object, a function or a map, and `holds` are the ids of the refs inside the message's
// values.

export type WorkerNotification =
  /** Its value is the blob of a function that later messages name. */
  | { kind: 'code'; id: string; name: string; holds: string[] }
  | {
      kind: 'submit';
      id: string;
      code: string;
      scheduling: SchedulingOptions;
      demand?: Demand;
      needs: string[];
      holds: string[];
    }
  | { kind: 'put'; id: string; holds: string[] }
  /** The worker has no more use for an object that it made, and has given its ref to nobody. */
  | { kind: 'release'; id: string }
  /** The item's result, which follows, has these refs. */
  | { kind: 'holds'; holds: string[] }
  | { kind: 'generator' }
  | { kind: 'yield'; holds: string[] }
  /** Its value is a list of what the generator of a map's item has yielded, from this count on. */
  | { kind: 'yielded'; from: number; holds: string[] }
  | { kind: 'leave-stream'; id: string }
  | { kind: 'map'; id: string; code: string; scheduling: SchedulingOptions }
  /** Its value is a list of a map's next items. */
  | { kind: 'items'; id: string; holds: string[] }
  | { kind: 'end-of-items'; id: string }
  | { kind: 'leave-map'; id: string }
  /** One call of an actor has ended. Unless it succeeded, what it started is cancelled. */
  | { kind: 'settled'; hasSucceeded: boolean }
  | {
      kind: 'create-actor';
      creation: ActorCreation;
      code: string;
      scheduling: SchedulingOptions;
      needs: string[];
      holds: string[];
    }
  | { kind: 'call-actor'; id: string; call: MethodCall; needs: string[]; holds: string[] }
  | ({ kind: 'warning' } & Warning)
  | { kind: 'forget'; requestId: string };

/** Each request, with the head of its reply. Any reply may instead be a {@link FailedReply}. */
export interface WorkerRequests {
  /** The reply's values are the objects'. */
  get: [{ ids: string[]; timeoutMs?: number }, object];
  wait: [{ ids: string[]; count: number; timeoutMs?: number }, { ready: number[] }];
  cancel: [{ id: string; isRecursive: boolean }, object];
  watch: [{ id: string }, object];
  /** The reply has a stream's next values, and none at its end. */
  read: [{ id: string }, object];
  /** A generator has yielded all that it was allowed to. */
  room: [object, { allowed: number }];
  /** The generator of a map's item waits for the answer of `onYield`. */
  check: [object, { stops: boolean }];
  /** Finds, lists or kills actors, or reads one's state. The reply's value is the answer. */
  administer: [{ request: AdminRequest }, object];
  /** The reply's values are a map's next outcomes. `indices` count the items that were sent. */
  outcomes: [{ id: string }, { indices: number[]; attempts: number[]; stats: MapStats }];
}

export type WorkerRequest = {
  [Kind in keyof WorkerRequests]: { kind: Kind; requestId: string } & WorkerRequests[Kind][0];
}[keyof WorkerRequests];

/** The value of this reply is the error. */
export interface FailedReply {
  hasFailed: true;
}

/**
 * How many values a generator may yield before it first asks for room, and the most bytes between two such requests.
 */
export const FIRST_ALLOWANCE = 16;
export const ALLOWANCE_BYTES = 8 * 2 ** 20;

const NONE: readonly RefTarget[] = [];

/** Encodes a value as it is now. `subject` names it if it cannot travel. */
export function pack(value: unknown, subject: string): Packed {
  let holds = NONE;
  const writer = new EntryWriter((handles) => {
    holds = handles as RefTarget[];
  });
  try {
    writer.value(value);
  } catch (error) {
    throw error instanceof UnserializableError ? serializationError(subject, error.message) : error;
  }
  return { entry: writer.take(), holds };
}

/** Encodes arguments as one array, so that what they share stays shared, and ends it with the places of the refs. */
export function packCall(args: readonly unknown[], name: string): PackedCall {
  const places: number[] = [];
  const needs: RefTarget[] = [];
  const plain = args.map((arg, at) => {
    const target = refTargetOf(arg);
    if (target === undefined) return arg;
    places.push(at);
    needs.push(target);
    return null;
  });
  try {
    const { entry, holds } = pack([...plain, places], 'arguments');
    return { entry, holds, needs };
  } catch (error) {
    for (const [at, arg] of plain.entries()) pack(arg, `argument ${at + 1} of ${midSentence(name)}`);
    throw error;
  }
}

/** The arguments, from the array that {@link packCall} encoded and the values of its refs. */
export function unpackCall([packed, ...values]: readonly unknown[]): unknown[] {
  const args = packed as unknown[];
  for (const [nth, at] of (args.pop() as number[]).entries()) args[at] = values[nth];
  return args;
}
