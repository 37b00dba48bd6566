// How actors are addressed, and where their rows and blobs are. The keys are part of the stored format.

import { quote } from '../common/errors.js';
import type { ActorSettings, CallOptions } from '../options/actor-options.js';
import { type RowKey, SCRATCH_PREFIX, sha256 } from './addresses.js';
import type { Logs } from './printed.js';
import type { Row } from './rows.js';

export const ACTORS_PARTITION = 'actors';

/** What is fixed when an actor is created, apart from its code and its arguments. */
export interface Registration {
  id: string;
  name?: string;
  className: string;
  replicas: number;
  /** The driver, or else the parent actor, that this actor ends with. A named actor has neither. */
  driver?: string;
  parent?: string;
  memoryMb?: number;
  resources?: Readonly<Record<string, number>>;
  /** The actor's own `logs` and `events`, if it was given them. */
  logs?: Logs;
  events?: boolean;
  createdAt: number;
}

/** One replica of an actor. */
export interface ReplicaId {
  actor: Registration;
  index: number;
}

/** Whether the actor outlives drivers. Such an actor has its own copy of its code, and schedules its own tasks. */
export function isDetached({ driver }: Pick<Registration, 'driver'>): boolean {
  return driver === undefined;
}

/** A name is hashed as a checkpoint's is. */
export function registrationKey({ id, name }: { id?: string; name?: string }): RowKey {
  const sort = name === undefined ? `id-${id}` : `name-${sha256(Buffer.from(name, 'utf16le'))}`;
  return { partition: ACTORS_PARTITION, sort };
}

export function leaseKey({ id }: Registration, index: number): RowKey {
  return { partition: `actor#${id}#${index}`, sort: 'lease' };
}

export function isActorPartition(partition: string): boolean {
  return partition === ACTORS_PARTITION || partition.startsWith('actor#');
}

/** A row of this actor's, marked if it need not outlast the actor's driver. */
export function actorRow(actor: Registration, row: Row): Row {
  return isDetached(actor) ? row : { ...row, endsWithDriver: true };
}

export function callsKey(actor: Registration, index: number, packet: number): RowKey {
  return { ...leaseKey(actor, index), sort: `calls-${packet}` };
}

export function replyBatchKey(actor: Registration, index: number, commit: number): RowKey {
  return { ...leaseKey(actor, index), sort: `receipt-${commit}` };
}

/** Starts the key of each blob that lasts as long as the actor. */
export function homePrefix(actor: Registration): string {
  return isDetached(actor) ? `actors/${actor.id}.` : transitPrefix(actor);
}

/** Starts the key of each blob of calls or results. */
export function transitPrefix({ id }: Registration): string {
  return `${SCRATCH_PREFIX}${id}.`;
}

/** Rows of calls and results, and all those of an actor that ends with its driver, last as long as scratch does. */
export function transitExpiry(date: number): number {
  return Math.ceil(date / 1000) + 7 * 24 * 60 * 60;
}

/** Names an actor in messages, after the word "the". */
export function describeActor({ name, className }: { name?: string; className?: string }): string {
  if (name !== undefined) return `actor ${quote(name)}`;
  return className ? `actor ${quote(className).slice(1, -1)}` : 'actor';
}

/** The whole content of a handle. Its JSON is part of the stored format, because an actor's state may hold handles. */
export interface ActorAddress {
  /** Absent if the handle stands for whichever actor has the name. */
  id?: string;
  name?: string;
  className: string;
  replicas: number;
  /** Given if the handle stands for one replica. */
  index?: number;
}

/** An actor, or one replica of it, as `listActors` describes it. */
export interface ActorInfo {
  /** What `context().actorId` gives inside it. */
  id: string;
  /** The name of its class. */
  class: string;
  /** What was given as the option `name`. */
  name: string | undefined;
  /** An actor that is asleep wakes at its next call. One that is dead never does. */
  state: 'awake' | 'asleep' | 'dead';
  /** How often it has been restarted after a crash. */
  restarts: number;
  /** Why it is dead. */
  reason: string | undefined;
}

export interface ActorCreation extends Pick<Registration, 'memoryMb' | 'resources' | 'logs' | 'events'> {
  kind: 'create';
  address: ActorAddress;
  settings: ActorSettings;
}

export interface MethodCall extends CallOptions {
  kind: 'call';
  address: ActorAddress;
  /** A call without a method only waits until the constructor has run. */
  method?: string;
}

export type AdminRequest =
  { kind: 'find'; name: string } | { kind: 'kill' | 'state'; address: Partial<ActorAddress> } | { kind: 'list' };

/** Names a method in messages. */
export function nameOfCall({ className }: { className: string }, method = 'constructor'): string {
  return `${quote(`${className || 'actor'}.${method}`).slice(1, -1)}()`;
}
