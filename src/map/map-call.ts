// One call of `map` or `imap`, from its first read to its last result.

import { AsyncResource } from 'node:async_hooks';
import { deferred, Notifier, onAbort } from '../common/async.js';
import { returnBuffer } from '../common/buffer-pool.js';
import { type Clock, waitAtMost } from '../common/clock.js';
import { describeThrown, type TaskError } from '../common/errors.js';
import { warn, warnOfTrouble } from '../common/warnings.js';
import type { MapOptions } from '../options/map-options.js';
import type { Cost, MapStats } from '../options/stats.js';
import { EntryReader, entryAt, type FailureKind, failureKindAt, readEntry } from '../protocol/values/entries.js';
import type { Revive } from '../protocol/values/handles.js';
import type { Activity } from '../runtime/runtime.js';
import { tooManyFailures } from './failure-limits.js';
import type { HeldInput } from './input.js';
import { MapProgress } from './progress.js';
import { type Delivery, itemError, type ReorderBuffer } from './results.js';

/**
 * How long the reader waits for the cleaning up, after its last result and after leaving early. The rest goes on in the
 * background.
 */
const FINISH_MS = 2000;
const LEAVE_MS = 250;

/** Where a map's outcomes come from. In the script that is the engine, and on a worker it is the driver. */
export interface ResultSource {
  readonly reorderBuffer: ReorderBuffer;
  /** Whether every item of the source has been yielded. */
  readonly isDrained: boolean;
  /** The error of the source, or of a spent budget. It is thrown once the items before it have been yielded. */
  readonly sourceFailure: { error: unknown } | undefined;
  /** Is called whenever the reader is waiting. */
  demand?(): void;
  /** Moves past the items that have just been yielded. */
  advance(count: number): void;
  /** Stops reading, and resolves once what is in flight has been cancelled. */
  stop(): Promise<void>;
}

export interface ResultSourceHooks {
  stats: MapStats;
  /** Gives the stats a function that reads the cost. */
  provideCost(read: () => Cost): void;
  /** The stats have changed, there is an outcome to yield, or the end has come. */
  onChange(): void;
  fail(error: unknown): void;
  activity: Activity;
  /** Whether the reader keeps every result. */
  isGathered: boolean;
  /** `onOver` is called as the call ends, and `afterwards` once its batches in flight have ended too. */
  whenOver(onOver: () => void, afterwards: () => Promise<unknown>): void;
}

export interface MapRequest {
  clock: Clock;
  input: HeldInput;
  options: MapOptions;
  revive?: Revive;
  /**
   * Does the slow preparations. Resolves to a function that starts the work, which is not called if the map is over by
   * then.
   */
  open(hooks: ResultSourceHooks): Promise<(() => ResultSource) | undefined>;
}

export class MapCall implements Activity {
  readonly progress: MapProgress;
  readonly settled: Promise<void>;
  readonly checkpoint: string | undefined;
  isOver = false;
  readonly #request: MapRequest;
  readonly #undo: (() => void)[] = [];
  readonly #cleaned = deferred();
  readonly #changed = new Notifier();
  #starting: Promise<void> | undefined;
  #afterwards: (() => Promise<unknown>) | undefined;
  #results: ResultSource | undefined;
  #failure: { error: unknown } | undefined;
  /** The reader waits for this before it learns of the end. */
  #leaving: Promise<void> | undefined;
  #failures = 0;
  #lastError: TaskError | undefined;

  constructor(request: MapRequest) {
    // The callbacks run in the asynchronous context of the call, and not of whichever call woke the engine.
    const bound = <T>(callback?: (value: T) => unknown): typeof callback => callback && AsyncResource.bind(callback);
    this.#request = { ...request, options: { ...request.options, onError: bound(request.options.onError) } };
    this.checkpoint = request.options.checkpoint;
    this.progress = new MapProgress(request.clock, bound(request.options.onProgress), (error) => this.#end({ error }));
    this.settled = this.#cleaned.promise;
  }

  /** Whether `take` has a result to give. */
  get isReady(): boolean {
    return this.#results?.reorderBuffer.current !== undefined;
  }

  /** How many results there will be if nothing ends the call early, or 0 if the input has to be read to know that. */
  get expectedCount(): number {
    const { input, options } = this.#request;
    return Math.min(input.elements.length, options.limit ?? Number.POSITIVE_INFINITY);
  }

  get hasStarted(): boolean {
    return this.#starting !== undefined;
  }

  /** Sets how results are given, for a call that learns that only as it opens. */
  setOptions({ withArgs, safeExceptions }: MapOptions): void {
    Object.assign(this.#request.options, { withArgs, safeExceptions });
  }

  /** The first `wait` also starts the call. `isGathered` says that the reader will keep every result. */
  start(isGathered = false): void {
    if (!this.isOver) this.#starting ??= this.#start(isGathered).catch((error: unknown) => this.#end({ error }));
  }

  /** Resolves to true once a result is ready, and to false at the end. Rejects, once, if the call failed. */
  async wait(): Promise<boolean> {
    this.start();
    while (!this.isReady && !this.isOver) {
      this.#results?.demand?.();
      if (this.#results?.isDrained) this.#end(this.#results.sourceFailure ?? this.#checkInput(), FINISH_MS);
      else if (!this.#endIfTooManyWillFail()) await this.#changed.wait();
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
    const results = this.#results as ResultSource;
    const delivery = results.reorderBuffer.current as Delivery;
    const { bytes, offsets, taken, items } = delivery;
    const { withArgs, limit } = this.#request.options;
    let result: unknown;
    try {
      result = readEntry(bytes, offsets[taken] as number, this.#request.revive);
      const kind = delivery.failed > 0 ? failureKindAt(bytes, offsets[taken] as number) : undefined;
      if (kind !== undefined) result = this.#errorOf(delivery, kind, result);
      else if (this.#lastError !== undefined) this.#checkFailures();
    } catch (error) {
      this.#end({ error });
    }
    if (this.isOver) return FAILED;
    this.#advance(1);
    if (results.reorderBuffer.yielded === limit) this.#end();
    return withArgs ? [items.args[taken], result] : result;
  }

  /**
   * Does what `take` does, for up to `most` results that need only to be decoded. It puts them in `taken` from the index
   * `first` on, and returns how many they are.
   */
  takeMany(taken: unknown[], first: number, most: number): number {
    const results = this.#results as ResultSource;
    const { reorderBuffer } = results;
    const { bytes, offsets, taken: from, failed } = reorderBuffer.current as Delivery;
    const { options, revive } = this.#request;
    if (failed > 0 || options.withArgs || options.limit !== undefined || options.maxFailureRate !== undefined) {
      taken[first] = this.take();
      return 1;
    }
    const count = Math.min(most, reorderBuffer.readyCount);
    try {
      new EntryReader(bytes, revive, true).readInto(taken, first, offsets.subarray(from, from + count));
    } catch (error) {
      this.#end({ error });
    }
    if (!this.isOver) this.#advance(count);
    return count;
  }

  /** Takes the next outcome without decoding it, for a reader in another process. */
  takeEntry(): { index: number; entry: Buffer; attempts: number; holds: unknown } {
    const results = this.#results as ResultSource;
    const { items, bytes, offsets, taken, attempts, holds } = results.reorderBuffer.current as Delivery;
    const index = items.indices[taken] as number;
    results.advance(1);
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

  /** Moves past results that have been decoded, and so need their bytes no longer. */
  #advance(count: number): void {
    const results = this.#results as ResultSource;
    const delivery = results.reorderBuffer.current as Delivery;
    results.advance(count);
    if (delivery.taken === delivery.items.args.length) returnBuffer(delivery.bytes);
  }

  async #start(isGathered: boolean): Promise<void> {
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
      isGathered,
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
        this.#changed.notify();
      },
      fail: (error) => this.#end({ error }),
    });
    if (!this.isOver) this.#results = begin?.();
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
  #errorOf(delivery: Delivery, kind: FailureKind, detail: unknown): TaskError {
    const { onError, safeExceptions } = this.#request.options;
    const error = errorIn(delivery, kind, detail);
    this.progress.call(onError, error);
    if (!safeExceptions) throw kind === 'value' ? error.cause : error;
    this.#failures++;
    this.#lastError = error;
    this.#checkFailures();
    return error;
  }

  /** Throws the last item's error if the item that is being yielded makes the failures too many. */
  #checkFailures(): void {
    const ended = (this.#results as ResultSource).reorderBuffer.yielded + 1;
    const tally = tooManyFailures(this.#request.options, this.#failures, ended);
    if (tally === undefined || this.#lastError === undefined) return;
    this.#lastError.message += ` (${tally})`;
    throw this.#lastError;
  }

  /**
   * Behind one slow item, all the others could fail before any is yielded. Items that have not ended count as successes
   * here, so this ends only a map that would have ended anyway.
   */
  #endIfTooManyWillFail(): boolean {
    const { maxFailureRate, safeExceptions, limit } = this.#request.options;
    if (maxFailureRate === undefined || !safeExceptions || limit !== undefined || !this.#results) return false;
    const { reorderBuffer } = this.#results;
    const tally = tooManyFailures({ maxFailureRate }, this.progress.stats.failed, reorderBuffer.reach);
    const delivery = tally === undefined ? undefined : reorderBuffer.findFailure();
    if (delivery === undefined) return false;
    try {
      const offset = delivery.offsets[delivery.taken] as number;
      const kind = failureKindAt(delivery.bytes, offset) as FailureKind;
      const error = errorIn(delivery, kind, readEntry(delivery.bytes, offset, this.#request.revive));
      error.message += ` (${tally})`;
      this.#end({ error });
    } catch (error) {
      this.#end({ error });
    }
    return true;
  }

  #end(failure?: { error: unknown }, patienceMs = LEAVE_MS): void {
    if (this.isOver) return;
    this.isOver = true;
    for (const undo of this.#undo) undo();
    const stopping = this.#results?.stop();
    // The source is closed apart from the execution, because it may never answer.
    const source = this.#request.input.close();
    this.#failure = failure;
    this.#results = undefined;
    const report = (error: unknown): void =>
      warnOfTrouble(`A map could not clean up after itself: ${describeThrown(error)}`);
    const cleaning = Promise.all([this.#starting, stopping])
      .then(this.#afterwards)
      .then(() => {}, report);
    this.#cleaned.resolve(cleaning);
    this.#leaving = waitAtMost(this.#request.clock, patienceMs, Promise.all([cleaning, source.catch(report)]));
    try {
      this.progress.finish();
    } catch (error) {
      this.#failure ??= { error };
    }
    this.#changed.notify();
  }
}

function errorIn({ items, taken, attempts, isUnsendable }: Delivery, kind: FailureKind, detail: unknown): TaskError {
  const index = items.indices[taken] as number;
  return itemError({ kind, detail }, { index, arg: items.args[taken], attempts, isUnsendable });
}

/** What {@link MapCall.take} gives instead of a result. No value that can travel is a symbol. */
export const FAILED: unique symbol = Symbol('failed');
