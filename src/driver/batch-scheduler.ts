// Decides when an execution sends its next batch, and which items go into that.

import { Timer } from '../common/clock.js';
import { BUDGET_WATCH_MS } from '../report/account.js';
import { Attempt } from './attempt.js';
import { type Batch, InFlightBatch, NO_HISTORY } from './batch.js';
import { AUTO_BATCH_BYTES, MAX_BATCH_BYTES } from './batch-size.js';
import type { Dispatchable } from './dispatcher.js';
import type { Engine } from './engine.js';
import { Execution, type ExecutionSettings, type WorkSource } from './execution.js';
import { firstIndex, pickItems } from './items.js';
import type { Adoption } from './journal.js';

/** Sends one execution's items in batches, until each item has a final outcome or the scheduler is stopped. */
export class BatchScheduler implements Dispatchable {
  readonly execution: Execution;
  readonly depth: number;
  readonly #attempts = new Set<Attempt>();
  readonly #recheck: Timer;

  constructor(engine: Engine, settings: ExecutionSettings, source: WorkSource) {
    this.execution = new Execution(engine, settings, source);
    this.depth = settings.depth;
    this.#recheck = new Timer(engine.clock);
    engine.dispatcher.add(this);
  }

  get attempts(): ReadonlySet<Attempt> {
    return this.#attempts;
  }

  get isDelayed(): boolean {
    const { resendQueue, settings } = this.execution;
    return resendQueue.isDelayed || (this.#hasWork && settings.rate?.available === 0);
  }

  get isStarved(): boolean {
    return this.#hasWork && this.#room === 0;
  }

  /** With no `crashRetries`, the user has asked that an item is never started twice. */
  get preemptible(): Attempt[] {
    const mayRunAgain = this.execution.settings.options.crashRetries > 0;
    return [...this.#attempts].filter(({ isWaiting, isCancelled }) => isWaiting && (mayRunAgain || isCancelled));
  }

  starve(): void {
    const { engine, settings, source } = this.execution;
    source.fail(engine.capacity.shortage(settings.code.name, settings.options.resources));
  }

  trySend(): boolean {
    const { execution } = this;
    const { slots, options } = execution.settings;
    const room = slots.used < slots.cap ? this.#room : 0;
    const allowed = room === 0 ? 0 : this.#allowedItems();
    if (allowed === 0) return false;
    const next = this.#nextBatch(Math.min(execution.batchSize, allowed));
    const batch = next ? new InFlightBatch(next, execution.engine.clock.now()) : this.#straggler(allowed);
    if (batch === undefined) return false;
    this.#track(new Attempt(execution, batch, Math.min(room, batch.keptCount, options.itemConcurrency)));
    return true;
  }

  /** Watches an attempt that an earlier driver has sent, as if this one had. */
  adopt(batch: InFlightBatch, adoption: Adoption): void {
    const { execution } = this;
    const overlap = Math.min(batch.keptCount, execution.settings.options.itemConcurrency);
    this.#track(new Attempt(execution, batch, overlap, adoption));
  }

  /** Sends no more, and leaves what is in flight to another driver. */
  async abandon(): Promise<void> {
    this.stopSending();
    await Promise.all([...this.#attempts].map((attempt) => attempt.abandon()));
  }

  stopSending(): void {
    this.execution.engine.dispatcher.remove(this);
    this.execution.resendQueue.close();
    this.#recheck.clear();
  }

  /** Sends no more and cancels what is in flight. Resolves once that has ended and its scratch blobs are deleted. */
  async stop(): Promise<void> {
    const { execution } = this;
    execution.isStopped = true;
    this.stopSending();
    for (const attempt of this.#attempts) attempt.cancel();
    await Promise.all([...this.#attempts].map(({ finished }) => finished));
    await execution.releaseCaptured();
    await execution.engine.sweeper.flush();
  }

  #track(attempt: Attempt): void {
    this.#attempts.add(attempt);
    void attempt.finished.then(() => this.#attempts.delete(attempt));
  }

  get #hasWork(): boolean {
    return this.execution.resendQueue.count > 0 || this.execution.source.hasWork;
  }

  /** How many items the free workers and resources could start now. */
  get #room(): number {
    const { engine, settings } = this.execution;
    return engine.capacity.roomFor(settings.options.resources, this.execution.nesting);
  }

  /** How many items the budgets and the rate limit allow now. If they allow none, it waits for them or gives up. */
  #allowedItems(): number {
    const { execution } = this;
    const { slots, rate, scope } = execution.settings;
    // A batch that waits for nested work holds no slot. It gets no leeway, which would keep that work from being sent.
    const leewayMs = Math.min(slots.used, this.#attempts.size) * execution.leewayMs;
    const { count: afforded, exceeded } = scope.affords(execution.costFactors(1), leewayMs);
    const allowed = Math.min(afforded, rate?.available ?? afforded);
    if (allowed > 0 || !this.#hasWork) return allowed;
    if (exceeded !== undefined && this.#attempts.size === 0) execution.source.onBudgetSpent(exceeded);
    else this.#recheckIn(afforded === 0 ? BUDGET_WATCH_MS : rate?.refillMs);
    return 0;
  }

  /** Items that are to be sent again go before new ones. */
  #nextBatch(count: number): Batch | undefined {
    const { source, resendQueue, settings } = this.execution;
    for (let again = resendQueue.next; again !== undefined; again = resendQueue.next) {
      if (!source.hasRoomFor(firstIndex(again.items))) return undefined;
      const { items, history } = resendQueue.take(count);
      if (source.isWanted === undefined) return { items, history };
      const wanted = [...items.args.keys()].filter((position) => source.isWanted?.(items.args[position]));
      if (wanted.length > 0) return { items: pickItems(items, wanted), history };
    }
    const items = source.take(count, settings.options.batchSize === 'auto' ? AUTO_BATCH_BYTES : MAX_BATCH_BYTES);
    return items && { items, history: NO_HISTORY };
  }

  /** Finds a slow batch to send a second copy of, on a slot that nothing else needs. */
  #straggler(allowed: number): InFlightBatch | undefined {
    const { engine, settings, stragglers, inFlight } = this.execution;
    const allowance = stragglers?.allowance(inFlight.size, engine.backend.tuning.batchMs[0]);
    if (allowance === undefined) return undefined;
    let soonestMs = Number.POSITIVE_INFINITY;
    for (const batch of inFlight) {
      if (batch.isRace || batch.keptCount > allowed) continue;
      soonestMs = Math.min(soonestMs, batch.sentAt + allowance(batch.keptCount) - engine.clock.now());
      batch.isRace = soonestMs <= 0;
      if (batch.isRace) return batch;
    }
    this.#recheckIn(Number.isFinite(soonestMs) ? soonestMs : settings.rate?.refillMs);
    return undefined;
  }

  #recheckIn(ms: number | undefined): void {
    if (ms === undefined) this.#recheck.clear();
    else this.#recheck.set(ms, () => this.execution.engine.dispatcher.wake());
  }
}
