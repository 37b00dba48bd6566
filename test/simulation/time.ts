import TinyQueue from 'tinyqueue';
import type { Clock } from '../../src/common/clock.js';
import type { Random } from './random.js';

const STEPS_PER_TURN = 256;

interface Timer {
  at: number;
  /** Timers that are due together fire in the order in which they were set. */
  order: number;
  callback: (() => void) | undefined;
}

/** True time, which jumps to the next timer whenever all promises have settled. */
export class Time {
  now = 0;
  readonly #timers = new TinyQueue<Timer>([], (a, b) => a.at - b.at || a.order - b.order);
  #count = 0;

  after(ms: number, callback: () => void): () => void {
    const timer: Timer = { at: this.now + Math.max(0, ms), order: this.#count++, callback };
    this.#timers.push(timer);
    return () => {
      timer.callback = undefined;
    };
  }

  /** Runs until nothing is left to happen, and says whether that came before `limitMs`. */
  run(limitMs: number): Promise<boolean> {
    return new Promise((resolve, reject) => {
      let [isOver, queued] = [false, 0];
      const step = (): void => {
        if (isOver) return;
        if (--queued === 0) queueSteps();
        let timer = this.#timers.pop();
        while (timer !== undefined && timer.callback === undefined) timer = this.#timers.pop();
        if (timer === undefined || timer.at > limitMs) {
          isOver = true;
          resolve(timer === undefined);
          return;
        }
        this.now = timer.at;
        try {
          timer.callback?.();
        } catch (error) {
          isOver = true;
          reject(error);
        }
      };
      // Promises settle between any two immediates, so many steps can share one turn of the event loop.
      const queueSteps = (): void => {
        for (; queued < STEPS_PER_TURN; queued++) setImmediate(step);
      };
      queueSteps();
    });
  }
}

/** A process, with a clock that may be set wrong and run fast or slow. Once killed, nothing of it runs again. */
export class Process implements Clock {
  isAlive = true;
  /** How many of its timers are pending. */
  timers = 0;
  readonly #time: Time;
  readonly #random: Random;
  readonly #offset: number;
  readonly #rate: number;
  #frozenUntil = 0;
  /** A sleep during which the monotonic clock stands still. */
  #stopped = { from: 0, ms: 0 };

  constructor(time: Time, random: Random, isSkewed: boolean) {
    this.#time = time;
    this.#random = random;
    this.#offset = isSkewed ? random.between(0, 7_200_000) : 0;
    this.#rate = isSkewed ? random.between(0.9, 1.1) : 1;
  }

  now(): number {
    const stoppedMs = Math.min(this.#stopped.ms, this.#time.now - this.#stopped.from);
    return this.#offset + (this.#time.now - stoppedMs) * this.#rate;
  }

  date(): number {
    return 1_800_000_000_000 + this.#offset + this.#time.now * this.#rate;
  }

  after(ms: number, callback: () => void): () => void {
    let isPending = true;
    const close = (): void => {
      this.timers -= Number(isPending);
      isPending = false;
    };
    let stopped = this.#stopped;
    const fire = (): void => {
      const lateMs = stopped === this.#stopped ? this.#frozenUntil - this.#time.now : this.#stopped.ms;
      stopped = this.#stopped;
      if (lateMs > 0) cancel = this.#time.after(lateMs, fire);
      else if (this.isAlive) {
        close();
        callback();
      }
    };
    this.timers++;
    // Nothing takes no time at all, or rounding could keep a timer from ever being due.
    let cancel = this.#time.after(Math.max(0, ms) / this.#rate + 0.001, fire);
    return () => {
      close();
      cancel();
    };
  }

  defer(callback: () => void): void {
    this.after(0, callback);
  }

  random(): number {
    return this.#random.next();
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  get isRunning(): boolean {
    return this.isAlive && this.#time.now >= this.#frozenUntil;
  }

  freeze(ms: number): void {
    this.#frozenUntil = this.#time.now + ms;
  }

  /** Puts its machine to sleep, which may happen once. */
  suspend(ms: number, clockRuns: boolean): void {
    this.freeze(ms);
    if (!clockRuns) this.#stopped = { from: this.#time.now, ms };
  }
}
