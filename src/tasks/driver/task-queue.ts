import { BatchScheduler } from '../../driver/batch-scheduler.js';
import type { Engine } from '../../driver/engine.js';
import type { ItemList } from '../../driver/items.js';
import type { Outcomes } from '../../driver/outcomes.js';
import type { RunSettings, WorkSource } from '../../driver/run-settings.js';
import { lengthOf } from '../../protocol/blob.js';
import { entryAt, listEntry } from '../../protocol/values/entries.js';
import type { Outcome } from './objects.js';
import { outcomeOf } from './outcome.js';
import type { Task, TaskTransport } from './task.js';
import type { Value, ValueStore } from './value-store.js';

/** An idle queue is kept this long, with what it has learnt of its tasks' cost. */
const IDLE_LIFE_MS = 2000;

const NO_KEYS = Buffer.alloc(0);

export interface TaskQueueHost {
  engine: Engine;
  store: ValueStore;
  /** It takes no more tasks. `stopped` is the end of its batches. */
  onRetired(stopped: Promise<void>): void;
}

/** The tasks that have the same code and options, and so can share batches. To the engine they are one run. */
export class TaskQueue implements WorkSource, TaskTransport {
  isRetired = false;
  readonly #host: TaskQueueHost;
  readonly #run: BatchScheduler;
  readonly #tasks = new Set<Task>();
  /** Cancelled tasks that may be in flight, each with what to call once it is not. */
  readonly #dropped = new Map<Task, () => void>();
  #queue: Task[] = [];
  #next = 0;
  #queued = 0;
  #sent = 0;
  #hasDropped = false;
  #isReviewDue = false;
  #cancelRetiring: (() => void) | undefined;

  constructor(settings: RunSettings, host: TaskQueueHost) {
    this.#host = host;
    this.#run = new BatchScheduler(host.engine, settings, this, { invocations: 0, retries: 0 });
  }

  get hasWork(): boolean {
    return this.#queued > 0;
  }

  add(task: Task): void {
    this.#cancelRetiring?.();
    this.#cancelRetiring = undefined;
    task.transport = this;
    this.#tasks.add(task);
    this.#queue.push(task);
    this.#queued++;
    this.#host.engine.dispatcher.wake();
  }

  remove(task: Task): void {
    task.transport = undefined;
    this.#tasks.delete(task);
    if (!task.isSent) this.#queued--;
    if (this.#tasks.size > 0 || this.isRetired) return;
    this.#queue = [];
    this.#next = 0;
    // A cancelled task may be waiting out a delay before a retry, which only stopping the run calls off.
    if (this.#hasDropped) this.retire();
    else this.#cancelRetiring = this.#host.engine.clock.after(IDLE_LIFE_MS, () => this.retire(), true);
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
    this.#cancelRetiring?.();
    const release = (): void => {
      for (const resolve of this.#dropped.values()) resolve();
    };
    this.#host.onRetired(this.#run.stop().then(release));
  }

  remaining(): number {
    return this.#queued;
  }

  take(count: number, maxBytes: number): ItemList | undefined {
    const [args, pieces, offsets]: [Task[], Buffer[], number[]] = [[], [], [0]];
    for (let bytes = 0; this.#next < this.#queue.length && args.length < count && bytes < maxBytes; this.#next++) {
      const task = this.#queue[this.#next] as Task;
      if (task.end !== undefined) continue;
      const entry = listEntry((task.inputs as Value[]).map(({ entry }) => entry));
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
    const indices = Float64Array.from(args, () => this.#sent++);
    return { indices, args, pieces: [Buffer.concat(pieces)], offsets: Uint32Array.from(offsets), keys: NO_KEYS };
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

  deliver(outcomes: Outcomes): void {
    for (const [at, task] of (outcomes.items.args as Task[]).entries()) {
      const outcome = this.#outcomeAt(outcomes, at, task.name);
      if (task.end === undefined) task.finish(outcome);
      else if ('value' in outcome) this.#host.store.discard(outcome.value);
    }
  }

  fail(error: unknown): void {
    this.retire();
    for (const task of this.#tasks) task.finish({ error });
  }

  /** A batch is stopped only once all its open tasks are cancelled. Others soon finish or are handed back. */
  onBatchChange(): void {
    if (this.#dropped.size === 0 || this.#isReviewDue) return;
    this.#isReviewDue = true;
    this.#host.engine.clock.defer(() => {
      this.#isReviewDue = false;
      const inFlight = new Set<unknown>();
      for (const { open, attempts } of this.#run.inFlightBatches) {
        for (const task of open?.args ?? []) inFlight.add(task);
        if (open?.args.every((task) => !this.isWanted(task))) for (const attempt of attempts) attempt.cancel();
      }
      for (const [task, resolve] of this.#dropped) if (!inFlight.has(task) && this.#dropped.delete(task)) resolve();
    });
  }

  #outcomeAt({ items, bytes, offsets, attempts, holds }: Outcomes, at: number, name: string): Outcome {
    const held = holds?.get(items.indices[at] as number) ?? [];
    return outcomeOf(entryAt(bytes, offsets[at] as number), { ...this.#host, name, attempts, holds: held });
  }
}
