import { setImmediate as settle } from 'node:timers/promises';
import TinyQueue from 'tinyqueue';
import type { Clock } from '../../src/common/clock.js';
import type { Random } from './random.js';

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
  async run(limitMs: number): Promise<boolean> {
    await settle();
    for (let timer = this.#timers.pop(); timer !== undefined; timer = this.#timers.pop()) {
      if (timer.callback === undefined) continue;
      if (timer.at > limitMs) return false;
      this.now = timer.at;
      timer.callback();
      await settle();
    }
    return true;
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

  constructor(time: Time, random: Random, isSkewed: boolean) {
    this.#time = time;
    this.#random = random;
    this.#offset = isSkewed ? random.between(0, 7_200_000) : 0;
    this.#rate = isSkewed ? random.between(0.9, 1.1) : 1;
  }

  now(): number {
    return this.#offset + this.#time.now * this.#rate;
  }

  date(): number {
    return 1_800_000_000_000 + this.now();
  }

  after(ms: number, callback: () => void): () => void {
    let isPending = true;
    const close = (): void => {
      this.timers -= Number(isPending);
      isPending = false;
    };
    const fire = (): void => {
      if (this.#time.now < this.#frozenUntil) cancel = this.#time.after(this.#frozenUntil - this.#time.now, fire);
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

  freeze(ms: number): void {
    this.#frozenUntil = this.#time.now + ms;
  }
}
