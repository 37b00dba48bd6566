// Finds the batches that `speculate` sends a second copy of.

/** A straggler has run this many times as long as its items should have taken. */
const FAR_PAST = 3;

/** Most batches are done when there are this many done for each that is not. */
const DONE_PER_RUNNING = 3;

const REMEMBERED = 200;

/** Learns how long an execution's batches take, in order to find those that have run for too long. */
export class StragglerWatch {
  #done = 0;
  /** For each of the latest batches, the time of one item, and the time that went on anything but the items. */
  readonly #itemMs: number[] = [];
  readonly #overheadMs: number[] = [];
  #medians: { itemMs: number; overheadMs: number } | undefined;

  add(outcomes: number, busyMs: number, tookMs: number): void {
    const at = this.#done++ % REMEMBERED;
    this.#itemMs[at] = busyMs / outcomes;
    this.#overheadMs[at] = Math.max(0, tookMs - busyMs);
    this.#medians = undefined;
  }

  /**
   * Gives the time that a batch of so many items may take before it is copied. It gives nothing while most batches
   * still run.
   */
  allowance(running: number, leastMs: number): ((items: number) => number) | undefined {
    if (this.#done < DONE_PER_RUNNING * running) return undefined;
    this.#medians ??= { itemMs: median(this.#itemMs), overheadMs: median(this.#overheadMs) };
    const { itemMs, overheadMs } = this.#medians;
    return (items) => Math.max(leastMs, FAR_PAST * (items * itemMs + overheadMs));
  }
}

function median(numbers: readonly number[]): number {
  return numbers.toSorted((a, b) => a - b)[numbers.length >> 1] ?? 0;
}
