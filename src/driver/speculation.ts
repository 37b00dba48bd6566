import type { Completion } from '../protocol/records.js';

/** A straggler has run this many times as long as its items should have taken. */
const FAR_PAST = 3;

/** Most batches are done when there are this many done for each that is not. */
const DONE_PER_RUNNING = 3;

const REMEMBERED = 200;

/** Knows how long a run's batches take, and so which have run for too long. */
export class StragglerWatch {
  #done = 0;
  /** Of the latest batches: the time of one item, and the time that went on anything but the items. */
  readonly #itemMs: number[] = [];
  readonly #overheadMs: number[] = [];

  add({ outcomes, busyMs }: Completion, tookMs: number): void {
    if (outcomes === 0) return;
    const at = this.#done++ % REMEMBERED;
    this.#itemMs[at] = busyMs / outcomes;
    this.#overheadMs[at] = Math.max(0, tookMs - busyMs);
  }

  /** How long a batch of so many items may take before it is copied, or nothing while most are still running. */
  allowance(running: number, leastMs: number): ((items: number) => number) | undefined {
    if (this.#done < DONE_PER_RUNNING * running) return undefined;
    const [itemMs, overheadMs] = [median(this.#itemMs), median(this.#overheadMs)];
    return (items) => Math.max(leastMs, FAR_PAST * (items * itemMs + overheadMs));
  }
}

function median(numbers: readonly number[]): number {
  return numbers.toSorted((a, b) => a - b)[numbers.length >> 1] ?? 0;
}
