import { sealInput } from '../protocol/batch-blobs.js';
import type { BatchEvent } from '../protocol/events.js';
import type { Beat, Completion } from '../protocol/records.js';
import { PROTOCOL_VERSION } from '../protocol/version.js';
import { Attempt } from './attempt.js';
import {
  AUTO_BATCH_BYTES,
  addMeasurement,
  type Estimate,
  handBackAfterMs,
  MAX_BATCH_BYTES,
  nextBatchSize,
  type SizingFacts,
} from './batch-size.js';
import { attemptNumber, Collector, type SentBatch, willRetry } from './collector.js';
import type { Sender } from './dispatcher.js';
import type { Engine } from './engine.js';
import { encodedArgs, firstIndex, type ItemList, sliceItems } from './items.js';
import { RateLimit } from './rate-limit.js';
import { type Batch, NO_HISTORY, ResendQueue } from './resend-queue.js';
import type { Feed, RunCounts, RunSettings } from './run-settings.js';

/** Sends one function's items in batches, until each has a final outcome or the run is stopped. */
export class Run implements Sender {
  readonly #engine: Engine;
  readonly #settings: RunSettings;
  readonly #feed: Feed;
  readonly #counts: RunCounts;
  readonly #queue: ResendQueue;
  readonly #collector: Collector;
  readonly #rate: RateLimit | undefined;
  readonly #startedAt: number;
  /** Each attempt, with the end of all that follows from it. */
  readonly #inFlight = new Map<Attempt, Promise<void>>();
  #estimate: Estimate | undefined;
  #prepared: Promise<void> | undefined;
  #attempts = 0;
  #stopped = false;

  constructor(engine: Engine, settings: RunSettings, feed: Feed, counts: RunCounts) {
    const { clock, dispatcher } = engine;
    const wake = (): void => dispatcher.wake();
    this.#engine = engine;
    this.#settings = settings;
    this.#feed = feed;
    this.#counts = counts;
    this.#queue = new ResendQueue(clock, wake);
    this.#collector = new Collector(engine, settings, feed, this.#queue, counts);
    this.#rate = settings.rateLimit === undefined ? undefined : new RateLimit(settings.rateLimit, clock, wake);
    this.#startedAt = clock.now();
    dispatcher.add(this);
  }

  /** The size of the results that are on their way to the feed. */
  get fetchingBytes(): number {
    return this.#collector.fetchingBytes;
  }

  /** How many items the next batch would have. */
  get batchSize(): number {
    const facts = this.#facts();
    const size = nextBatchSize(facts);
    if (this.#rate === undefined) return size;
    // Tokens are held until a batch's last item starts, so automatic batches stay short and leave some for other slots.
    const { estimate, concurrency, batchSize } = facts;
    const quick = estimate === undefined ? 1 : (50 * estimate.items) / estimate.ms;
    const most = batchSize === 'auto' ? Math.min(quick, this.#rate.capacity / Math.min(concurrency, 4)) : size;
    return Math.max(1, Math.floor(Math.min(size, most, this.#rate.capacity)));
  }

  trySend(): boolean {
    const { slots, batchSize } = this.#settings;
    const allowed = this.#rate?.available ?? Number.POSITIVE_INFINITY;
    if (slots.used >= slots.cap || allowed === 0) return false;
    const count = Math.min(this.batchSize, allowed);
    const again = this.#queue.next;
    if (again !== undefined) {
      if (!this.#feed.hasRoomFor(firstIndex(again.items))) return false;
      this.#send(this.#queue.take(count));
      return true;
    }
    const items = this.#feed.take(count, batchSize === 'auto' ? AUTO_BATCH_BYTES : MAX_BATCH_BYTES);
    if (items !== undefined) this.#send({ items, history: NO_HISTORY });
    return items !== undefined;
  }

  /** Sends items that are not the feed's next. */
  resend(items: ItemList): void {
    this.#queue.push({ items, history: NO_HISTORY });
  }

  /** Sends no more and cancels what is in flight. Resolves once that has ended and its scratch is deleted. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.#engine.dispatcher.remove(this);
    this.#queue.close();
    this.#rate?.stop();
    for (const attempt of this.#inFlight.keys()) attempt.cancel();
    await Promise.all(this.#inFlight.values());
    await this.#engine.sweeper.flush();
  }

  #facts(): SizingFacts {
    const { batchSize, slots, window, tail, itemConcurrency } = this.#settings;
    const remaining = tail && this.#feed.remaining();
    return {
      batchSize,
      estimate: this.#estimate,
      pace: this.#engine.backend.pace,
      elapsedMs: this.#engine.clock.now() - this.#startedAt,
      concurrency: slots.cap,
      itemConcurrency,
      window,
      tail: tail && remaining !== undefined ? { ...tail, remaining: remaining + this.#queue.count } : undefined,
    };
  }

  #send({ items, history }: Batch): void {
    const { address: run, slots, memoryMb } = this.#settings;
    const batch: SentBatch = { items, history, address: { run, number: this.#attempts++ }, kept: items.args.length };
    const returnTokens = this.#rate?.take(batch.kept);
    const onBeat = ({ keeps, allStarted }: Beat): void => {
      if (allStarted) returnTokens?.();
      if (keeps === undefined || keeps < 1 || keeps >= batch.kept) return;
      const handedBack = sliceItems(items, keeps, batch.kept);
      batch.kept = keeps;
      this.#collector.spread({ items: handedBack, history });
    };
    this.#prepared ??= this.#prepare();
    const input = sealInput(encodedArgs(items), items.keys);
    const event = this.#event(batch);
    const attempt = new Attempt(this.#engine, { event, input, memoryMb, prepared: this.#prepared, onBeat });
    slots.used++;
    this.#counts.invocations++;
    const settled = attempt.ended
      .finally(() => {
        slots.used--;
        returnTokens?.();
        this.#engine.dispatcher.wake();
      })
      .then((ending) => {
        const completion = ending.kind === 'done' ? ending.completion : undefined;
        if (completion) this.#counts.costUsd += this.#engine.backend.batchCostUsd?.(completion.busyMs, memoryMb) ?? 0;
        if (this.#stopped) return completion?.outcomes ? this.#collector.discard(batch.address) : undefined;
        if (completion !== undefined) this.#measure(completion, items.args.length);
        return this.#collector.collect(batch, ending);
      })
      .catch((error: unknown) => this.#feed.fail(error))
      .finally(() => this.#inFlight.delete(attempt));
    this.#inFlight.set(attempt, settled);
  }

  async #prepare(): Promise<void> {
    await Promise.all([this.#engine.code.ensure(this.#settings.code.blobs), this.#settings.prepare?.()]);
  }

  #event({ address, history, kept }: SentBatch): BatchEvent {
    const { code, itemConcurrency, timeoutMs, batchSize } = this.#settings;
    return {
      kind: 'batch',
      protocol: PROTOCOL_VERSION,
      attempt: address,
      driver: this.#engine.id,
      program: code.program,
      captured: code.captured,
      itemConcurrency,
      timeoutMs,
      handBackAfterMs: handBackAfterMs(kept, this.#facts()),
      handBackAfterBytes: batchSize === 'auto' ? 2 * AUTO_BATCH_BYTES : MAX_BATCH_BYTES,
      announceStart: this.#rate !== undefined,
      itemAttempt: attemptNumber(history),
      willRetry: willRetry(history, this.#settings),
      beatMs: this.#engine.backend.pace.beatMs,
    };
  }

  #measure({ outcomes, busyMs, bytes }: Completion, sent: number): void {
    if (outcomes === 0) return;
    // Items that overlap would have taken no longer with all their lanes in use.
    const ms = busyMs * Math.min(1, outcomes / this.#settings.itemConcurrency);
    this.#estimate = addMeasurement(this.#estimate, { items: outcomes, ms, bytes }, outcomes < sent);
  }
}
