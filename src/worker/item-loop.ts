// The loop inside a runner that calls the user's function for each item, and reports the outcomes.

import { type Clock, coalesce } from '../common/clock.js';
import { contiguous } from '../protocol/blob.js';
import type { GrantChange, GrantHead, Refusal } from '../protocol/grants.js';
import type { LocalHead } from '../protocol/messages.js';
import { EntryReader, entryOffsets, type Failure, readEntry } from '../protocol/values/entries.js';
import { EntryWriter } from '../protocol/values/entry-writer.js';
import { type Handle, type Revive, Stored } from '../protocol/values/handles.js';
import { hasEveryClass } from '../protocol/values/to-tree.js';
import { refuseHandles, type UnserializableError } from '../protocol/values/unserializable.js';
import { changedItemWarning } from './changed-item.js';
import { FailureJudge } from './failure-judge.js';
import { Gate } from './gate.js';
import { ReportPace } from './report-pace.js';
import type { Assignment, RunnerReport } from './runner.js';
import type { RunnerContext } from './runner-context.js';

export type ItemFunction = (arg: unknown) => unknown;

/** The part of fanray that user code calls inside a runner. */
export interface RunnerHooks {
  revive: Revive;
  /** Gives the function to call with each item of an assignment. */
  adapt(fn: ItemFunction, assignment: Assignment): ItemFunction;
  /** The result of an item holds these refs. */
  onHandles(item: number, handles: readonly Handle[]): void;
}

/** What the loop needs of the process that it runs in. */
export interface LoopHost {
  clock: Clock;
  context: RunnerContext;
  hooks: RunnerHooks;
  /**
   * Must have delivered the report when it returns: the next item may block or end the process, and the bytes of the
   * outcomes are written over.
   */
  report(report: RunnerReport): void;
  hasLeakedHandles(): boolean;
  /**
   * Between `hold` and `release`, finished items may be unreported, so a second thread watches for an item that blocks.
   */
  stalls?: { hold(): void; release(): void };
  /** Is called once all the items have run, while the runner can still send messages to the driver. */
  afterItems?(): Promise<void> | undefined;
  onThrown?(thrown: unknown): void;
  /** The time for which the process has computed so far. */
  cpuMs?(): number;
  /** Where items overlap, starts each one in a context that tells later which item is running. */
  overlapping?: { run(item: number, start: ItemFunction, arg: unknown): unknown };
  /** How many items this process has finished, over all its assignments. */
  itemsRun: number;
}

/** Outcomes are reported once they are this large. */
const REPORT_BYTES = 2 ** 20;

/** A timer this late was held up by some item that blocked the thread, which may not be the one that it times. */
const BLOCKED_MS = 50;

export function timeoutFailure(timeoutMs: number): Failure {
  return { kind: 'timeout', detail: `ran for longer than its timeoutMs of ${timeoutMs}` };
}

/** Works through one assignment. */
export class ItemLoop {
  readonly #fn: ItemFunction;
  readonly #assignment: Assignment;
  // Assignments differ in shape, and V8 would compile the loop again for each. So what it reads of one is copied here.
  readonly #timeoutMs: number | undefined;
  readonly #itemConcurrency: number;
  readonly #handBack: { afterMs: number; afterBytes: number };
  readonly #pace: ReportPace;
  readonly #host: LoopHost;
  readonly #args: Buffer;
  readonly #reader: EntryReader;
  readonly #offsets: Uint32Array;
  readonly #writer: EntryWriter;
  /** How many more items this process may run. */
  readonly #allowed: number;
  readonly #startedAt: number;
  /** For each item that is being awaited, a function that stops waiting for it. */
  readonly #awaited = new Set<(failure: Failure) => void>();
  /** An item that really waits is not quick, so the outcomes before it are reported without waiting for it. */
  readonly #reportSoon: () => void;
  readonly #judge: FailureJudge;
  readonly #gate: Gate | undefined;
  /** Under a grant, the place among the arguments of each item that has been admitted. */
  readonly #admitted: number[] = [];
  readonly #cpuMsAtStart: number | undefined;
  #hasAwaited = false;
  #isPaused = false;
  /** The items that have finished since the last report. They are listed only if they overlap. */
  #finished: number[] = [];
  #finishedCount = 0;
  #next = 0;
  #announced = 0;
  #reportedBytes = 0;
  #abandoned = false;
  #ended = false;
  #writing = 0;
  #isInFunction = false;
  /** The first item that this process has run, to see whether the function changes it. */
  #first: unknown;

  constructor(fn: ItemFunction, assignment: Assignment, host: LoopHost) {
    this.#fn = host.hooks.adapt(fn, assignment);
    this.#writer = new EntryWriter(
      assignment.isCheckpointed ? refuseHandles : (handles) => host.hooks.onHandles(this.#writing, handles),
      // A map's results go to the code that shipped the function, and a task's may go on to any other.
      assignment.calling === 'task' ? undefined : hasEveryClass,
    );
    this.#allowed = (assignment.itemsPerRunner ?? Number.POSITIVE_INFINITY) - host.itemsRun;
    this.#assignment = assignment;
    this.#timeoutMs = assignment.options.timeoutMs;
    this.#itemConcurrency = assignment.itemConcurrency;
    const { handBackAfterMs: afterMs = Number.POSITIVE_INFINITY, handBackAfterBytes: afterBytes } = assignment;
    this.#handBack = { afterMs, afterBytes };
    this.#host = host;
    this.#args = contiguous(assignment.args);
    this.#reader = new EntryReader(this.#args, host.hooks.revive);
    this.#offsets = entryOffsets(this.#args);
    this.#startedAt = host.clock.now();
    const isWatched = assignment.reportsEachItem || this.#timeoutMs !== undefined;
    this.#pace = new ReportPace(host.clock, this.#startedAt, isWatched);
    this.#cpuMsAtStart = host.cpuMs?.();
    this.#judge = new FailureJudge(fn, assignment.heedsStatus, host.clock);
    this.#gate =
      assignment.grant &&
      new Gate(
        assignment.grant,
        host.clock,
        () => this.#ended || host.context.notify<LocalHead>({ kind: 'gate-closed' }),
      );
    this.#reportSoon = coalesce(host.clock, () => {
      if (this.#finishedCount > 0 || this.#announced > this.#next) this.flush();
    });
  }

  async run(): Promise<void> {
    const overlap = Math.min(this.#itemConcurrency, this.#offsets.length - 1);
    this.#host.context.beginAssignment(this.#assignment);
    this.#host.context.onGrantChange = (change) => this.#changeGrant(change);
    await Promise.all(Array.from({ length: overlap }, () => this.#drain()));
    this.#gate?.close();
    const finishing = this.#ended ? undefined : this.#host.afterItems?.();
    if (finishing !== undefined) {
      this.flush();
      await finishing;
    }
    this.#host.context.endAssignment();
    if (!this.#ended)
      this.#report(this.#next, { end: this.#abandoned || this.#next >= this.#allowed ? 'retire' : 'idle' });
    this.#ended = true;
  }

  /** Starts and reports nothing more: the process is about to be killed, and what its items do now is no outcome. */
  halt(): void {
    this.#ended = true;
    this.#gate?.close();
  }

  /** Reports exactly what has started and finished. */
  flush(): void {
    if (!this.#ended) this.#report(this.#next);
  }

  /**
   * May be called in the middle of any code. The loop's own state is consistent only while the user's function runs.
   */
  flushIfInFunction(): void {
    if (this.#isInFunction) this.flush();
  }

  /** Fails the items that are being awaited, when nothing is left that could settle them. */
  failAwaited(thrown: unknown): void {
    for (const abandon of this.#awaited) abandon({ kind: 'throw', detail: thrown });
  }

  async #drain(): Promise<void> {
    // The function is called from a variable, so that it does not get this loop as its `this`.
    const fn = this.#fn;
    const { context, hooks } = this.#host;
    const start = (arg: unknown): unknown =>
      arg instanceof Stored ? context.load(arg, hooks.revive).then(fn) : fn(arg);
    for (let waiting = this.#runUntilWait(start); waiting !== undefined; waiting = this.#runUntilWait(start))
      await waiting;
  }

  /** Runs items until one returns a promise, and gives the wait for that one. Gives nothing once no item may start. */
  #runUntilWait(start: ItemFunction): Promise<void> | undefined {
    const gate = this.#gate;
    for (;;) {
      const place = gate === undefined ? (this.#mayStart() ? this.#next : undefined) : this.#admit(gate);
      if (typeof place !== 'number') return place;
      const waiting = this.#runFrom(place, start);
      if (waiting !== undefined) return waiting;
    }
  }

  /**
   * Runs one item, and those after it that need no report first. Reporting is kept out of this loop, because V8 would
   * compile all of that into it, and again whenever a result is of a new type.
   */
  #runFrom(first: number, start: ItemFunction): Promise<void> | undefined {
    const { context, clock } = this.#host;
    const itemConcurrency = this.#itemConcurrency;
    const overlapping = itemConcurrency > 1 ? this.#host.overlapping : undefined;
    const gate = this.#gate;
    let place = first;
    do {
      const item = this.#next++;
      const startedAt = this.#timeoutMs === undefined ? 0 : clock.now();
      let value: unknown;
      try {
        context.beginItem(itemConcurrency === 1 ? item : undefined, startedAt);
        const arg = this.#reader.read(this.#offsets[place++] as number);
        if (item === 0 && this.#host.itemsRun === 0) this.#first = arg;
        this.#isInFunction = true;
        value = overlapping === undefined ? start(arg) : overlapping.run(item, start, arg);
        this.#isInFunction = false;
        gate?.called();
        if (typeof (value as PromiseLike<unknown> | undefined)?.then === 'function')
          return this.#await(item, value, startedAt);
      } catch (thrown) {
        this.#isInFunction = false;
        gate?.called();
        return void this.#fail(item, { kind: 'throw', detail: thrown });
      }
      this.#succeed(item, value);
    } while (gate === undefined && this.#isNothingDue());
    return undefined;
  }

  /** Gives the place of the next item and announces it, or else a wait, or nothing once no item may start. */
  #admit(gate: Gate): number | Promise<void> | undefined {
    const isFull = this.#reportedBytes >= this.#handBack.afterBytes;
    if (this.#next >= this.#allowed || this.#abandoned || this.#ended || isFull) gate.close();
    const place = gate.admit();
    if (typeof place === 'number') this.#report(this.#admitted.push(place), { admitted: place });
    else if (this.#finishedCount > 0) this.flush();
    return place;
  }

  #changeGrant(change: GrantChange): void {
    if (change.kind === 'pause') this.#isPaused = true;
    this.#gate?.change(change);
  }

  get #isOpen(): boolean {
    return this.#next < this.#allowed && !this.#abandoned && !this.#ended && !this.#isPaused;
  }

  /** Whether the next item has been announced, and may start with no report before it. */
  #isNothingDue(): boolean {
    const next = this.#next;
    if (next >= this.#announced || !this.#isOpen || this.#writer.length > REPORT_BYTES) return false;
    return !this.#pace.isDue(next);
  }

  /** Reports if that is due, and returns whether the limits of time and size allow another item. */
  #mayStart(): boolean {
    if (this.#isNothingDue()) return true;
    const count = this.#offsets.length - 1;
    if (this.#next === count || !this.#isOpen) return false;
    const { clock } = this.#host;
    const pace = this.#pace;
    let now = clock.now();
    const isSlow = pace.isLate(now) || this.#writer.length > REPORT_BYTES;
    if (this.#next === this.#announced || isSlow) {
      const stride = pace.nextStride(isSlow, this.#finishedCount, this.#host.itemsRun);
      this.#report(Math.min(count, this.#next + stride), { canWait: !pace.isWatched && this.#next > 0 });
      now = clock.now();
      pace.noteReport(now);
    }
    // The limits are checked after the report. So once one is reached, the executor knows of every item that will
    // start.
    const { afterMs, afterBytes } = this.#handBack;
    const mayGoOn = now - this.#startedAt < afterMs && this.#reportedBytes < afterBytes;
    if (mayGoOn) pace.checkBy(this.#startedAt + afterMs);
    else pace.checkEveryItem();
    return mayGoOn || this.#next === 0;
  }

  #await(item: number, promise: unknown, startedAt: number): Promise<void> {
    const { clock } = this.#host;
    const itemConcurrency = this.#itemConcurrency;
    const timeoutMs = this.#timeoutMs;
    this.#hasAwaited = true;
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
          this.#gate?.close();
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

  #succeed(item: number, value: unknown): void {
    this.#writing = item;
    this.#judge.unavailable = 0;
    if (item === 0 && value === undefined) this.#checkItemUnchanged();
    try {
      this.#writer.value(value);
    } catch (error) {
      this.#writer.failure({ kind: 'value', detail: (error as UnserializableError).message });
    }
    this.#finish(item);
  }

  #checkItemUnchanged(): void {
    const { context, hooks } = this.#host;
    const readAgain = (): unknown =>
      readEntry(this.#args, this.#offsets[this.#admitted[0] ?? 0] as number, hooks.revive);
    const warning = changedItemWarning(this.#assignment.calling, this.#first, readAgain);
    if (warning !== undefined) context.notify({ kind: 'warning', ...warning });
  }

  #fail(item: number, failure: Failure): void {
    if (failure.kind === 'throw') this.#host.onThrown?.(failure.detail);
    const judged = failure.kind === 'throw' ? this.#judge.judge(failure.detail) : { failure };
    if (judged.refusal !== undefined && !this.#ended) this.#refuse(item, judged.refusal);
    this.#writer.failure(judged.failure);
    this.#finish(item);
  }

  /** This runner stops at once, and the driver tells the others. */
  #refuse(item: number, refusal: Refusal): void {
    const { clock, context } = this.#host;
    const perSecond = (1000 * this.#next) / Math.max(1000, clock.now() - this.#startedAt);
    context.notify<GrantHead>({ kind: 'refused', item, perSecond, ...refusal });
    this.#isPaused = true;
    this.#gate?.pauseLike(this.#admitted[item] as number);
  }

  #finish(item: number): void {
    if (this.#itemConcurrency > 1) this.#finished.push(item);
    this.#finishedCount++;
    this.#host.context.endItem();
    this.#gate?.ended(this.#admitted[item] as number);
  }

  #report(
    announced: number,
    { end, admitted, canWait }: Pick<RunnerReport, 'end' | 'admitted' | 'canWait'> = {},
  ): void {
    const host = this.#host;
    if (announced > this.#next + 1) host.stalls?.hold();
    else host.stalls?.release();
    const outcomes = this.#writer.drain();
    const finished = this.#itemConcurrency === 1 ? this.#finishedCount : this.#finished;
    const hasLeakedHandles = this.#abandoned || (host.itemsRun + this.#finishedCount > 0 && host.hasLeakedHandles());
    host.itemsRun += this.#finishedCount;
    this.#finished = [];
    this.#finishedCount = 0;
    this.#announced = announced;
    this.#reportedBytes += outcomes.length;
    host.report({
      started: announced,
      finished,
      outcomes,
      busyMs: host.clock.now() - this.#startedAt,
      cpuMs: end && this.#hasAwaited && host.cpuMs ? host.cpuMs() - (this.#cpuMsAtStart as number) : undefined,
      admitted,
      hasLeakedHandles,
      canWait,
      end,
    });
  }
}
