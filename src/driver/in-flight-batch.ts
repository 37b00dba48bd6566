import type { AttemptEnd, AttemptMonitor } from './attempt-monitor.js';
import { type ItemList, pickItems, sliceItems } from './items.js';
import type { Batch, History } from './resend-queue.js';

/** A batch in flight: one attempt at it, or two that race. Exactly one ending says what becomes of its items. */
export class InFlightBatch implements Batch {
  readonly items: ItemList;
  readonly history: History;
  readonly sentAt: number;
  readonly attempts = new Set<AttemptMonitor>();
  /** Items from here on have been handed back, and are another batch's now. */
  kept: number;
  /** The positions of the items whose outcomes came ahead of the rest. */
  readonly settled = new Set<number>();
  /** Once two attempts have the same items, neither may hand any back early: the other could still run them. */
  isRace = false;
  /** How many of its items have failed, finally or not, and what the first one threw. */
  failures: { count: number; first: unknown } | undefined;
  /** Hears that its last outcomes have been delivered, before whoever waits for them can end the process. */
  onDelivered: (() => void) | undefined;
  #isDecided = false;

  constructor({ items, history }: Batch, sentAt: number) {
    this.items = items;
    this.history = history;
    this.sentAt = sentAt;
    this.kept = items.args.length;
  }

  /** The items that still depend on it. */
  get open(): ItemList | undefined {
    if (this.settled.size === 0) return sliceItems(this.items, 0, this.kept);
    const positions = Array.from({ length: this.kept }, (_, at) => at).filter((at) => !this.settled.has(at));
    return positions.length === 0 ? undefined : pickItems(this.items, positions);
  }

  /** Takes an attempt that has ended, and says whether its ending is the one that counts. */
  complete(attempt: AttemptMonitor, ending: AttemptEnd): boolean {
    this.attempts.delete(attempt);
    const hasResults = ending.kind === 'done' && ending.completion.outcomes > 0;
    if (this.#isDecided || (!hasResults && this.attempts.size > 0)) return false;
    this.#isDecided = true;
    for (const loser of this.attempts) loser.cancel();
    return true;
  }
}
