import { type RowKey, SCRATCH_PREFIX, sha256 } from './addresses.js';
import { quote } from './errors.js';
import type { Logs } from './printed.js';

// Where an actor's rows and blobs are. This is part of the stored format.

export const ACTORS_PARTITION = 'actors';

/** What is fixed when an actor is created, apart from its code and its arguments. */
export interface Registration {
  id: string;
  name?: string;
  className: string;
  replicas: number;
  /** What it ends with: a driver, or the actor that created it. A named actor has neither. */
  driver?: string;
  parent?: string;
  memoryMb?: number;
  resources?: Readonly<Record<string, number>>;
  /** Its own options, where it was given them. */
  logs?: Logs;
  events?: boolean;
  createdAt: number;
}

/** Whether it outlives drivers. Such an actor has its own copy of its code, and schedules its own tasks. */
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

export function callsKey(actor: Registration, index: number, packet: number): RowKey {
  return { ...leaseKey(actor, index), sort: `calls-${packet}` };
}

export function receiptKey(actor: Registration, index: number, commit: number): RowKey {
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

/** How messages call it, after "the". */
export function describeActor({ name, className }: { name?: string; className?: string }): string {
  if (name !== undefined) return `actor ${quote(name)}`;
  return className ? `actor ${quote(className).slice(1, -1)}` : 'actor';
}
