// Measures time without the part in which the process did not run.

import { type Clock, Timer } from './clock.js';

const TICK_MS = 1000;

/** A tick that is later than this shows that the machine slept, or that the process was stopped or blocked. */
const LATE_MS = 5000;

/** On macOS and Windows the monotonic clock runs while the machine sleeps, which must not use up a time limit. */
export class AwakeTime {
  readonly #clock: Clock;
  readonly #timer: Timer;
  #watchers = 0;
  #tickedAt = 0;
  #asleepMs = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#timer = new Timer(clock);
  }

  /** Milliseconds, without any sleep that began while the time was being watched. */
  now(): number {
    const now = this.#clock.now();
    if (this.#watchers > 0 && now - this.#tickedAt > LATE_MS) this.#asleepMs += now - this.#tickedAt - TICK_MS;
    this.#tickedAt = now;
    return now - this.#asleepMs;
  }

  /** How much sleep has been seen so far. */
  get asleepMs(): number {
    this.now();
    return this.#asleepMs;
  }

  /** Looks out for sleep until the function that it returns is called. */
  watch(): () => void {
    this.#tick();
    this.#watchers++;
    return () => {
      if (--this.#watchers === 0) this.#timer.clear();
    };
  }

  #tick(): void {
    this.now();
    this.#timer.set(TICK_MS, () => this.#tick(), true);
  }
}
