import type { Clock } from '../protocol/clock.js';
import { FAILED, type MapCall } from './map-call.js';
import type { MapStats } from './options.js';

/** A reader that never waits for I/O would otherwise keep the driver from sending and collecting. */
const BREATHE_EVERY_MS = 10;

/** What `imap` returns: its results, to be read once, and its live stats. */
export interface MapIterable<T> extends AsyncIterableIterator<T> {
  readonly stats: Readonly<MapStats>;
  /** Leaves early, as `break` does. */
  return(): Promise<IteratorResult<T>>;
}

const breathe = (clock: Clock): Promise<void> => new Promise((resolve) => clock.defer(resolve));

/** Written by hand, as a generator is several times slower and cannot be left while it waits. */
export function iterateResults<T>(call: MapCall, clock: Clock): MapIterable<T> {
  let breathedAt = 0;
  /** Calls of `next` that overlap are answered in turn. */
  let last: Promise<unknown> = Promise.resolve();
  let waiting = 0;

  async function waitAndTake(): Promise<IteratorResult<T>> {
    try {
      if (call.isReady) await breathe(clock);
      while (await call.wait()) {
        breathedAt = clock.now();
        const value = call.isReady ? call.take() : FAILED;
        if (value !== FAILED) return { done: false, value: value as T };
      }
      return { done: true, value: undefined };
    } finally {
      waiting--;
    }
  }

  return {
    stats: call.progress.stats,
    next() {
      const value = waiting === 0 && call.isReady && clock.now() - breathedAt < BREATHE_EVERY_MS ? call.take() : FAILED;
      if (value !== FAILED) return Promise.resolve({ done: false, value: value as T });
      const next = waiting++ === 0 ? waitAndTake() : last.then(waitAndTake, waitAndTake);
      last = next;
      return next;
    },
    async return() {
      await call.leave();
      return { done: true, value: undefined };
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

export async function gatherResults<T>(call: MapCall, clock: Clock): Promise<T[]> {
  const results: T[] = [];
  while (await call.wait()) {
    for (let taken = 0; taken < 8192 && call.isReady; taken++) results.push(call.take() as T);
    if (call.isReady) await breathe(clock);
  }
  return results;
}
