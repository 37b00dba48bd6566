// Decides how much input goes into an epoch.

import type { BackendTuning } from '../../backends/ports.js';
import type { StageCost } from '../messages.js';

/** An iterable, a source class or one task should give no more than this in an epoch. */
export const EPOCH_BYTES = 16 * 2 ** 20;

const MOST_GROWTH = 8;

/** A task cannot hand back what it has not started, so it should stay far from the function's timeout. */
const TIME_SHARE = 0.2;

/**
 * Gives the factor by which an epoch of this cost should grow. Epochs lengthen as a stream goes on, as a map's batches
 * do.
 */
export function growthFor(
  { workMs, overheadMs, bytes, timeShare }: StageCost,
  { batchMs: [first, most] }: BackendTuning,
  elapsedMs: number,
): number {
  const targetMs = Math.max(4 * overheadMs, Math.min(2 * most, Math.max(10 * first, elapsedMs)));
  return Math.min(MOST_GROWTH, targetMs / workMs, EPOCH_BYTES / bytes, TIME_SHARE / timeShare);
}

/** How much one source gives to an epoch, in its own unit. */
export class EpochQuota {
  readonly #least: number;
  readonly #most: number;
  #size: number;

  constructor(least: number, first: number, most: number) {
    this.#least = least;
    this.#size = first;
    this.#most = most;
  }

  get size(): number {
    return Math.floor(Math.min(this.#most, Math.max(this.#least, this.#size)));
  }

  /**
   * Adapts the size, and returns whether it grew by much. An epoch that was small because few elements were ready does
   * not shrink it.
   */
  learn(amount: number, growth: number): boolean {
    if (amount > 0) this.#size = growth < 1 ? amount * growth : Math.max(this.size, amount * growth);
    return growth > 2 && amount * growth >= this.size && this.size < this.#most;
  }
}

/** Gives the quota of a source of elements. `width` is the largest parallelism in the stream. */
export function elementQuota(width: number, epochSize = 65_536 * width): EpochQuota {
  return new EpochQuota(width, Math.max(16, 2 * width), epochSize);
}
