import { clearTimeout, date, now, setImmediate, setTimeout } from './timers.js';

/** Time and chance, injected so that a simulation can run the real driver and executor. */
export interface Clock {
  /** Monotonic milliseconds. Readings of different clocks are never compared. */
  now(): number;
  /** Milliseconds since the epoch, for expiry and for showing to people. */
  date(): number;
  /** Calls back once after `ms`, and returns the way to call that off. One in the background lets the process end. */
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
