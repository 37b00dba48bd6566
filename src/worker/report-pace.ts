// Decides how many items a runner announces in each report, and when its loop must look at the clock.

import type { Clock } from '../common/clock.js';

// A report costs far more than a trivial item, so quick items are announced many at a time. If the process then dies,
// the few that were announced run again one by one. A process's first items, and slow ones, are each announced alone.
const ANNOUNCED_ALONE = 256;
const STRIDE_MS = 20;
const MAX_STRIDE = 8192;

// Reading the clock also costs more than a trivial item, so among very quick items it is read only now and then.
const UNTIMED_FROM_STRIDE = 1024;
const UNTIMED_ITEMS = 16;

export class ReportPace {
  /** Whether the executor must learn at once of each item that starts. */
  readonly isWatched: boolean;
  readonly #clock: Clock;
  #reportedAt: number;
  #stride = 1;
  /** The clock is read once in so many items, to see whether `dueAt` has come. */
  #timedEvery = 1;
  #dueAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, startedAt: number, isWatched: boolean) {
    this.isWatched = isWatched;
    this.#clock = clock;
    this.#reportedAt = startedAt;
  }

  /** Whether the loop must check its limits before this item. */
  isDue(item: number): boolean {
    return item % this.#timedEvery === 0 && this.#clock.now() >= this.#dueAt;
  }

  isLate(now: number): boolean {
    return now - this.#reportedAt > STRIDE_MS;
  }

  /** How many items the next report announces. `itemsRun` is how many the process had finished at its last. */
  nextStride(isSlow: boolean, finishedCount: number, itemsRun: number): number {
    const fitted = isSlow ? Math.ceil(finishedCount / 2) : 2 * this.#stride;
    this.#stride = this.isWatched || itemsRun < ANNOUNCED_ALONE ? 1 : Math.max(1, Math.min(fitted, MAX_STRIDE));
    this.#timedEvery = this.#stride >= UNTIMED_FROM_STRIDE ? UNTIMED_ITEMS : 1;
    return this.#stride;
  }

  noteReport(now: number): void {
    this.#reportedAt = now;
  }

  /** The next check is due with the next report, or at `latest` if that is sooner. */
  checkBy(latest: number): void {
    this.#dueAt = Math.min(this.#reportedAt + STRIDE_MS, latest);
  }

  checkEveryItem(): void {
    this.#dueAt = Number.NEGATIVE_INFINITY;
    this.#timedEvery = 1;
  }
}
