// The tasks that have the same code and options, and so can share batches. To the engine they are one execution.

import { coalesce, Timer } from '../../common/clock.js';
import { BatchScheduler } from '../../driver/batch-scheduler.js';
import type { Engine } from '../../driver/engine.js';
import type { WorkSource } from '../../driver/execution.js';
import type { ExecutionSettings } from '../../driver/execution-plan.js';
import type { ItemList, Outcomes } from '../../driver/items.js';
import { lengthOf } from '../../protocol/blob.js';
import { entryAt, listEntry } from '../../protocol/values/entries.js';
import { outcomeOf, type Task, type TaskTransport } from './task.js';
import type { EncodedValue, ValueStore } from './value-store.js';

/** An idle queue is kept this long, with what it has learnt of its tasks' cost. */
const IDLE_LIFE_MS = 2000;

const NO_KEYS = Buffer.alloc(0);

export class TaskQueue implements WorkSource, TaskTransport {
  isRetired = false;
  readonly counts = { invocations: 0, retries: 0 };
  readonly #reviewCancelled: () => void;
  readonly #engine: Engine;
  readonly #store: ValueStore;
  readonly #onRetired: (stopped: Promise<void>) => void;
  readonly #scheduler: BatchScheduler;
  readonly #idleTimer: Timer;
  readonly #tasks = new Set<Task>();
  /** The cancelled tasks that may be in flight, each with a function to call once it is not. */
  readonly #dropped = new Map<Task, () => void>();
  #queue: Task[] = [];
  #next = 0;
  #queued = 0;
  #sent = 0;
  #hasDropped = false;

  /** `onRetired` is called once the queue takes no more tasks, with a promise for the end of its batches. */
  constructor(
    engine: Engine,
    settings: ExecutionSettings,
    store: ValueStore,
    onRetired: (stopped: Promise<void>) => void,
  ) {
    this.#engine = engine;
    this.#store = store;
    this.#onRetired = onRetired;
    this.#scheduler = new BatchScheduler(engine, settings, this);
    this.#idleTimer = new Timer(engine.clock);
    this.#reviewCancelled = coalesce(engine.clock, () => this.#stopCancelledBatches());
  }

  get hasWork(): boolean {
    return this.#queued > 0;
  }

  add(task: Task): void {
    this.#idleTimer.clear();
    task.transport = this;
    this.#tasks.add(task);
    this.#queue.push(task);
    this.#queued++;
    this.#engine.dispatcher.wake();
  }

  remove(task: Task): void {
    task.transport = undefined;
    this.#tasks.delete(task);
    if (!task.isSent) this.#queued--;
    if (this.#tasks.size > 0 || this.isRetired) return;
    this.#queue = [];
    this.#next = 0;
    // A cancelled task may be waiting out a delay before a retry, which only stopping the scheduler cancels.
    if (this.#hasDropped) this.retire();
    else this.#idleTimer.set(IDLE_LIFE_MS, () => this.retire(), true);
  }

  drop(task: Task): Promise<void> | undefined {
    if (!task.isSent) return undefined;
    this.#hasDropped = true;
    return new Promise((resolve) => {
      this.#dropped.set(task, resolve);
      this.onBatchChange();
    });
  }

  retire(): void {
    if (this.isRetired) return;
    this.isRetired = true;
    this.#idleTimer.clear();
    const release = (): void => {
      for (const resolve of this.#dropped.values()) resolve();
    };
    this.#onRetired(this.#scheduler.stop().then(release));
  }

  remaining(): number {
    return this.#queued;
  }

  take(count: number, maxBytes: number): ItemList | undefined {
    const args: Task[] = [];
    const pieces: Buffer[] = [];
    const offsets = [0];
    for (let bytes = 0; this.#next < this.#queue.length && args.length < count && bytes < maxBytes; this.#next++) {
      const task = this.#queue[this.#next] as Task;
      if (task.end !== undefined) continue;
      const entry = listEntry((task.inputs as EncodedValue[]).map(({ entry }) => entry));
      task.isSent = true;
      for (const piece of entry) pieces.push(piece);
      bytes += lengthOf(entry);
      offsets.push(bytes);
      args.push(task);
    }
    if (2 * this.#next > this.#queue.length) {
      this.#queue = this.#queue.slice(this.#next);
      this.#next = 0;
    }
    if (args.length === 0) return undefined;
    this.#queued -= args.length;
    const demands = args[0]?.demand && args.map(({ demand }) => demand ?? []);
    const indices = Float64Array.from(args, () => this.#sent++);
    return {
      indices,
      args,
      pieces: [Buffer.concat(pieces)],
      offsets: Uint32Array.from(offsets),
      keys: NO_KEYS,
      demands,
    };
  }

  hasRoomFor(): boolean {
    return true;
  }

  numberOf(task: unknown): number {
    return (task as Task).number;
  }

  isWanted(task: unknown): boolean {
    return (task as Task).end === undefined;
  }

  deliver({ items, bytes, offsets, attempts, holds }: Outcomes): void {
    for (const [at, task] of (items.args as Task[]).entries()) {
      const entry = entryAt(bytes, offsets[at] as number);
      const held = holds?.get(items.indices[at] as number) ?? [];
      const outcome = outcomeOf(task.name, entry, attempts, () => this.#store.adopt(this.#engine, entry, held));
      if (task.end === undefined) task.finish(outcome);
      else if ('value' in outcome) this.#store.discard(outcome.value);
    }
  }

  fail(error: unknown): void {
    this.retire();
    for (const task of this.#tasks) task.finish({ error });
  }

  onBudgetSpent(error: Error): void {
    this.fail(error);
  }

  onBatchChange(): void {
    if (this.#dropped.size > 0) this.#reviewCancelled();
  }

  /**
   * A batch is stopped only once all its open tasks are cancelled. Until then, its other tasks finish or are handed
   * back.
   */
  #stopCancelledBatches(): void {
    const inFlight = new Set<unknown>();
    for (const { openItems, attempts } of this.#scheduler.execution.inFlight) {
      for (const task of openItems?.args ?? []) inFlight.add(task);
      if (openItems?.args.every((task) => !this.isWanted(task))) for (const attempt of attempts) attempt.cancel();
    }
    for (const [task, resolve] of this.#dropped) if (!inFlight.has(task) && this.#dropped.delete(task)) resolve();
  }
}
