// Decides when an execution sends its next batch, and which items go into that.

import { Timer } from '../common/clock.js';
import { FanrayError } from '../common/errors.js';
import { BUDGET_WATCH_MS } from '../report/account.js';
import { type WaitCause, WaitReport } from '../report/waits.js';
import { Attempt } from './attempt.js';
import { type Batch, InFlightBatch, NO_HISTORY } from './batch.js';
import { AUTO_BATCH_BYTES, MAX_BATCH_BYTES } from './batch-size.js';
import { failWithoutRunning } from './collect.js';
import type { Dispatchable } from './dispatcher.js';
import type { Engine } from './engine.js';
import { Execution, type WorkSource } from './execution.js';
import type { ExecutionSettings } from './execution-plan.js';
import { firstIndex, pickItems } from './items.js';
import type { Adoption } from './journal.js';

/** Sends one execution's items in batches, until each item has a final outcome or the scheduler is stopped. */
export class BatchScheduler implements Dispatchable {
  readonly execution: Execution;
  readonly depth: number;
  readonly #attempts = new Set<Attempt>();
  readonly #recheck: Timer;
  readonly #waits: WaitReport;
  readonly #failing = new Set<Promise<void>>();

  constructor(engine: Engine, settings: ExecutionSettings, source: WorkSource) {
    this.execution = new Execution(engine, settings, source, (batch, error) => this.#giveUp(batch, error));
    this.#waits = new WaitReport(engine.clock, settings.scope);
    this.depth = settings.depth;
    this.#recheck = new Timer(engine.clock);
    engine.dispatcher.add(this);
  }

  get attempts(): ReadonlySet<Attempt> {
    return this.#attempts;
  }

  get isDelayed(): boolean {
    const { resendQueue, limited } = this.execution;
    return resendQueue.isDelayed || (this.#hasWork && (limited.waitMs ?? 0) > 0);
  }

  get isStarved(): boolean {
    return this.#hasWork && (this.#room === 0 || (this.depth > 0 && this.execution.limited.isBlocked));
  }

  /** With no `crashRetries`, the user has asked that an item is never started twice. */
  get preemptible(): Attempt[] {
    const mayRunAgain = this.execution.settings.options.crashRetries > 0;
    return [...this.#attempts].filter(({ isWaiting, isCancelled }) => isWaiting && (mayRunAgain || isCancelled));
  }

  starve(): void {
    const { engine, settings, source } = this.execution;
    const { name } = settings.code;
    const blocked =
      `${name} cannot start, as all that its \`limits\` allow at once is held by work that is waiting for it. Return the ` +
      'refs instead of awaiting them, or start the nested work from a loop in the script.';
    source.fail(this.#room > 0 ? new FanrayError(blocked) : engine.capacity.shortage(name, settings.options.resources));
  }

  trySend(): boolean {
    const { execution } = this;
    const { slots, options } = execution.settings;
    const room = slots.used < slots.cap ? this.#room : 0;
    if (room === 0) this.#recheckIn(execution.limited.makeRoom());
    const allowed = room === 0 ? 0 : this.#allowedItems();
    const batch = allowed === 0 ? undefined : this.#choose(allowed, Math.min(room, options.itemConcurrency));
    this.#waits.set(batch === undefined && slots.used < slots.cap ? this.#cause(room, allowed) : undefined);
    if (batch === undefined) return false;
    this.#track(new Attempt(execution, batch, Math.min(room, batch.keptCount, options.itemConcurrency)));
    return true;
  }

  /** Watches an attempt that an earlier driver has sent, as if this one had. */
  adopt(batch: InFlightBatch, adoption: Adoption): void {
    const { execution } = this;
    const overlap = Math.min(batch.keptCount, execution.settings.options.itemConcurrency);
    execution.limited.adopt(batch);
    this.#track(new Attempt(execution, batch, overlap, adoption));
  }

  /** Sends no more, and leaves what is in flight to another driver. */
  async abandon(): Promise<void> {
    this.stopSending();
    await Promise.all([...this.#failing, ...[...this.#attempts].map((attempt) => attempt.abandon())]);
  }

  stopSending(): void {
    this.execution.engine.dispatcher.remove(this);
    this.execution.resendQueue.close();
    this.execution.limited.close();
    this.#waits.set(undefined);
    this.#recheck.clear();
  }

  /** Sends no more and cancels what is in flight. Resolves once that has ended and its scratch blobs are deleted. */
  async stop(): Promise<void> {
    const { execution } = this;
    execution.isStopped = true;
    this.stopSending();
    for (const attempt of this.#attempts) attempt.cancel();
    await Promise.all([...this.#failing, ...[...this.#attempts].map(({ finished }) => finished)]);
    await execution.releaseCaptured();
    await execution.engine.sweeper.flush();
  }

  #track(attempt: Attempt): void {
    this.#attempts.add(attempt);
    void attempt.finished.then(() => this.#attempts.delete(attempt));
  }

  get #hasWork(): boolean {
    const { resendQueue, limited, source } = this.execution;
    return resendQueue.count + limited.count > 0 || source.hasWork;
  }

  /** How many items the free workers and resources could start now. */
  get #room(): number {
    const { engine, settings } = this.execution;
    return engine.capacity.roomFor(settings.options.resources, this.execution.nesting);
  }

  /** How many items the budgets allow now. If they allow none, it waits for them or gives up. */
  #allowedItems(): number {
    const { execution } = this;
    const { slots, scope } = execution.settings;
    // A batch that waits for nested work holds no slot. It gets no leeway, which would keep that work from being sent.
    const leewayMs = Math.min(slots.used, this.#attempts.size) * execution.leewayMs;
    const { count: allowed, exceeded } = scope.affords(execution.costFactors(1), leewayMs);
    if (allowed > 0 || !this.#hasWork) return allowed;
    if (exceeded !== undefined && this.#attempts.size === 0) execution.source.onBudgetSpent(exceeded);
    else this.#recheckIn(BUDGET_WATCH_MS);
    return 0;
  }

  /** No batch is sent twice under limits, which a second copy would only use up. */
  #choose(allowed: number, lanes: number): InFlightBatch | undefined {
    const { execution } = this;
    if (execution.settings.limiter.isActive) {
      const batch = execution.limited.next(allowed, lanes);
      if (batch === undefined) this.#recheckIn(execution.limited.waitMs);
      return batch;
    }
    const next = this.#nextBatch(Math.min(execution.batchSize, allowed));
    return next ? new InFlightBatch(next, execution.engine.clock.now()) : this.#straggler(allowed);
  }

  /** Why a slot is left free, unless there is simply nothing to send. */
  #cause(room: number, allowed: number): WaitCause | undefined {
    const { resendQueue, limited, inFlight } = this.execution;
    if (allowed === 0 && this.#hasWork) return { text: room === 0 ? 'workers or resources' : 'room in the budget' };
    return limited.cause ?? (resendQueue.isDelayed && inFlight.size === 0 ? { text: 'the time to retry' } : undefined);
  }

  #giveUp(batch: Batch, error: Error): void {
    const { engine, source } = this.execution;
    const failing = engine.dispatcher
      .during(failWithoutRunning(this.execution, batch, { kind: 'final', detail: error }))
      .catch((thrown: unknown) => source.fail(thrown))
      .finally(() => this.#failing.delete(failing));
    this.#failing.add(failing);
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
    const { engine, stragglers, inFlight } = this.execution;
    const allowance = stragglers?.allowance(inFlight.size, engine.backend.tuning.batchMs[0]);
    if (allowance === undefined) return undefined;
    let soonestMs = Number.POSITIVE_INFINITY;
    for (const batch of inFlight) {
      if (batch.isRace || batch.keptCount > allowed) continue;
      soonestMs = Math.min(soonestMs, batch.sentAt + allowance(batch.keptCount) - engine.clock.now());
      batch.isRace = soonestMs <= 0;
      if (batch.isRace) return batch;
    }
    this.#recheckIn(Number.isFinite(soonestMs) ? soonestMs : undefined);
    return undefined;
  }

  #recheckIn(ms: number | undefined): void {
    if (ms === undefined) this.#recheck.clear();
    else this.#recheck.set(Math.max(1, ms), () => this.execution.engine.dispatcher.wake());
  }
}
