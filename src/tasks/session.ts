import type { AwsAccess } from '../backends/aws/clients.js';
import type { Source } from '../map/input.js';
import type { MapCall } from '../map/map-call.js';
import type { MapOptions } from '../map/options.js';
import type { SecondParameter, Shippable } from '../shipping/from-module.js';
import { innerSession } from './inner-session.js';
import type { RefSession, RefTarget } from './object-ref.js';
import type { SchedulingOptions } from './scheduling-options.js';

/** A value as it was at some moment, with what the refs inside it stand for. */
export interface Packed {
  entry: Buffer;
  holds: readonly RefTarget[];
}

/** A task's arguments. `needs` are the refs among them, whose values it is to be given. */
export interface PackedCall extends Packed {
  needs: readonly RefTarget[];
}

/** What a function can know about its own run. */
export interface Context {
  /** Which attempt this is, from one. */
  readonly attempt: number;
  /** Aborts on a timeout or a cancellation. Work that goes on is killed a quarter of a second later. */
  readonly signal: AbortSignal;
  /** The time until `timeoutMs` or the Lambda function's timeout, whichever is first. `Infinity` with neither. */
  remainingMs(): number;
  /** Set only in an actor. */
  readonly actorId: string | undefined;
  /** The place of an actor's replica, or of an instance of a stream's step. In a task or a map, 0 of 1. */
  readonly index: number;
  readonly parallelism: number;
}

/** All that the public functions need. The driver does it itself, and a worker asks the driver. */
export interface Session extends RefSession {
  /** What the layer above adds to it: the means to use actors. */
  readonly actorService: unknown;
  /** What `init` was given, for reading the user's own buckets. */
  readonly access?: AwsAccess;
  /** Takes the copy of `fn` and `args` now, and throws if they cannot be sent. */
  submit(fn: Shippable, scheduling: SchedulingOptions, args: readonly unknown[]): RefTarget;
  put(value: Packed): RefTarget;
  map(fn: Shippable, scheduling: SchedulingOptions, source: Source, options: MapOptions): MapCall;
  context(): Context;
  /** Absent where functions have no source to read, as in a simulation. */
  readonly secondParameterOf?: (fn: Shippable) => SecondParameter | undefined;
  /** The name under which the calls of a function share its own `concurrency` and `rateLimit`. */
  groupOf(fn: Shippable): string;
}

let provider: (() => Session) | undefined;

/** Called once, by whichever face of the library this process has loaded. */
export function provideSession(provide: () => Session): void {
  provider = provide;
}

export function currentSession(): Session {
  return (innerSession.getStore() as Session | undefined) ?? (provider as () => Session)();
}
