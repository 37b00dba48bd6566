import { BatchScheduler } from '../driver/batch-scheduler.js';
import { AUTO_BATCH_BYTES } from '../driver/batch-size.js';
import type { Engine } from '../driver/engine.js';
import { Backlog, encodedLength, type ItemList } from '../driver/items.js';
import { failedOutcome, type Outcomes } from '../driver/outcomes.js';
import type { RunSettings, WorkSource } from '../driver/run-settings.js';
import { refuseHandles } from '../protocol/values/refusal.js';
import { ItemKeys } from './checkpoint/item-keys.js';
import { Replayer } from './checkpoint/replayer.js';
import type { StoredIndex } from './checkpoint/stored-index.js';
import type { HeldInput } from './input.js';
import { InputReader, type InputReaderHooks } from './input-reader.js';
import type { ResultSource, ResultSourceHooks } from './map-call.js';
import type { MapOptions } from './options.js';
import { windowBytes } from './plan.js';
import { type Delivery, ReorderBuffer } from './reorder-buffer.js';

/** A part-filled batch goes once the source has kept it waiting this long, or has been busy filling it for ten times that. */
const LINGER_MS = 20;

/** Reading stays at least this far ahead of dispatch, and more where the slots could take more at once. */
const READ_AHEAD_ITEMS = 1024;
const READ_AHEAD_BATCHES = 200;

export interface PipelineParts extends ResultSourceHooks {
  engine: Engine;
  settings: RunSettings;
  input: HeldInput;
  options: MapOptions;
  stored: StoredIndex | undefined;
  resolve: InputReaderHooks['resolve'];
  afterRun(): Promise<void>;
}

/** Carries items from the source, through the checkpoint or the workers, to the reader, within the window. */
export class Pipeline implements WorkSource, ResultSource {
  readonly reorderBuffer: ReorderBuffer;
  sourceFailure: { error: unknown } | undefined;
  readonly #parts: PipelineParts;
  readonly #inputReader: InputReader;
  readonly #run: BatchScheduler;
  readonly #replayer: Replayer;
  readonly #backlog = new Backlog();
  readonly #total: number | undefined;
  readonly #readLimit: number;
  readonly #windowBytes: number;
  #argBytes = 0;
  #resultBytes = 0;
  #linger: { since: number; cancel?: () => void } | undefined;
  #isWindowFull = false;
  #isExhausted = false;
  #isStopped = false;

  constructor(parts: PipelineParts) {
    const { engine, settings, input, options, stored, stats } = parts;
    const { keepOrder = true, limit = Number.POSITIVE_INFINITY } = options;
    this.#parts = parts;
    this.reorderBuffer = new ReorderBuffer(keepOrder);
    this.#readLimit = keepOrder ? limit : Number.POSITIVE_INFINITY;
    const total = Math.min(options.total ?? input.length ?? Number.POSITIVE_INFINITY, this.#readLimit);
    this.#total = Number.isFinite(total) ? total : undefined;
    this.#windowBytes = windowBytes(settings.slots.cap);
    this.#inputReader = new InputReader(input, {
      clock: engine.clock,
      withIndex: options.withIndex,
      hasClass: ({ id }) => settings.code.classes?.has(id) ?? false,
      keys: stored && new ItemKeys(),
      room: () => this.#room(),
      onItems: (items) => this.#accept(items),
      resolve: parts.resolve,
      onHandles: stored && refuseHandles,
      onFailed: (item, failure) => this.deliver(failedOutcome(item, failure, 0), true),
      onEnd: (failure) => {
        if (!this.#isExhausted) this.sourceFailure = failure;
        engine.dispatcher.wake();
        parts.onChange();
      },
    });
    this.#run = new BatchScheduler(engine, settings, this, stats);
    this.#replayer = new Replayer(engine, {
      hasRoomFor: (index) => this.hasRoomFor(index),
      deliver: (outcomes) => {
        stats.replayed += outcomes.items.args.length;
        this.deliver(outcomes);
      },
      recompute: (items) => this.#run.resend(items),
      fail: parts.fail,
    });
    this.#inputReader.wake();
  }

  get isDrained(): boolean {
    if (this.#isExhausted) return this.reorderBuffer.current === undefined;
    return this.#inputReader.isEnded && this.reorderBuffer.yielded === this.#inputReader.count;
  }

  get hasWork(): boolean {
    return this.#backlog.count > 0;
  }

  advance(): void {
    const delivery = this.reorderBuffer.current as Delivery;
    if (this.reorderBuffer.advance()) {
      this.#argBytes -= encodedLength(delivery.items);
      this.#resultBytes -= delivery.bytes.length;
      this.#wakeAll();
    } else if (this.reorderBuffer.current === undefined) this.#wakeAll();
    else if (this.#isWindowFull) this.#inputReader.wake();
  }

  remaining(): number | undefined {
    const { count, isEnded } = this.#inputReader;
    if (this.#total === undefined || (count > this.#total && !isEnded)) return undefined;
    return this.#backlog.count + (isEnded ? 0 : this.#total - count);
  }

  take(count: number, maxBytes: number): ItemList | undefined {
    const first = this.#backlog.firstIndex;
    if (first === undefined || this.#isExhausted || !this.hasRoomFor(first)) return undefined;
    this.#inputReader.wake();
    if (this.#backlog.count < count && this.#backlog.bytes < maxBytes && !this.#isPartDue()) return undefined;
    this.#stopLingering();
    return this.#backlog.take(count, maxBytes);
  }

  /** In order, the item that the reader waits for always has room, or a full window could never empty. */
  hasRoomFor(index: number): boolean {
    const bytes = this.#resultBytes + this.#run.fetchingBytes + this.#replayer.fetchingBytes;
    return (
      bytes < this.#windowBytes || (index === this.reorderBuffer.yielded && this.#parts.options.keepOrder !== false)
    );
  }

  deliver(outcomes: Outcomes, isRefusal = false): void {
    if (this.#isStopped) return;
    const { stats, onChange, engine } = this.#parts;
    stats.failed += outcomes.failed;
    stats.completed += outcomes.items.args.length - outcomes.failed;
    this.#resultBytes += outcomes.bytes.length;
    this.reorderBuffer.add({ ...outcomes, taken: 0, isRefusal });
    engine.dispatcher.wake();
    onChange();
  }

  fail(error: unknown): void {
    this.#parts.fail(error);
  }

  /** What has been paid for is yielded first. */
  exhaust(error: Error): void {
    this.#isExhausted = true;
    this.sourceFailure = { error };
    this.#parts.onChange();
  }

  stop(): Promise<void> {
    this.#isStopped = true;
    this.#stopLingering();
    this.#replayer.stop();
    this.reorderBuffer.clear();
    this.#inputReader.stop();
    return this.#run.stop().then(this.#parts.afterRun);
  }

  #wakeAll(): void {
    this.#inputReader.wake();
    this.#replayer.wake();
    this.#parts.engine.dispatcher.wake();
  }

  #room(): number {
    const { settings, stored, engine } = this.#parts;
    const { count } = this.#inputReader;
    const inWindow = this.#argBytes >= this.#windowBytes ? 0 : settings.window - (count - this.reorderBuffer.yielded);
    this.#isWindowFull = inWindow <= 0;
    const room = Math.min(inWindow, this.#readLimit - count);
    if (room <= 0) engine.dispatcher.wake();
    // Stored results further on should not wait behind work that has yet to be sent.
    if (stored !== undefined && stored.unmatched > 0) return room;
    const { count: waiting, bytes } = this.#backlog;
    const batches = Math.min(2 * settings.slots.cap, READ_AHEAD_BATCHES);
    if (settings.batchSize === 'auto' && bytes > batches * AUTO_BATCH_BYTES) return 0;
    return Math.min(room, Math.max(READ_AHEAD_ITEMS, batches * this.#run.batchSize) - waiting);
  }

  #accept(items: ItemList): void {
    this.#argBytes += encodedLength(items);
    const { misses, hits } = this.#parts.stored?.match(items) ?? { misses: items, hits: [] };
    if (misses !== undefined) this.#backlog.push(misses);
    this.#replayer.add(hits);
    this.#parts.engine.dispatcher.wake();
  }

  /** Whether a batch should go before it is full. */
  #isPartDue(): boolean {
    const { clock, dispatcher } = this.#parts.engine;
    if (this.#inputReader.isEnded || this.#inputReader.count >= this.#readLimit) return true;
    // While the reader has results to take, it will make room for the batch to fill.
    if (this.#isWindowFull && this.reorderBuffer.current === undefined) return true;
    this.#linger ??= { since: clock.now() };
    const linger = this.#linger;
    if (clock.now() - linger.since >= (this.#inputReader.isWaiting ? 1 : 10) * LINGER_MS) return true;
    linger.cancel ??= clock.after(LINGER_MS, () => {
      linger.cancel = undefined;
      dispatcher.wake();
    });
    return false;
  }

  #stopLingering(): void {
    this.#linger?.cancel?.();
    this.#linger = undefined;
  }
}
