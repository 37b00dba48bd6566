import { HANDLE, type Handle, handleOf } from '../protocol/values/handles.js';
import { innerSession } from './inner-session.js';

/** What an object ref stands for in this process. */
export interface RefTarget extends Handle {
  readonly session: RefSession;
  readonly ref: ObjectRef<unknown>;
}

export interface StreamReader {
  /** The next values, of which there is at least one, or nothing at the end. */
  read(): Promise<(() => Promise<unknown>)[] | undefined>;
  leave(): void;
}

/** The part of a session that acts on the refs that it has made. */
export interface RefSession {
  get(refTargets: readonly RefTarget[], timeoutMs?: number): Promise<unknown[]>;
  /** Resolves to the positions of the first `count` that are ready, or of fewer once the time is up. */
  wait(refTargets: readonly RefTarget[], count: number, timeoutMs?: number): Promise<number[]>;
  cancel(refTarget: RefTarget, isRecursive: boolean): Promise<void>;
  /** Calls back once a task has ended, without counting as waiting for it. */
  watch(refTarget: RefTarget, onEnd: (failure?: { error: unknown }) => void): void;
  stream(refTarget: RefTarget): StreamReader;
}

/**
 * A value that a task will give, or that was `put`. Await it for the value, or pass it to a task, which gets the value
 * once it is ready. One that nobody awaits raises no unhandled rejection.
 */
export class ObjectRef<T = unknown> implements PromiseLike<T> {
  readonly #refTarget: RefTarget;

  private constructor(refTarget: unknown) {
    this.#refTarget = refTarget as RefTarget;
  }

  static {
    Object.defineProperties(ObjectRef.prototype, {
      [HANDLE]: {
        get(this: ObjectRef) {
          return #refTarget in this ? this.#refTarget : undefined;
        },
      },
      // Only the worker finds out whether a function is a generator, so every ref has this, and only its type differs.
      [Symbol.asyncIterator]: {
        value(this: ObjectRef) {
          return iterate(this.#refTarget.session.stream(this.#refTarget));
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
    // In process a function has the script's own ref, and must give up its slot while it waits, as on a worker.
    const session = (innerSession.getStore() as RefSession | undefined) ?? this.#refTarget.session;
    return session.get([this.#refTarget]).then(fulfil, onRejected);
  }

  catch<Rejected = never>(
    // biome-ignore lint/suspicious/noExplicitAny: as on a promise, a handler may name the type that it expects.
    onRejected?: ((reason: any) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<T | Rejected> {
    return this.then(undefined, onRejected);
  }

  finally(onSettled?: (() => void) | null): Promise<T> {
    return this.then().finally(onSettled);
  }
}

/** What a generator task gives. `for await` reads its values as they come, once. Awaited, it is an array of them all. */
export type ObjectStream<T> = ObjectRef<T[]> & AsyncIterable<T>;

export function newObjectRef(refTarget: RefTarget): ObjectRef {
  return Reflect.construct(ObjectRef, [refTarget]);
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
  const generator = values();
  return {
    next: () => generator.next(),
    // A generator cannot be left while it waits, so the task is cancelled first, which ends the wait.
    return() {
      reader.leave();
      return generator.return(undefined);
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
