// The live stats of one map, and the user's callbacks.

import { type Clock, Timer } from '../common/clock.js';
import type { MapOptions } from '../options/map-options.js';
import type { Cost, MapStats } from '../options/stats.js';
import { costOf, totalUsd } from '../report/prices.js';

const REPORT_MS = 100;

/** Keeps a call's stats, and calls the user's callbacks. An error in one of those ends the call. */
export class MapProgress {
  readonly stats: MapStats;
  /** This is replaced once the map has started and has an account. */
  readCost = (): Cost => costOf([], undefined);
  readonly #clock: Clock;
  readonly #timer: Timer;
  readonly #onProgress: MapOptions['onProgress'];
  readonly #fail: (error: unknown) => void;
  #startedAt: number | undefined;
  #endedAt: number | undefined;
  #reportedAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, onProgress: MapOptions['onProgress'], fail: (error: unknown) => void) {
    this.#clock = clock;
    this.#timer = new Timer(clock);
    this.#onProgress = onProgress;
    this.#fail = fail;
    const elapsedMs = (): number =>
      this.#startedAt === undefined ? 0 : (this.#endedAt ?? clock.now()) - this.#startedAt;
    const cost = (): Cost => this.readCost();
    this.stats = {
      completed: 0,
      failed: 0,
      replayed: 0,
      invocations: 0,
      retries: 0,
      get elapsedMs() {
        return elapsedMs();
      },
      get costUsd() {
        return totalUsd(cost());
      },
      get cost() {
        return cost();
      },
    };
  }

  start(): void {
    this.#startedAt = this.#clock.now();
  }

  changed(): void {
    if (this.#onProgress === undefined || this.#endedAt !== undefined) return;
    this.#timer.setIfClear(this.#reportedAt + REPORT_MS - this.#clock.now(), () => {
      this.#reportedAt = this.#clock.now();
      try {
        this.call(this.#onProgress, { ...this.stats });
      } catch (error) {
        this.#fail(error);
      }
    });
  }

  finish(): void {
    this.#endedAt = this.#clock.now();
    this.#timer.clear();
    if (this.#startedAt !== undefined) this.call(this.#onProgress, { ...this.stats });
  }

  /** A callback may be async. It is not waited for, but its rejection is not lost. */
  call<T>(callback: ((value: T) => unknown) | undefined, value: T): void {
    const returned = callback?.(value);
    if (!(returned instanceof Promise)) return;
    returned.catch((error: unknown) => {
      if (this.#endedAt !== undefined) throw error;
      this.#fail(error);
    });
  }
}
