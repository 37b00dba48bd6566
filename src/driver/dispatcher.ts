// Shares the slots of a runtime among its executions.

import { type Clock, coalesce } from '../common/clock.js';
import { Admission } from './admission.js';
import type { Capacity } from './capacity.js';

/**
 * With nothing changing for this long, there is a deadlock. A paused generator gets longer, as its reader may only be
 * slow.
 */
const DEADLOCK_MS = { waiting: 5000, paused: 60_000 };

/** An attempt that waits for other work, and whose items may be run again. */
export interface Preemptible {
  readonly isCancelled: boolean;
  cancel(): void;
}

export interface Dispatchable {
  /** How many tasks the work is nested in. */
  readonly depth: number;
  /** Whether it has work that only time holds back. */
  readonly isDelayed: boolean;
  /** Whether it has work for which there are no workers or resources. */
  readonly isStarved: boolean;
  /** Its attempts that could be stopped to free their workers, oldest first. */
  readonly preemptible?: readonly Preemptible[];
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
  readonly #warn: (message: string) => void;
  #deadlock: { changes: number; cancel(): void } | undefined;

  constructor(clock: Clock, capacity: Capacity, warn: (message: string) => void, room?: number) {
    this.#clock = clock;
    this.#capacity = capacity;
    this.#warn = warn;
    this.admission = new Admission(clock, warn, () => capacity.idle, room);
    this.wake = coalesce(clock, () => {
      this.#sendAll();
      // The work that nested too deeply has ended.
      if (capacity.workers === capacity.counts.resting && capacity.pendingIo === 0) capacity.resetParentLimit();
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
    this.#capacity.pendingIo++;
    try {
      return await work;
    } finally {
      this.#capacity.pendingIo--;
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
      const starved = this.#capacity.changes === changes ? this.#starved() : undefined;
      if (starved !== undefined && !this.#preempt()) starved.starve();
      this.wake();
    });
    this.#deadlock = { changes, cancel };
  }

  /**
   * Work that nests deeper than expected can fill every worker with parents. All but the oldest at the shallowest depth
   * that has several are then stopped, and sent again later. Returns whether that will free a worker.
   */
  #preempt(): boolean {
    const capacity = this.#capacity;
    const byDepth = this.#senders.map((senders) => [...senders].flatMap(({ preemptible = [] }) => preemptible));
    if (byDepth.flat().some(({ isCancelled }) => isCancelled)) return true;
    const [, ...stopped] = byDepth.find(({ length }) => length > 1) ?? [];
    if (!capacity.isFull || capacity.parentLimit === 0 || stopped.length === 0) return false;
    // As the limit falls each time, this cannot go on for ever.
    capacity.parentLimit = Math.floor(capacity.parentLimit / 2);
    this.#warn(
      `All ${capacity.workers} workers were waiting for nested work, so ${stopped.length} of them were stopped, and ` +
        'their items will run again from the start. To avoid that, give the outermost call a lower `concurrency`.',
    );
    for (const attempt of stopped) attempt.cancel();
    return true;
  }

  /** The deepest sender that has no room, if nothing is under way that could make some. */
  #starved(): Dispatchable | undefined {
    if (this.#capacity.idle === 0 || this.#capacity.counts.running + this.#capacity.pendingIo > 0) return undefined;
    const all = this.#senders.flatMap((senders) => [...senders]);
    return all.some(({ isDelayed }) => isDelayed) ? undefined : all.findLast(({ isStarved }) => isStarved);
  }
}
