// A session is what the public functions act on. The script's session does the work, and a worker's asks the driver to.

import { AsyncLocalStorage } from 'node:async_hooks';
import type { AwsAccess } from '../backends/aws/clients.js';
import { leavable } from '../common/async.js';
import type { InputSource } from '../map/input.js';
import type { MapCall } from '../map/map-call.js';
import type { Demand } from '../options/limits.js';
import type { MapOptions, SchedulingOptions } from '../options/map-options.js';
import type { ActorCreation, AdminRequest, MethodCall } from '../protocol/actors.js';
import { HANDLE, type Handle, handleOf } from '../protocol/values/handles.js';
import type { SecondParameter, Shippable } from '../shipping/from-module.js';

/** What an object ref stands for in this process. */
export interface RefTarget extends Handle {
  readonly session: Session;
  readonly ref: ObjectRef<unknown>;
}

/** An encoded value, with the targets of the refs inside it. */
export interface Packed {
  entry: Buffer;
  holds: readonly RefTarget[];
}

/** A task's encoded arguments. `needs` are the arguments that are refs, whose values the task is to be given. */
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
  /** Which of an actor's replicas, or of the instances of a stream's step, this is. In a task or a map it is 0. */
  readonly index: number;
  /** How many such replicas or instances there are. In a task or a map it is 1. */
  readonly parallelism: number;
}

export interface StreamReader {
  /** Resolves to a function for each of the next values, of which there is at least one, or to nothing at the end. */
  read(): Promise<(() => Promise<unknown>)[] | undefined>;
  leave(): void;
}

/** The part of a session that deals with actors. */
export interface ActorClient {
  /**
   * Takes the snapshot of a class, and throws if it cannot be shipped. Returns a function that creates an actor of it.
   */
  snapshot(served: Shippable, scheduling: SchedulingOptions): (creation: ActorCreation, args: PackedCall) => void;
  call(call: MethodCall, args: PackedCall): RefTarget;
  administer(request: AdminRequest): Promise<unknown>;
}

export interface Session {
  readonly actors: ActorClient;
  /** The region and credentials that `init` was given, for reading the user's own buckets. */
  readonly access?: AwsAccess;
  /** Absent where functions have no source to read, as in a simulation. */
  readonly secondParameterOf?: (fn: Shippable) => SecondParameter | undefined;
  /** Takes the snapshot of `fn` and `args` now, and throws if they cannot be sent. */
  submit(fn: Shippable, scheduling: SchedulingOptions, args: readonly unknown[], demand?: Demand): RefTarget;
  map(fn: Shippable, scheduling: SchedulingOptions, source: InputSource, options: MapOptions): MapCall;
  put(value: Packed): RefTarget;
  get(targets: readonly RefTarget[], timeoutMs?: number): Promise<unknown[]>;
  /** Resolves to the positions of the first `count` refs that are ready, or of fewer once the time is up. */
  wait(targets: readonly RefTarget[], count: number, timeoutMs?: number): Promise<number[]>;
  cancel(target: RefTarget, isRecursive: boolean): Promise<void>;
  /** Calls back once a task has ended. The caller does not count as waiting for the task. */
  watch(target: RefTarget, onEnd: (failure?: { error: unknown }) => void): void;
  stream(target: RefTarget): StreamReader;
  context(): Context;
  /** Gives the name under which the calls of a function share the function's own `concurrency` and `rateLimit`. */
  groupOf(fn: Shippable): string;
}

/** Under `inProcess`, this holds the session of the runner that the running code belongs to. */
export const scopedSession = new AsyncLocalStorage<Session>();

/**
 * A value that a task will give, or that was `put`. Await it for the value, or pass it to a task, which gets the value
 * once it is ready. One that nobody awaits raises no unhandled rejection.
 */
export class ObjectRef<T = unknown> implements PromiseLike<T> {
  readonly #target: RefTarget;

  private constructor(target: unknown) {
    this.#target = target as RefTarget;
  }

  static {
    Object.defineProperties(ObjectRef.prototype, {
      [HANDLE]: {
        get(this: ObjectRef) {
          return #target in this ? this.#target : undefined;
        },
      },
      // Only the worker finds out whether a function is a generator, so every ref has this, and only its type differs.
      [Symbol.asyncIterator]: {
        value(this: ObjectRef) {
          return iterate(this.#target.session.stream(this.#target));
        },
      },
    });
  }

  /** Each call gives a fresh copy of the value. */
  // biome-ignore lint/suspicious/noThenProperty: a ref is meant to be awaited.
  then<Fulfilled = T, Rejected = never>(
    onFulfilled?: ((value: T) => Fulfilled | PromiseLike<Fulfilled>) | null,
    // biome-ignore lint/suspicious/noExplicitAny: as on a promise, a handler may name the type that it expects.
    onRejected?: ((reason: any) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    const fulfil = ([value]: unknown[]): Fulfilled | PromiseLike<Fulfilled> =>
      typeof onFulfilled === 'function' ? onFulfilled(value as T) : (value as Fulfilled);
    // Under `inProcess` a function holds the script's own ref. It must still give up its slot while it waits, as on a
    // worker.
    const session = scopedSession.getStore() ?? this.#target.session;
    return session.get([this.#target]).then(fulfil, onRejected);
  }

  /** Handles the task's error, as a promise's `catch` does. */
  catch<Rejected = never>(
    // biome-ignore lint/suspicious/noExplicitAny: as on a promise, a handler may name the type that it expects.
    onRejected?: ((reason: any) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<T | Rejected> {
    return this.then(undefined, onRejected);
  }

  /** Calls `onSettled` when the task has ended, as a promise's `finally` does. */
  finally(onSettled?: (() => void) | null): Promise<T> {
    return this.then().finally(onSettled);
  }
}

/**
 * What a generator task gives. `for await` reads its values as they come, once. Awaited, it is an array of them all.
 */
export type ObjectStream<T> = ObjectRef<T[]> & AsyncIterable<T>;

export function newObjectRef(target: RefTarget): ObjectRef {
  return Reflect.construct(ObjectRef, [target]);
}

export function refTargetOf(value: unknown): RefTarget | undefined {
  return handleOf<RefTarget>(value);
}

function iterate(reader: StreamReader): AsyncIterableIterator<unknown> {
  async function* values(): AsyncGenerator<unknown> {
    try {
      for (let some = await reader.read(); some !== undefined; some = await reader.read()) {
        for (const load of some) yield await load();
      }
    } finally {
      reader.leave();
    }
  }
  // Leaving cancels the task, which ends any wait for its next value.
  return leavable(values(), () => reader.leave());
}
