import { AUTO_BATCH_BYTES } from '../driver/batch-size.js';
import type { Engine } from '../driver/engine.js';
import { Backlog, encodedLength, type ItemList } from '../driver/items.js';
import { failedOutcome, type Outcomes } from '../driver/outcomes.js';
import { Run } from '../driver/run.js';
import type { Feed, RunSettings } from '../driver/run-settings.js';
import { refuseHandles } from '../protocol/values/refusal.js';
import { ItemKeys } from './checkpoint/item-keys.js';
import { Replayer } from './checkpoint/replayer.js';
import type { StoredIndex } from './checkpoint/stored-index.js';
import { Deliveries, type Delivery } from './deliveries.js';
import type { HeldInput } from './input.js';
import { Intake, type IntakeHooks } from './intake.js';
import type { Supply, SupplyHooks } from './map-call.js';
import type { MapOptions } from './options.js';
import { windowBytes } from './plan.js';

/** A part-filled batch goes once the source has kept it waiting this long, or has been busy filling it for ten times that. */
const LINGER_MS = 20;

/** Reading stays at least this far ahead of dispatch, and more where the slots could take more at once. */
const READ_AHEAD_ITEMS = 1024;
const READ_AHEAD_BATCHES = 200;

export interface PipelineParts extends SupplyHooks {
  engine: Engine;
  settings: RunSettings;
  input: HeldInput;
  options: MapOptions;
  stored: StoredIndex | undefined;
  resolve: IntakeHooks['resolve'];
  afterRun(): Promise<void>;
}

/** Carries items from the source, through the checkpoint or the workers, to the reader, within the window. */
export class Pipeline implements Feed, Supply {
  readonly deliveries: Deliveries;
  sourceFailure: { error: unknown } | undefined;
  readonly #parts: PipelineParts;
  readonly #intake: Intake;
  readonly #run: Run;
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
    this.deliveries = new Deliveries(keepOrder);
    this.#readLimit = keepOrder ? limit : Number.POSITIVE_INFINITY;
    const total = Math.min(options.total ?? input.length ?? Number.POSITIVE_INFINITY, this.#readLimit);
    this.#total = Number.isFinite(total) ? total : undefined;
    this.#windowBytes = windowBytes(settings.slots.cap);
    this.#intake = new Intake(input, {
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
    this.#run = new Run(engine, settings, this, stats);
    this.#replayer = new Replayer(engine, {
      hasRoomFor: (index) => this.hasRoomFor(index),
      deliver: (outcomes) => {
        stats.replayed += outcomes.items.args.length;
        this.deliver(outcomes);
      },
      recompute: (items) => this.#run.resend(items),
      fail: parts.fail,
    });
    this.#intake.wake();
  }

  get isDrained(): boolean {
    if (this.#isExhausted) return this.deliveries.current === undefined;
    return this.#intake.isEnded && this.deliveries.yielded === this.#intake.count;
  }

  get hasWork(): boolean {
    return this.#backlog.count > 0;
  }

  advance(): void {
    const delivery = this.deliveries.current as Delivery;
    if (this.deliveries.advance()) {
      this.#argBytes -= encodedLength(delivery.items);
      this.#resultBytes -= delivery.bytes.length;
      this.#wakeAll();
    } else if (this.deliveries.current === undefined) this.#wakeAll();
    else if (this.#isWindowFull) this.#intake.wake();
  }

  remaining(): number | undefined {
    const { count, isEnded } = this.#intake;
    if (this.#total === undefined || (count > this.#total && !isEnded)) return undefined;
    return this.#backlog.count + (isEnded ? 0 : this.#total - count);
  }

  take(count: number, maxBytes: number): ItemList | undefined {
    const first = this.#backlog.firstIndex;
    if (first === undefined || this.#isExhausted || !this.hasRoomFor(first)) return undefined;
    this.#intake.wake();
    if (this.#backlog.count < count && this.#backlog.bytes < maxBytes && !this.#isPartDue()) return undefined;
    this.#stopLingering();
    return this.#backlog.take(count, maxBytes);
  }

  /** In order, the item that the reader waits for always has room, or a full window could never empty. */
  hasRoomFor(index: number): boolean {
    const bytes = this.#resultBytes + this.#run.fetchingBytes + this.#replayer.fetchingBytes;
    return bytes < this.#windowBytes || (index === this.deliveries.yielded && this.#parts.options.keepOrder !== false);
  }

  deliver(outcomes: Outcomes, isRefusal = false): void {
    if (this.#isStopped) return;
    const { stats, onChange, engine } = this.#parts;
    stats.failed += outcomes.failed;
    stats.completed += outcomes.items.args.length - outcomes.failed;
    this.#resultBytes += outcomes.bytes.length;
    this.deliveries.add({ ...outcomes, taken: 0, isRefusal });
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
    this.deliveries.clear();
    this.#intake.stop();
    return this.#run.stop().then(this.#parts.afterRun);
  }

  #wakeAll(): void {
    this.#intake.wake();
    this.#replayer.wake();
    this.#parts.engine.dispatcher.wake();
  }

  #room(): number {
    const { settings, stored, engine } = this.#parts;
    const { count } = this.#intake;
    const inWindow = this.#argBytes >= this.#windowBytes ? 0 : settings.window - (count - this.deliveries.yielded);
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
    if (this.#intake.isEnded || this.#intake.count >= this.#readLimit) return true;
    // While the reader has results to take, it will make room for the batch to fill.
    if (this.#isWindowFull && this.deliveries.current === undefined) return true;
    this.#linger ??= { since: clock.now() };
    const linger = this.#linger;
    if (clock.now() - linger.since >= (this.#intake.isWaiting ? 1 : 10) * LINGER_MS) return true;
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
