// Two optional policies for when a batch is sent: a rate limit holds it back, and speculation sends a second copy.
import type { Clock } from '../common/clock.js';

/**
 * Limits the items that start in any second. A driver knows only that an item starts between the sending of its batch
 * and the heartbeat which says that all have started. So a batch holds its tokens until a second after that heartbeat.
 */
export class RateLimit {
  readonly capacity: number;
  readonly #periodMs: number;
  readonly #clock: Clock;
  /** The tokens that will become available again, soonest first. */
  readonly #returning: { at: number; count: number }[] = [];
  #available: number;

  constructor(perSecond: number, clock: Clock) {
    this.#available = this.capacity = Math.max(1, Math.floor(perSecond));
    this.#periodMs = Math.max(1000, (1000 * this.capacity) / perSecond);
    this.#clock = clock;
  }

  get available(): number {
    while (this.refillMs === 0) this.#available += this.#returning.shift()?.count ?? 0;
    return this.#available;
  }

  /** The time until more tokens come, where that is known yet. */
  get refillMs(): number | undefined {
    const [next] = this.#returning;
    return next && Math.max(0, next.at - this.#clock.now());
  }

  /** Takes tokens, and returns a function to call once their items have started or never will. */
  take(count: number): () => void {
    this.#available -= count;
    let isHeld = true;
    return () => {
      if (isHeld) this.#returning.push({ at: this.#clock.now() + this.#periodMs, count });
      isHeld = false;
    };
  }
}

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
