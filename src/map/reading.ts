// The two ways of reading a call's results: one by one for `imap`, and all together for `map`.

import { type Clock, sleep } from '../common/clock.js';
import { concatArrays } from '../common/collections.js';
import type { MapStats } from '../options/stats.js';
import { FAILED, type MapCall } from './map-call.js';

/** A reader that never waits for I/O would otherwise keep the driver from sending and collecting. */
const YIELD_TO_IO_MS = 10;

/** What `imap` returns: its results, to be read once, and its live stats. */
export interface MapIterable<T> extends AsyncIterableIterator<T> {
  /** The counts and the cost so far. They can be read at any time. */
  readonly stats: Readonly<MapStats>;
  /** Leaves early, as `break` does. */
  return(): Promise<IteratorResult<T>>;
}

/** The iterator is written by hand, because a generator is several times slower and cannot be left while it waits. */
export function iterateResults<T>(call: MapCall, clock: Clock): MapIterable<T> {
  let yieldedAt = 0;
  /** Calls of `next` that overlap are answered in turn. */
  let last: Promise<unknown> = Promise.resolve();
  let waiting = 0;

  async function waitAndTake(): Promise<IteratorResult<T>> {
    try {
      if (call.isReady) await sleep(clock);
      while (await call.wait()) {
        yieldedAt = clock.now();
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
      const value = waiting === 0 && call.isReady && clock.now() - yieldedAt < YIELD_TO_IO_MS ? call.take() : FAILED;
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

const RESULTS_AT_ONCE = 8192;

/** V8 makes a longer empty array as a hash table. */
const LONGEST_PART = 2 ** 24;

export async function gatherResults<T>(call: MapCall, clock: Clock): Promise<T[]> {
  // One array that grew would be copied again and again. Where the count is known, the first part holds everything.
  const parts: T[][] = [];
  let [part, filled]: [T[], number] = [[], 0];
  call.start(true);
  while (await call.wait()) {
    if (filled === part.length) {
      part = new Array(Math.min(LONGEST_PART, (parts.length === 0 && call.expectedCount) || RESULTS_AT_ONCE));
      parts.push(part);
      filled = 0;
    }
    const end = Math.min(part.length, filled + RESULTS_AT_ONCE);
    while (filled < end && call.isReady) filled += call.takeMany(part, filled, end - filled);
    if (call.isReady) await sleep(clock);
  }
  part.length = filled;
  return parts.length === 1 ? part : concatArrays(parts);
}
