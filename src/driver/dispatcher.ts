// Shares the slots of a runtime among its executions.

import { type Clock, coalesce } from '../common/clock.js';
import { Admission } from './admission.js';
import type { Capacity } from './capacity.js';

/**
 * With nothing changing for this long, there is a deadlock. A paused generator gets longer, as its reader may only be
 * slow.
 */
const DEADLOCK_MS = { waiting: 5000, paused: 60_000 };

export interface Dispatchable {
  /** How many tasks the work is nested in. */
  readonly depth: number;
  /** Whether it has work that only time holds back. */
  readonly isDelayed: boolean;
  /** Whether it has work for which there are no workers or resources. */
  readonly isStarved: boolean;
  /** Sends one batch if it has one and a slot for it, and says whether it did. */
  trySend(): boolean;
  /** Fails the work, because nothing will ever make room for it. */
  starve(): void;
}

/**
 * Lets the executions of a driver send in turn, so that they share the slots fairly. The most deeply nested go first,
 * which keeps the fewest parents waiting.
 */
export class Dispatcher {
  readonly admission: Admission;
  /** To be called after any change that may let a batch be sent. */
  readonly wake: () => void;
  readonly #clock: Clock;
  readonly #capacity: Capacity;
  /** The senders at each depth. The one that sent last goes to the back. */
  readonly #senders: Set<Dispatchable>[] = [];
  #pendingIo = 0;
  #deadlock: { changes: number; cancel(): void } | undefined;

  constructor(clock: Clock, capacity: Capacity, warn: (message: string) => void) {
    this.#clock = clock;
    this.#capacity = capacity;
    this.admission = new Admission(clock, warn, () => capacity.idle);
    this.wake = coalesce(clock, () => {
      this.#sendAll();
      this.#watchForDeadlock();
    });
  }

  add(sender: Dispatchable): void {
    while (this.#senders.length <= sender.depth) this.#senders.push(new Set());
    this.#senders[sender.depth]?.add(sender);
    this.wake();
  }

  /** Whether some work is held back for want of workers or resources. */
  get isAnyStarved(): boolean {
    return this.#senders.some((senders) => [...senders].some(({ isStarved }) => isStarved));
  }

  remove(sender: Dispatchable): void {
    this.#senders[sender.depth]?.delete(sender);
    if (this.#deadlock !== undefined) this.wake();
  }

  /** Marks I/O of the driver, such as an upload. While any is under way, waiting workers are not in a deadlock. */
  async during<T>(work: Promise<T>): Promise<T> {
    this.#pendingIo++;
    try {
      return await work;
    } finally {
      this.#pendingIo--;
      this.wake();
    }
  }

  #sendAll(): void {
    for (const senders of this.#senders.toReversed()) {
      // A set's iterator also visits what is added during the loop, so the loop goes round until no sender has more to
      // send.
      for (const sender of senders) {
        if (!this.admission.isOpen) return;
        if (sender.trySend() && senders.delete(sender)) senders.add(sender);
      }
    }
  }

  #watchForDeadlock(): void {
    const { changes, counts } = this.#capacity;
    const isStill = this.#starved() !== undefined;
    if (isStill && this.#deadlock?.changes === changes) return;
    this.#deadlock?.cancel();
    this.#deadlock = undefined;
    if (!isStill) return;
    const cancel = this.#clock.after(DEADLOCK_MS[counts.paused > 0 ? 'paused' : 'waiting'], () => {
      this.#deadlock = undefined;
      if (this.#capacity.changes === changes) this.#starved()?.starve();
      this.wake();
    });
    this.#deadlock = { changes, cancel };
  }

  /** The deepest sender that has no room, if nothing is under way that could make some. */
  #starved(): Dispatchable | undefined {
    if (this.#capacity.idle === 0 || this.#capacity.counts.running + this.#pendingIo > 0) return undefined;
    const all = this.#senders.flatMap((senders) => [...senders]);
    return all.some(({ isDelayed }) => isDelayed) ? undefined : all.findLast(({ isStarved }) => isStarved);
  }
}
