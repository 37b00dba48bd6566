import type { Registration } from './actors.js';
import type { AttemptAddress } from './addresses.js';
import type { Variables } from './environment.js';
import type { Logs } from './printed.js';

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
}

export interface HelloReply extends Deployment {
  protocol: number;
  bucket: string;
  table: string;
  nodeVersion: string;
  architecture: string;
  platform: string;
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
  keeper?: string;
}

/** How a function is called: with an item, with an item and its index, with an item's elements as its arguments, or as a task. */
export type Calling = 'item' | 'indexed' | 'spread' | 'task';

/** Where the blob of captured values is: in the event, as base64, or under a key. */
export type CapturedPlace = { inline: string } | { key: string };

export interface BatchEvent {
  kind: 'batch';
  protocol: number;
  attempt: AttemptAddress;
  /** The driver whose beats keep the batch alive, unless a checkpoint does. */
  driver: string;
  program: Program;
  /** The hash of the blob that holds the values which the function captured, if it captured any. */
  captured?: string;
  capturedPlace?: CapturedPlace;
  /** The input blob in base64. Without it the input is in the bucket. */
  input?: string;
  calling: Calling;
  itemConcurrency: number;
  /** A runner is replaced once it has run this many items. */
  itemsPerRunner?: number;
  timeoutMs?: number;
  /** Start no further item after running this long. */
  handBackAfterMs?: number;
  /** Once an item has taken this long, and far longer than those before it, send their outcomes ahead. */
  sendAheadAfterMs?: number;
  /** Start no further item once the results are this large. */
  handBackAfterBytes: number;
  /** Beat as soon as every item has started. */
  announceStart: boolean;
  /** Which attempt this is for the batch's items, from one. */
  itemAttempt: number;
  /** Whether the driver will try again after a throw or timeout, and after a crash. */
  willRetry: { failure: boolean; crash: boolean };
  logs: Logs;
  beatMs: number;
  /** The least time between packets of mail, and the shortest and longest wait between looks for a reply. */
  mailMs: { spacing: number; poll: [least: number, most: number] };
}

/** Asks an executor to take an actor's lease, and to run its calls until it is idle or time is short. */
export interface ActorEvent extends Pick<BatchEvent, 'protocol' | 'logs' | 'beatMs' | 'mailMs'> {
  kind: 'actor';
  actor: Registration;
  /** Which of its replicas. */
  index: number;
  /** The owner of the lease row when this was sent, if it had one. Once that has changed, the event is void. */
  from?: string;
  /** Names this activation, and addresses its mail and its large values. */
  attempt: AttemptAddress;
  /** Who has woken it. Without one it woke itself. */
  driver?: string;
  /** What an actor that schedules its own tasks goes by. */
  limits: { concurrency: number; resources: Readonly<Record<string, number>>; workers?: number };
}

export type WorkEvent = BatchEvent | ActorEvent;

export type ExecutorEvent = HelloEvent | WorkEvent;

/** Lambda bills an event over 256 KB as several requests. Inputs that would pass that go through the bucket. */
export const MAX_EVENT_BYTES = 250_000;

/** How often a driver with work in flight shows that it is alive. */
export const DRIVER_BEAT_MS = 10_000;
