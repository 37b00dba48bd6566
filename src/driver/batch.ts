// A batch, from the queue in which it waits to be sent again to the attempts that have it in flight.

import type { Clock } from '../common/clock.js';
import { countFrom } from '../common/collections.js';
import type { ResolvedOptions } from '../options/map-options.js';
import type { WillRetry } from '../protocol/batch-blobs.js';
import type { GrantChange } from '../protocol/grants.js';
import type { Completion } from '../protocol/records.js';
import { firstIndex, type ItemList, pickItems, sliceItems } from './items.js';
import type { Holding } from './limits/holding.js';

/** What has happened to a batch's items so far. It is the same for all the items of one batch. */
export interface History {
  failures: number;
  crashes: number;
  /** How often a worker could not read or store what the items needed. */
  storageFailures: number;
  /** The size of executor that they need, since they ran out of memory on a smaller one. */
  memoryMb?: number;
  /** How often a service has asked that they be tried later. */
  refusals?: number;
  /** Under limits, the most of them that may share a batch, as one of them may have killed a worker. */
  mostItems?: number;
}

export interface Batch {
  items: ItemList;
  history: History;
}

export const NO_HISTORY: History = { failures: 0, crashes: 0, storageFailures: 0 };

export function willRetry({ failures, crashes }: History, options: ResolvedOptions): WillRetry {
  const failure = failures < options.retries;
  return { failure, timeout: failure && !options.sparesTimeouts, crash: crashes < options.crashRetries };
}

export function attemptNumber({ failures, crashes, refusals = 0 }: History): number {
  return failures + crashes + refusals + 1;
}

/**
 * `unclaimed`: no item is to blame, as the event was never claimed, or something else deleted, damaged or revoked its
 * row. `lost`: the executor died while it worked.
 */
export type AttemptEnd = { kind: 'done'; completion: Completion } | { kind: 'unclaimed' } | { kind: 'lost' };

interface BatchAttempt {
  cancel(): void;
  changeGrant(head: GrantChange): void;
}

/**
 * A batch that has one attempt in flight, or two that race. The end of exactly one attempt decides what becomes of its
 * items.
 */
export class InFlightBatch implements Batch {
  readonly items: ItemList;
  readonly history: History;
  readonly sentAt: number;
  readonly attempts = new Set<BatchAttempt>();
  /** The items from this position on have been handed back, and belong to another batch now. */
  keptCount: number;
  /** The positions of the items whose outcomes were sent ahead of the rest, or that an earlier driver has dealt with. */
  readonly settled = new Set<number>();
  /** Once two attempts have the same items, neither may hand any back early, because the other could still run them. */
  isRace = false;
  /** How many items have failed, finally or not, and what the first of them threw. */
  failures: { count: number; first: unknown } | undefined;
  /** Given if it runs under limits. */
  holding: Holding | undefined;
  /** How many of `settled` the executor has given back unstarted. */
  returnedCount = 0;
  #isDecided = false;
  #isPaused = false;

  constructor({ items, history }: Batch, sentAt: number) {
    this.items = items;
    this.history = history;
    this.sentAt = sentAt;
    this.keptCount = items.args.length;
  }

  /** The items that have no outcome and have not been handed back. */
  get openItems(): ItemList | undefined {
    return this.#openBetween(0, this.keptCount);
  }

  /** Gives up the items from a position on. Returns those of them that have no outcome. */
  handBack(keptCount: number): ItemList | undefined {
    const items = this.#openBetween(keptCount, this.keptCount);
    this.keptCount = keptCount;
    return items;
  }

  /** Gives up all but the items that have started, and returns them. */
  returnAllBut(started: ReadonlySet<number>): ItemList | undefined {
    const positions = countFrom(0, this.keptCount).filter(
      (position) => !started.has(position) && !this.settled.has(position),
    );
    for (const position of positions) this.settled.add(position);
    this.returnedCount += positions.length;
    return positions.length === 0 ? undefined : pickItems(this.items, positions);
  }

  /** Tells its executors to start no more items. */
  pause(): void {
    if (!this.#isPaused) for (const attempt of this.attempts) attempt.changeGrant({ kind: 'pause' });
    this.#isPaused = true;
  }

  #openBetween(from: number, to: number): ItemList | undefined {
    if (this.settled.size === 0) return sliceItems(this.items, from, to);
    const positions = countFrom(from, to - from).filter((position) => !this.settled.has(position));
    return positions.length === 0 ? undefined : pickItems(this.items, positions);
  }

  /** Returns whether this attempt's end is the one that counts. If it is, the other attempt is cancelled. */
  complete(attempt: BatchAttempt, end: AttemptEnd): boolean {
    this.attempts.delete(attempt);
    const hasResults = end.kind === 'done' && end.completion.outcomes > 0;
    if (this.#isDecided || (!hasResults && this.attempts.size > 0)) return false;
    this.#isDecided = true;
    for (const loser of this.attempts) loser.cancel();
    return true;
  }
}

/** Holds the batches that are to be sent again, and gives out first the one that is earliest in the input. */
export class ResendQueue {
  /** How many items are ready to go. */
  count = 0;
  /** The batch that is earliest in the input comes last. */
  readonly #ready: Batch[] = [];
  readonly #timers = new Set<() => void>();
  readonly #clock: Clock;
  readonly #onReady: () => void;
  #closed = false;

  constructor(clock: Clock, onReady: () => void) {
    this.#clock = clock;
    this.#onReady = onReady;
  }

  /** Whether some batch is waiting out its delay. */
  get isDelayed(): boolean {
    return this.#timers.size > 0;
  }

  get next(): Batch | undefined {
    return this.#ready.at(-1);
  }

  push(batch: Batch, delayMs = 0): void {
    if (this.#closed) return;
    if (delayMs > 0) {
      const cancel = this.#clock.after(delayMs, () => {
        this.#timers.delete(cancel);
        this.push(batch);
      });
      this.#timers.add(cancel);
      return;
    }
    this.count += batch.items.args.length;
    const index = firstIndex(batch.items);
    this.#ready.splice(this.#ready.findLastIndex(({ items }) => firstIndex(items) > index) + 1, 0, batch);
    this.#onReady();
  }

  /** Takes up to `count` items of the next batch, and leaves the rest queued. */
  take(count: number): Batch {
    const { items, history } = this.#ready.pop() as Batch;
    this.count -= items.args.length;
    if (items.args.length <= count) return { items, history };
    this.push({ items: sliceItems(items, count), history });
    return { items: sliceItems(items, 0, count), history };
  }

  close(): void {
    this.#closed = true;
    this.#ready.length = 0;
    for (const cancel of this.#timers) cancel();
  }
}
