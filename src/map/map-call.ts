import { AsyncResource } from 'node:async_hooks';
import { type Clock, waitAtMost } from '../protocol/clock.js';
import { describeThrown, type TaskError } from '../protocol/errors.js';
import { entryAt, type FailureKind, failureKindAt, readEntry } from '../protocol/values/entries.js';
import type { Revive } from '../protocol/values/handles.js';
import { warn, warnOfTrouble } from '../protocol/warnings.js';
import type { Cost } from '../report/prices.js';
import { onAbort } from '../runtime/abort.js';
import type { Activity } from '../runtime/runtime.js';
import type { HeldInput } from './input.js';
import { itemError } from './item-errors.js';
import type { MapOptions, MapStats } from './options.js';
import { MapProgress } from './progress.js';
import type { Delivery, ReorderBuffer } from './reorder-buffer.js';

/** How long the reader is held up by cleaning, after its last result and after leaving early. The rest goes on behind it. */
const FINISH_MS = 2000;
const LEAVE_MS = 250;

/** Where a map's outcomes come from: this driver's engine, or on a worker the driver. */
export interface ResultSource {
  readonly reorderBuffer: ReorderBuffer;
  /** Whether every item of the source has been yielded. */
  readonly isDrained: boolean;
  /** What the source threw, or that the budget is spent. It is due once the items before it have been yielded. */
  readonly sourceFailure: { error: unknown } | undefined;
  /** The reader is waiting. */
  demand?(): void;
  /** Moves past the item that has just been yielded. */
  advance(): void;
  /** Stops reading, and resolves once what is in flight has been cancelled. */
  stop(): Promise<void>;
}

export interface ResultSourceHooks {
  stats: MapStats;
  /** Gives the stats the way to find out the cost. */
  provideCost(read: () => Cost): void;
  /** There is an outcome to yield, or the end has come. */
  onChange(): void;
  fail(error: unknown): void;
}

interface OpeningHooks {
  activity: Activity;
  /** `onOver` is called as the call ends, and `afterwards` once what was in flight has. */
  whenOver(onOver: () => void, afterwards: () => Promise<unknown>): void;
}

export interface MapRequest {
  clock: Clock;
  input: HeldInput;
  options: MapOptions;
  revive?: Revive;
  /** Does what takes time, and resolves to the way to start, which is not used if the call is over by then. */
  open(hooks: ResultSourceHooks & OpeningHooks): Promise<(() => ResultSource) | undefined>;
}

/** One call of `map` or `imap`, from its first read to its last result. */
export class MapCall implements Activity {
  readonly progress: MapProgress;
  readonly settled: Promise<void>;
  readonly checkpoint: string | undefined;
  isOver = false;
  readonly #request: MapRequest;
  readonly #undo: (() => void)[] = [];
  #settle!: (cleaning: Promise<void>) => void;
  #starting: Promise<void> | undefined;
  #afterwards: (() => Promise<unknown>) | undefined;
  #resultSource: ResultSource | undefined;
  #onChange: (() => void) | undefined;
  #failure: { error: unknown } | undefined;
  /** What the reader waits for before it hears of the end. */
  #leaving: Promise<void> | undefined;
  #failures = 0;

  constructor(request: MapRequest) {
    // The callbacks run in the asynchronous context of the call, and not of whichever call woke the engine.
    const bound = <T>(callback?: (value: T) => unknown): typeof callback => callback && AsyncResource.bind(callback);
    this.#request = { ...request, options: { ...request.options, onError: bound(request.options.onError) } };
    this.checkpoint = request.options.checkpoint;
    this.progress = new MapProgress(request.clock, bound(request.options.onProgress), (error) => this.#end({ error }));
    this.settled = new Promise((resolve) => {
      this.#settle = resolve;
    });
  }

  /** Whether `take` has a result to give. */
  get isReady(): boolean {
    return this.#resultSource?.reorderBuffer.current !== undefined;
  }

  get hasStarted(): boolean {
    return this.#starting !== undefined;
  }

  /** The first `wait` does this too. */
  start(): void {
    if (!this.isOver) this.#starting ??= this.#start().catch((error: unknown) => this.#end({ error }));
  }

  /** Resolves to true once a result is ready, and to false at the end. Rejects, once, if the call failed. */
  async wait(): Promise<boolean> {
    this.start();
    while (!this.isReady && !this.isOver) {
      this.#resultSource?.demand?.();
      if (this.#resultSource?.isDrained) this.#end(this.#resultSource.sourceFailure ?? this.#checkInput(), FINISH_MS);
      else await new Promise<void>((resolve) => (this.#onChange = resolve));
    }
    if (this.isReady) return true;
    await this.#leaving;
    const failure = this.#failure;
    this.#failure = undefined;
    if (failure !== undefined) throw failure.error;
    return false;
  }

  /** The next result, or `FAILED` if it has ended the call, in which case `wait` rejects. */
  take(): unknown {
    const resultSource = this.#resultSource as ResultSource;
    const delivery = resultSource.reorderBuffer.current as Delivery;
    const { bytes, offsets, taken, items } = delivery;
    const { withArgs, limit } = this.#request.options;
    let result: unknown;
    try {
      result = readEntry(bytes, offsets[taken] as number, this.#request.revive);
      const kind = delivery.failed > 0 ? failureKindAt(bytes, offsets[taken] as number) : undefined;
      if (kind !== undefined) result = this.#judge(delivery, kind, result);
    } catch (error) {
      this.#end({ error });
    }
    if (this.isOver) return FAILED;
    resultSource.advance();
    if (resultSource.reorderBuffer.yielded === limit) this.#end();
    return withArgs ? [items.args[taken], result] : result;
  }

  /** The next outcome as it came, for a reader in another process. */
  takeEntry(): { index: number; entry: Buffer; attempts: number; holds: unknown } {
    const resultSource = this.#resultSource as ResultSource;
    const { items, bytes, offsets, taken, attempts, holds } = resultSource.reorderBuffer.current as Delivery;
    const index = items.indices[taken] as number;
    resultSource.advance();
    return { index, entry: entryAt(bytes, offsets[taken] as number), attempts, holds: holds?.get(index) };
  }

  /** The reader has left. */
  async leave(): Promise<void> {
    this.#end();
    await this.#leaving;
  }

  interrupt(reason?: Error): void {
    if (this.isOver) return;
    this.#end(reason && { error: reason });
    // With the process about to end, the reader must not take what it has for the whole result.
    if (reason === undefined) this.#leaving = new Promise(() => {});
  }

  async #start(): Promise<void> {
    const { clock, input, options, open } = this.#request;
    const { signal, timeBudgetMs, limit } = options;
    this.progress.start();
    signal?.throwIfAborted();
    if (signal !== undefined) this.#undo.push(onAbort(signal, () => this.#end({ error: signal.reason })));
    if (timeBudgetMs !== undefined) this.#undo.push(clock.after(timeBudgetMs, () => this.#end()));
    if (limit === 0) return this.#end();
    input.begin();

    const begin = await open({
      activity: this,
      whenOver: (onOver, afterwards) => {
        this.#undo.push(onOver);
        this.#afterwards = afterwards;
      },
      stats: this.progress.stats,
      provideCost: (read) => {
        this.progress.readCost = read;
      },
      onChange: () => {
        this.progress.changed();
        this.#onChange?.();
      },
      fail: (error) => this.#end({ error }),
    });
    if (!this.isOver) this.#resultSource = begin?.();
  }

  /** A loop would go on to the elements that its body adds to the array, as a crawler's does. */
  #checkInput(): { error: unknown } | undefined {
    const message =
      'The script added elements to an array while a map was reading it, and the map did not run on those. Call the ' +
      'map again for the new elements, or give it a copy if they are not meant for it.';
    try {
      if (this.#request.input.hasGrown) warn({ code: 'FANRAY_INPUT_CHANGED', message });
      return undefined;
    } catch (error) {
      return { error };
    }
  }

  /** Returns a failed item's error if it is to be yielded, and otherwise throws. */
  #judge({ items, taken, attempts, isRefusal }: Delivery, kind: FailureKind, detail: unknown): TaskError {
    const { onError, safeExceptions, maxFailures = Number.POSITIVE_INFINITY } = this.#request.options;
    const index = items.indices[taken] as number;
    const error = itemError({ kind, detail }, { index, arg: items.args[taken], attempts, isRefusal });
    this.progress.call(onError, error);
    if (!safeExceptions) throw kind === 'value' ? error.cause : error;
    if (++this.#failures <= maxFailures) return error;
    error.message += ` (That is ${this.#failures} failed, and maxFailures is ${maxFailures}.)`;
    throw error;
  }

  #end(failure?: { error: unknown }, patienceMs = LEAVE_MS): void {
    if (this.isOver) return;
    this.isOver = true;
    for (const undo of this.#undo) undo();
    const run = this.#resultSource?.stop();
    // The source ends apart from the run, as it may never answer.
    const source = this.#request.input.close();
    this.#failure = failure;
    this.#resultSource = undefined;
    const report = (error: unknown): void =>
      warnOfTrouble(`A map could not clean up after itself: ${describeThrown(error)}`);
    const cleaning = Promise.all([this.#starting, run])
      .then(this.#afterwards)
      .then(() => {}, report);
    this.#settle(cleaning);
    this.#leaving = waitAtMost(this.#request.clock, patienceMs, Promise.all([cleaning, source.catch(report)]));
    try {
      this.progress.finish();
    } catch (error) {
      this.#failure ??= { error };
    }
    this.#onChange?.();
  }
}

/** What {@link MapCall.take} gives instead of a result. No value that can travel is a symbol. */
export const FAILED: unique symbol = Symbol('failed');
