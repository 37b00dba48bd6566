import type { BackendTuning } from '../../backends/ports.js';
import type { StageCost } from '../jobs.js';

/** An iterable, a source class or one task should give no more than this in an epoch. */
export const EPOCH_BYTES = 16 * 2 ** 20;

const MOST_GROWTH = 8;

/** A task cannot hand back what it has not started, so it should stay far from the function's timeout. */
const TIME_SHARE = 0.2;

/** By how much an epoch that cost this should have been larger. As a map's batches do, epochs lengthen as a run goes on. */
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

  /** Says whether it has grown by much. An epoch that was small only for want of elements is no reason to shrink. */
  learn(amount: number, growth: number): boolean {
    if (amount > 0) this.#size = growth < 1 ? amount * growth : Math.max(this.size, amount * growth);
    return growth > 2 && amount * growth >= this.size && this.size < this.#most;
  }
}

/** For a source of elements, before steps of which the widest has this parallelism. */
export function elementQuota(width: number, epochSize = 65_536 * width): EpochQuota {
  return new EpochQuota(width, Math.max(16, 2 * width), epochSize);
}
