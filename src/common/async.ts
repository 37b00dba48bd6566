// Ways to wait for something, which Node 20 lacks.

export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T | PromiseLike<T>): void;
  reject(error: unknown): void;
}

/** Stands in for `Promise.withResolvers`, which came with Node 22. */
export function deferred<T = void>(): Deferred<T> {
  let settlers!: Omit<Deferred<T>, 'promise'>;
  const promise = new Promise<T>((resolve, reject) => {
    settlers = { resolve, reject };
  });
  return { promise, ...settlers };
}

/** A condition variable: `notify` wakes all who wait at that moment, and each then checks its own condition. */
export class Notifier {
  #next: Deferred<void> | undefined;

  wait(): Promise<void> {
    this.#next ??= deferred();
    return this.#next.promise;
  }

  notify(): void {
    this.#next?.resolve();
    this.#next = undefined;
  }
}

const abortCallbacks = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Calls back when `signal` aborts, and returns a function that stops listening. One listener serves all the callbacks
 * of a signal, because Node warns of a leak at more than ten.
 */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const callbacks = abortCallbacks.get(signal) ?? new Set();
  if (!abortCallbacks.has(signal)) {
    abortCallbacks.set(signal, callbacks);
    signal.addEventListener('abort', () => {
      for (const one of callbacks) one();
    });
  }
  callbacks.add(callback);
  return () => callbacks.delete(callback);
}

/** Works through `items`, sixteen at a time. */
export async function forEachConcurrently<T>(items: readonly T[], work: (item: T) => Promise<unknown>): Promise<void> {
  const queue = items.values();
  const drain = async (): Promise<void> => {
    for (const item of queue) await work(item);
  };
  await Promise.all(Array.from({ length: Math.min(16, items.length) }, drain));
}

/** Wraps a generator so that it can be left while it waits. `leave` must end that wait. */
export function leavable<T>(generator: AsyncGenerator<T>, leave: () => void): AsyncIterableIterator<T> {
  return {
    next: () => generator.next(),
    return() {
      leave();
      return generator.return(undefined);
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

/** Puts values that were read ahead back in front of the rest. */
export async function* preceded<T>(first: Iterable<T>, rest: AsyncGenerator<T>): AsyncGenerator<T> {
  try {
    yield* first;
    yield* rest;
  } finally {
    await rest.return(undefined);
  }
}
