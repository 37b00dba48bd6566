// The events that a driver sends to an executor.

import type { Variables } from '../common/environment.js';
import type { WaitRange } from '../common/polling-loop.js';
import type { RunnerOptions } from '../options/map-options.js';
import type { Registration } from './actors.js';
import type { AttemptAddress, RowKey } from './addresses.js';
import type { PayloadRef } from './blob.js';
import type { JobEvent } from './jobs.js';
import type { ExecutorSize } from './memory.js';
import type { Logs } from './printed.js';
import type { HeedsStatus } from './refusals.js';

/** The one synchronous call: it turns a stack's name into all that a driver needs. */
export interface HelloEvent {
  kind: 'hello';
}

/** What a function cannot find out about its own stack, and is told when it is deployed. */
export interface Deployment {
  /** The first is the default. */
  executors: { name: string; memoryMb: number }[];
  timeoutMs: number;
  reservedConcurrency?: number;
  diskMb?: number;
  isInVpc?: boolean;
  layerCount?: number;
  /** For each variable that workers read from AWS, its name in Parameter Store. */
  secrets?: Record<string, string>;
}

export interface HelloReply extends Deployment {
  protocol: number;
  bucket: string;
  table: string;
  nodeVersion: string;
  architecture: string;
  platform: string;
  /** The time by Lambda's clock. */
  date?: number;
}

/** What a runner process is started with. Runners are kept warm per distinct value. */
export interface Program {
  /** The hashes of its archives: the bundle, then any included files and external packages. */
  archives: string[];
  /** The driver's folder that paths in the archives are relative to. */
  root: string;
  /** The driver's working folder, relative to `root`. */
  cwd: string;
  env: Variables;
  /** The script's path and arguments, if the code reads them. */
  argv?: string[];
  /** The import conditions that the script runs under. */
  conditions?: string[];
  /** The names of the script's variables that a stack is not sent. */
  withheld?: string[];
  /** On the driver's own machine: where its working folder really is, and which folder that is. */
  workingFolder?: { path: string; id: string };
  /** The id of a function that its driver runs in process. Without archives it can run nowhere else. */
  inProcess?: string;
  /** Keeps its runners to itself, and each one's function from one run to the next, as a pool needs. */
  poolId?: string;
}

/**
 * How a function is called: with an item, with an item and its index, with an item's elements as its arguments, or as a
 * task.
 */
export type Calling = 'item' | 'indexed' | 'spread' | 'task';

/** What every event has that asks an executor to work. */
export interface InvocationEvent {
  protocol: number;
  /** Names the invocation, and gives the keys of its channel and of the large values that it stores. */
  attempt: AttemptAddress;
  logs: Logs;
  heartbeatMs: number;
  /** The least time between two packets of messages, and the shortest and longest wait between polls for them. */
  messageMs: { spacing: number; poll: WaitRange };
}

/** Asks an executor to claim an attempt and run its batch. */
export interface BatchEvent extends InvocationEvent {
  kind: 'batch';
  /** Without a checkpoint, the batch stops when the heartbeats of this driver do. */
  driver: string;
  /** The lease of a job that has a budget. The batch stops when nobody renews that any more. */
  lease?: RowKey;
  program: Program;
  /** The hash of the blob of the values that the function captured, if it captured any, and where that blob is. */
  captured?: string;
  capturedPayload?: PayloadRef;
  /** Absent if the executor is inside the driver, and is handed the items themselves. */
  input?: PayloadRef;
  options: RunnerOptions;
  calling: Calling;
  itemConcurrency: number;
  /** A runner is replaced once it has run this many items. */
  itemsPerRunner?: number;
  /** The executor starts no further item after running this long. */
  handBackAfterMs?: number;
  /** The executor starts no further item once the results are this large. */
  handBackAfterBytes: number;
  /** Once an item has taken this long, and far longer than those before it, their outcomes are sent ahead. */
  sendAheadAfterMs?: number;
  /** Whether the driver may tell the executor to pause, and whether a status of 429 or 503 asks for a pause. */
  mayPause?: boolean;
  heedsStatus?: HeedsStatus;
  /** Absent on the driver's own machine. */
  size?: ExecutorSize;
  /** Which attempt this is for the batch's items, from one. */
  itemAttempt: number;
  /** Whether the driver will try again after a throw, a timeout and a crash. */
  willRetry: { failure: boolean; timeout: boolean; crash: boolean };
}

/** Asks an executor to take an actor's lease, and to run its calls until it is idle or time is short. */
export interface ActorEvent extends InvocationEvent {
  kind: 'actor';
  actor: Registration;
  /** The index of the replica. */
  index: number;
  /** The owner of the lease row when the event was sent, if it had one. Once that has changed, the event is ignored. */
  from?: string;
  /** The driver that has woken the actor. It is absent if the actor woke itself. */
  driver?: string;
  /** The limits of the driver inside an actor that schedules its own tasks. */
  limits: { concurrency: number; resources: Readonly<Record<string, number>>; workers?: number };
}

export type WorkEvent = BatchEvent | ActorEvent;

/** Lambda may hold an event for hours. An executor drops one that it gets after `expiresAt`, by Lambda's clock. */
export type ExecutorEvent = HelloEvent | ((WorkEvent | JobEvent) & { expiresAt?: number });

/** How long an event stays valid. A driver has given up on it by then, and has sent another. */
const EVENT_LIFE_MS = 60_000;

/** Nobody may be there to send again the event of a job, or that with which an actor wakes itself. Those never expire. */
export function eventLifeMs(event: WorkEvent | JobEvent): number | undefined {
  return event.kind === 'job' || (event.kind === 'actor' && event.driver === undefined) ? undefined : EVENT_LIFE_MS;
}

/**
 * Lambda bills an event over 256 KB as several requests. An input that would pass that limit goes through the bucket.
 */
export const MAX_EVENT_BYTES = 250_000;

/** How often a driver with work in flight shows that it is alive. */
export const DRIVER_HEARTBEAT_MS = 10_000;
