import type { Attempt, Ending } from './attempt.js';
import type { ItemList } from './items.js';
import type { Batch, History } from './resend-queue.js';

/** A batch in flight: one attempt at it, or two that race. Exactly one ending says what becomes of its items. */
export class Flight implements Batch {
  readonly items: ItemList;
  readonly history: History;
  readonly sentAt: number;
  readonly attempts = new Set<Attempt>();
  /** Items from here on have been handed back, and are another batch's now. */
  kept: number;
  /** Once two attempts have the same items, neither may hand any back early: the other could still run them. */
  isRace = false;
  #isDecided = false;

  constructor({ items, history }: Batch, sentAt: number) {
    this.items = items;
    this.history = history;
    this.sentAt = sentAt;
    this.kept = items.args.length;
  }

  /** Takes an attempt that has ended, and says whether its ending is the one that counts. */
  land(attempt: Attempt, ending: Ending): boolean {
    this.attempts.delete(attempt);
    const hasResults = ending.kind === 'done' && ending.completion.outcomes > 0;
    if (this.#isDecided || (!hasResults && this.attempts.size > 0)) return false;
    this.#isDecided = true;
    for (const loser of this.attempts) loser.cancel();
    return true;
  }
}
