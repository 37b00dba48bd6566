import type { Engine } from '../driver/engine.js';
import type { Code } from '../protocol/archive.js';
import { type Clock, waitAtMost } from '../protocol/clock.js';
import { describeThrown, type TaskError } from '../protocol/errors.js';
import { type FailureKind, failureKindAt, readEntry } from '../protocol/values/entries.js';
import type { Activity, Host } from '../runtime/runtime.js';
import { openGeneration, purgeIfSuperseded } from './checkpoint/heads.js';
import { StoredIndex } from './checkpoint/stored-index.js';
import type { Delivery } from './deliveries.js';
import type { Source } from './intake.js';
import { itemError } from './item-errors.js';
import type { MapOptions } from './options.js';
import { Pipeline } from './pipeline.js';
import { executorMemoryMb, planRun } from './plan.js';
import { Progress } from './progress.js';

/** How long the reader is held up by cleaning, after its last result and after leaving early. The rest goes on behind it. */
const FINISH_MS = 2000;
const LEAVE_MS = 250;

export interface MapRequest {
  clock: Clock;
  host(): Host;
  /** `id` identifies the code to a checkpoint. */
  ship(engine: Engine): Promise<Code & { id: string }>;
  source: Source;
  options: MapOptions;
}

/** One call of `map` or `imap`, from its first read to its last result. */
export class MapCall implements Activity {
  readonly progress: Progress;
  readonly settled: Promise<void>;
  readonly checkpoint: string | undefined;
  isOver = false;
  readonly #request: MapRequest;
  readonly #undo: (() => void)[] = [];
  #settle!: (cleaning: Promise<void>) => void;
  #starting: Promise<void> | undefined;
  #pipeline: Pipeline | undefined;
  #afterRun: (() => Promise<void>) | undefined;
  #onChange: (() => void) | undefined;
  #failure: { error: unknown } | undefined;
  /** What the reader waits for before it hears of the end. */
  #leaving: Promise<void> | undefined;
  #failures = 0;

  constructor(request: MapRequest) {
    this.#request = request;
    this.checkpoint = request.options.checkpoint;
    this.progress = new Progress(request.clock, request.options.onProgress, (error) => this.#end({ error }));
    this.settled = new Promise((resolve) => {
      this.#settle = resolve;
    });
  }

  /** Whether `take` has a result to give. */
  get isReady(): boolean {
    return this.#pipeline?.deliveries.current !== undefined;
  }

  /** Resolves to true once a result is ready, and to false at the end. Rejects, once, if the call failed. */
  async wait(): Promise<boolean> {
    if (!this.isOver) this.#starting ??= this.#start().catch((error: unknown) => this.#end({ error }));
    while (!this.isReady && !this.isOver) {
      if (this.#pipeline?.isDrained) this.#end(this.#pipeline.sourceFailure, FINISH_MS);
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
    const pipeline = this.#pipeline as Pipeline;
    const delivery = pipeline.deliveries.current as Delivery;
    const { bytes, offsets, taken, items } = delivery;
    const { withArgs, limit } = this.#request.options;
    let result: unknown;
    try {
      result = readEntry(bytes, offsets[taken] as number);
      const kind = delivery.failed > 0 ? failureKindAt(bytes, offsets[taken] as number) : undefined;
      if (kind !== undefined) result = this.#judge(delivery, kind, result);
    } catch (error) {
      this.#end({ error });
    }
    if (this.isOver) return FAILED;
    pipeline.advance();
    if (pipeline.deliveries.yielded === limit) this.#end();
    return withArgs ? [items.args[taken], result] : result;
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
    const { clock, options, source } = this.#request;
    const { signal, timeBudgetMs, checkpoint, limit } = options;
    this.progress.start();
    signal?.throwIfAborted();
    const onAbort = (): void => this.#end({ error: signal?.reason });
    signal?.addEventListener('abort', onAbort);
    this.#undo.push(() => signal?.removeEventListener('abort', onAbort));
    if (timeBudgetMs !== undefined) this.#undo.push(clock.after(timeBudgetMs, () => this.#end()));
    if (limit === 0) return this.#end();

    const host = this.#request.host();
    const earlier = checkpoint === undefined ? undefined : host.settled(checkpoint);
    host.enrol(this);
    const engine = await host.engine();
    executorMemoryMb(engine.backend, options.memoryMb);
    const code = await this.#request.ship(engine);
    await earlier;
    if (this.isOver) return;
    let generation: string | undefined;
    let stored: StoredIndex | undefined;
    if (checkpoint !== undefined) {
      const opened = await openGeneration(engine, checkpoint, code.id, options.onCodeChange);
      stored = await StoredIndex.load(engine, opened, options.replayErrors ?? false);
      generation = opened;
      this.#afterRun = () => purgeIfSuperseded(engine, checkpoint, opened);
    }
    if (this.isOver) return;
    const settings = planRun(engine, code, options, generation);
    const onChange = (): void => {
      this.progress.changed();
      this.#onChange?.();
    };
    const fail = (error: unknown): void => this.#end({ error });
    this.#pipeline = new Pipeline({
      engine,
      settings,
      source,
      options,
      stored,
      stats: this.progress.stats,
      onChange,
      fail,
    });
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
    const { source, run } = this.#pipeline?.stop() ?? {};
    this.#failure = failure;
    this.#pipeline = undefined;
    const warn = (error: unknown): void =>
      process.emitWarning(`A map could not clean up after itself: ${describeThrown(error)}`, 'FanrayWarning');
    const cleaning = Promise.all([this.#starting, run])
      .then(() => (this.progress.stats.invocations > 0 ? this.#afterRun?.() : undefined))
      .catch(warn);
    this.#settle(cleaning);
    this.#leaving = waitAtMost(this.#request.clock, patienceMs, Promise.all([cleaning, source?.catch(warn)]));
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
