import type { Clock } from '../protocol/clock.js';
import { SHAPE_LIMIT, shapeOf } from '../protocol/shape.js';
import { EntryWriter, entryOffsets, type Failure, readEntry } from '../protocol/values/entries.js';
import { type Handle, type Revive, Stored } from '../protocol/values/handles.js';
import { refuseHandles, type UnserializableError } from '../protocol/values/refusal.js';
import { hasEveryClass } from '../protocol/values/to-tree.js';
import type { Job, Report } from './runner.js';
import type { RunnerContext } from './runner-context.js';

export type ItemFunction = (arg: unknown) => unknown;

/** The part of fanray that user code calls inside a runner. */
export interface RunnerHooks {
  revive: Revive;
  /** The function to give a job's items to. */
  adapt(fn: ItemFunction, job: Job): ItemFunction;
  /** The result of an item holds these refs. */
  onHandles(item: number, handles: readonly Handle[]): void;
}

/** What the loop needs of the process that it runs in. */
export interface LoopHost {
  clock: Clock;
  runnerContext: RunnerContext;
  runnerHooks: RunnerHooks;
  /** Must have delivered the report when it returns: the next item may block or end the process. */
  report(report: Report): void;
  hasLeakedHandles(): boolean;
  /** Is told while finished items may be waiting for the next report. */
  stalls?: { hold(): void; release(): void };
  /** Called while the job can still speak to the driver, once all its items have run. */
  afterItems?(): Promise<void> | undefined;
  /** Where items overlap, is given each one to start, so that it can tell later which is running. */
  overlapping?: { run(item: number, start: ItemFunction, arg: unknown): unknown };
  /** Items that this process has finished, over all its jobs. */
  itemsRun: number;
}

// A report costs far more than a trivial item, so quick items are announced many at a time. If the process then dies,
// the few that were announced run again one by one. A process's first items, and slow ones, are each announced alone.
const ANNOUNCED_ALONE = 256;
const STRIDE_MS = 20;
const MAX_STRIDE = 2048;
const REPORT_BYTES = 2 ** 20;

/** A timer this late was held up by some item that blocked the thread, which may not be the one that it times. */
const BLOCKED_MS = 50;

export function timeoutFailure(timeoutMs: number): Failure {
  return { kind: 'timeout', detail: `ran for longer than its timeoutMs of ${timeoutMs}` };
}

/** Works through one job inside a runner. */
export class ItemLoop {
  readonly #fn: ItemFunction;
  readonly #job: Job;
  readonly #host: LoopHost;
  readonly #offsets: Uint32Array;
  readonly #writer: EntryWriter;
  /** The items that this process may still run. */
  readonly #allowed: number;
  readonly #startedAt: number;
  /** For each item that is being awaited, the way to stop waiting for it. */
  readonly #awaited = new Set<(failure: Failure) => void>();
  #finished: number[] = [];
  #next = 0;
  #announced = 0;
  #stride = 1;
  #reportedAt: number;
  #reportedBytes = 0;
  #reportIsDue = false;
  #abandoned = false;
  #ended = false;
  #writing = 0;
  #isInFunction = false;
  /** The first item that this process has run, to see whether the function changes it. */
  #first: unknown;

  constructor(fn: ItemFunction, job: Job, host: LoopHost) {
    this.#fn = host.runnerHooks.adapt(fn, job);
    this.#writer = new EntryWriter(
      job.isKept ? refuseHandles : (handles) => host.runnerHooks.onHandles(this.#writing, handles),
      // A map's results go to the code that shipped the function, and a task's may go on to any other.
      job.calling === 'task' ? undefined : hasEveryClass,
    );
    this.#allowed = (job.itemsPerRunner ?? Number.POSITIVE_INFINITY) - host.itemsRun;
    this.#job = job;
    this.#host = host;
    this.#offsets = entryOffsets(job.args);
    this.#startedAt = this.#reportedAt = host.clock.now();
  }

  async run(): Promise<void> {
    const lanes = Math.min(this.#job.itemConcurrency, this.#offsets.length - 1);
    this.#host.runnerContext.beginJob(this.#job);
    await Promise.all(Array.from({ length: lanes }, () => this.#lane()));
    const finishing = this.#ended ? undefined : this.#host.afterItems?.();
    if (finishing !== undefined) {
      this.flush();
      await finishing;
    }
    this.#host.runnerContext.endJob();
    if (!this.#ended) this.#report(this.#next, this.#abandoned || this.#next >= this.#allowed ? 'retire' : 'idle');
    this.#ended = true;
  }

  /** Starts and reports nothing more: the process is about to be killed, and what its items do now is no outcome. */
  halt(): void {
    this.#ended = true;
  }

  /** Reports exactly what has started and finished. */
  flush(): void {
    if (!this.#ended) this.#report(this.#next);
  }

  /** Called in the middle of any code. Only inside the user's function is the loop's own state whole. */
  flushIfInFunction(): void {
    if (this.#isInFunction) this.flush();
  }

  /** Fails the items that are being awaited, when nothing is left that could settle them. */
  failAwaited(thrown: unknown): void {
    for (const abandon of this.#awaited) abandon({ kind: 'throw', detail: thrown });
  }

  async #lane(): Promise<void> {
    // Called bare, so that the function does not get this loop as its `this`.
    const fn = this.#fn;
    const { runnerContext, runnerHooks } = this.#host;
    const overlapping = this.#job.itemConcurrency > 1 ? this.#host.overlapping : undefined;
    const start = (arg: unknown): unknown =>
      arg instanceof Stored ? runnerContext.load(arg, runnerHooks.revive).then(fn) : fn(arg);
    while (this.#mayStart()) {
      const item = this.#next++;
      const startedAt = this.#job.timeoutMs === undefined ? 0 : this.#host.clock.now();
      let value: unknown;
      try {
        runnerContext.beginItem(this.#job.itemConcurrency === 1 ? item : undefined, startedAt);
        const arg = readEntry(this.#job.args, this.#offsets[item] as number, runnerHooks.revive);
        if (item === 0 && this.#host.itemsRun === 0) this.#first = arg;
        this.#isInFunction = true;
        value = overlapping === undefined ? start(arg) : overlapping.run(item, start, arg);
        this.#isInFunction = false;
        if (typeof (value as PromiseLike<unknown> | undefined)?.then === 'function') {
          await this.#await(item, value, startedAt);
          continue;
        }
      } catch (thrown) {
        this.#isInFunction = false;
        this.#fail(item, { kind: 'throw', detail: thrown });
        continue;
      }
      this.#succeed(item, value);
    }
  }

  #mayStart(): boolean {
    const count = this.#offsets.length - 1;
    if (this.#next === count || this.#next >= this.#allowed || this.#abandoned || this.#ended) return false;
    const { clock } = this.#host;
    let now = clock.now();
    const isSlow = now - this.#reportedAt > STRIDE_MS || this.#writer.length > REPORT_BYTES;
    if (this.#next === this.#announced || isSlow) {
      const { reportsEachItem, timeoutMs } = this.#job;
      const alone = reportsEachItem || timeoutMs !== undefined || this.#host.itemsRun < ANNOUNCED_ALONE;
      const fitted = isSlow ? Math.ceil(this.#finished.length / 2) : 2 * this.#stride;
      this.#stride = alone ? 1 : Math.max(1, Math.min(fitted, MAX_STRIDE));
      this.#report(Math.min(count, this.#next + this.#stride));
      now = this.#reportedAt = clock.now();
    }
    // The budget is checked after the report. So once it has passed, the executor has heard of all that will start.
    const { budgetMs = Number.POSITIVE_INFINITY, budgetBytes } = this.#job;
    return this.#next === 0 || (now - this.#startedAt < budgetMs && this.#reportedBytes < budgetBytes);
  }

  #await(item: number, promise: unknown, startedAt: number): Promise<void> {
    const { clock } = this.#host;
    const { timeoutMs, itemConcurrency } = this.#job;
    this.#reportSoon();
    return new Promise((resolve) => {
      let cancelTimer: (() => void) | undefined;
      const end = (record: () => void): void => {
        if (!this.#awaited.delete(abandon)) return;
        cancelTimer?.();
        record();
        if (itemConcurrency > 1) this.#reportSoon();
        resolve();
      };
      const abandon = (failure?: Failure): void =>
        end(() => {
          this.#abandoned = true;
          if (failure !== undefined) this.#fail(item, failure);
        });
      this.#awaited.add(abandon);
      // An item that runs alone is timed by the executor, which can also stop it.
      if (timeoutMs !== undefined && itemConcurrency > 1) {
        const due = startedAt + timeoutMs;
        cancelTimer = clock.after(due - clock.now(), () =>
          abandon(clock.now() - due > BLOCKED_MS ? undefined : timeoutFailure(timeoutMs)),
        );
      }
      Promise.resolve(promise).then(
        (value) => end(() => this.#succeed(item, value)),
        (thrown) => end(() => this.#fail(item, { kind: 'throw', detail: thrown })),
      );
    });
  }

  /** Items that really wait are not quick, so what finished before them is not held back. */
  #reportSoon(): void {
    if (this.#reportIsDue) return;
    this.#reportIsDue = true;
    this.#host.clock.defer(() => {
      this.#reportIsDue = false;
      if (this.#finished.length > 0 || this.#announced > this.#next) this.flush();
    });
  }

  #succeed(item: number, value: unknown): void {
    this.#writing = item;
    if (item === 0 && value === undefined) this.#checkItemKept();
    try {
      this.#writer.value(value);
    } catch (refusal) {
      this.#writer.failure({ kind: 'value', detail: (refusal as UnserializableError).message });
    }
    this.#finish(item);
  }

  /** A function that returns nothing and changes its item has most likely been written to fill in the script's objects. */
  #checkItemKept(): void {
    const { calling, args } = this.#job;
    const item = calling === 'indexed' ? (this.#first as unknown[] | undefined)?.[0] : this.#first;
    if (calling === 'task' || typeof item !== 'object' || item === null || item instanceof Stored) return;
    const leavesOf = (value: unknown): string => JSON.stringify([...shapeOf(value, SHAPE_LIMIT).leaves]);
    if (leavesOf(this.#first) === leavesOf(readEntry(args, 0, this.#host.runnerHooks.revive))) return;
    const message =
      "A function changed its item and returned nothing. It has only a copy, so the script's own is as it was. Return the item, and use the map's results.";
    this.#host.runnerContext.say({ kind: 'warning', code: 'FANRAY_ITEM_COPIED', message });
  }

  #fail(item: number, failure: Failure): void {
    this.#writer.failure(failure);
    this.#finish(item);
  }

  #finish(item: number): void {
    this.#finished.push(item);
    this.#host.runnerContext.endItem();
  }

  #report(started: number, end?: Report['end']): void {
    const host = this.#host;
    if (started > this.#next + 1) host.stalls?.hold();
    else host.stalls?.release();
    const outcomes = this.#writer.take();
    const finished = this.#job.itemConcurrency === 1 ? this.#finished.length : this.#finished;
    const hasLeakedHandles = this.#abandoned || (host.itemsRun + this.#finished.length > 0 && host.hasLeakedHandles());
    host.itemsRun += this.#finished.length;
    this.#finished = [];
    this.#announced = started;
    this.#reportedBytes += outcomes.length;
    host.report({ started, finished, outcomes, busyMs: host.clock.now() - this.#startedAt, hasLeakedHandles, end });
  }
}
