// The clock that the engine is given, and timers on top of it.

import { clearTimeout, date, now, setImmediate, setTimeout } from './timers.js';

/** Time and chance, injected so that a simulation can run the real driver and executor. */
export interface Clock {
  /** Monotonic milliseconds. Readings of different clocks are never compared. */
  now(): number;
  /** Milliseconds since the epoch, for expiry and for showing to people. */
  date(): number;
  /**
   * Calls back once after `ms`, and returns a function that cancels the call. A background timer lets the process end.
   */
  after(ms: number, callback: () => void, isBackground?: boolean): () => void;
  /** Calls back once pending I/O has been handled. */
  defer(callback: () => void): void;
  /** A number in [0, 1), for spreading retries. */
  random(): number;
}

/** The longest delay that Node's timers can hold. */
export const MAX_DELAY_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now,
  date,
  after(ms, callback, isBackground) {
    const timer = setTimeout(callback, Math.min(Math.max(ms, 0), MAX_DELAY_MS));
    if (isBackground) timer.unref();
    return () => clearTimeout(timer);
  },
  defer: (callback) => void setImmediate(callback),
  random: () => Math.random(),
};

/** Waits for `work` to settle, but no longer than `ms`. Never rejects, and leaves no timer behind. */
export function waitAtMost(clock: Clock, ms: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const cancel = clock.after(ms, resolve);
    const settle = (): void => {
      cancel();
      resolve();
    };
    work.then(settle, settle);
  });
}

/** Doubles from `baseMs` up to `maxMs`, less up to half by chance so that callers do not retry in step. */
export function backoffMs(failures: number, baseMs: number, maxMs: number, chance: number): number {
  return Math.min(maxMs, baseMs * 2 ** (failures - 1)) * (1 - chance / 2);
}

/** Resolves after `ms`. With no time to wait, it still lets pending I/O be handled first. */
export function sleep(clock: Clock, ms = 0): Promise<void> {
  return new Promise((resolve) => (ms > 0 ? clock.after(ms, resolve) : clock.defer(resolve)));
}

/** A timeout that can be set again and again. At most one call is pending at a time. */
export class Timer {
  readonly #clock: Clock;
  #cancel: (() => void) | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get isSet(): boolean {
    return this.#cancel !== undefined;
  }

  /** Replaces the pending call, if there is one. */
  set(ms: number, callback: () => unknown, isBackground?: boolean): void {
    const fire = (): void => {
      this.#cancel = undefined;
      callback();
    };
    this.#cancel?.();
    this.#cancel = this.#clock.after(ms, fire, isBackground);
  }

  /** Leaves a pending call as it is. */
  setIfClear(ms: number, callback: () => unknown, isBackground?: boolean): void {
    if (!this.isSet) this.set(ms, callback, isBackground);
  }

  clear(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }
}

/**
 * Returns a function that has `callback` called once pending I/O has been handled, however often it is used until then.
 */
export function coalesce(clock: Clock, callback: () => unknown): () => void {
  let isDue = false;
  return () => {
    if (isDue) return;
    isDue = true;
    clock.defer(() => {
      isDue = false;
      callback();
    });
  };
}
