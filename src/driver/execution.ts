// An execution is one function's items on their way through the engine: one map, or one queue of tasks.

import { type RunnerOptions, runnerOptionsOf } from '../options/map-options.js';
import { type AttemptAddress, runsInDriver } from '../protocol/addresses.js';
import { PROTOCOL_VERSION } from '../protocol/blob.js';
import type { BatchEvent } from '../protocol/events.js';
import { type ExecutorSize, sizeAmong } from '../protocol/memory.js';
import type { Completion } from '../protocol/records.js';
import type { CostFactors } from '../report/invocation-cost.js';
import {
  attemptNumber,
  type Batch,
  type History,
  type InFlightBatch,
  NO_HISTORY,
  ResendQueue,
  willRetry,
} from './batch.js';
import {
  AUTO_BATCH_BYTES,
  addMeasurement,
  type Estimate,
  fitsOneBatch,
  handBackAfterMs,
  heartbeatMsFor,
  isPredictable,
  MAX_BATCH_BYTES,
  nextBatchSize,
  type SizingFacts,
} from './batch-size.js';
import type { Nesting } from './capacity.js';
import type { CapturedUse } from './code-store.js';
import type { Engine } from './engine.js';
import type { ExecutionSettings } from './execution-plan.js';
import type { ItemList, Outcomes } from './items.js';
import { LimitedSender } from './limits/limited-sender.js';
import { StragglerWatch } from './stragglers.js';
import { WaitingAdvice } from './waiting-advice.js';

/**
 * By how much each running batch may overrun before a budget has to stop them all. Until an item has been timed the
 * leeway is generous, so that a wide first wave does not spend the whole budget on items that none of its workers can
 * finish.
 */
const LEEWAY_MS = { timed: 5000, untimed: 60_000 };

/** Work that has run this long without waiting is unlikely to. That depends on whether its text starts other work. */
const LEAF_AFTER_MS = { likely: 60_000, unknown: 5000 };

/** Where an execution gets its items, and where their outcomes go. */
export interface WorkSource {
  /** Whether any item is ready to be taken. */
  readonly hasWork: boolean;
  readonly counts: { invocations: number; retries: number };
  /** How many items have yet to be taken, where that is known. */
  remaining(): number | undefined;
  /** Gives up to `count` new items, or nothing if none should be sent yet. */
  take(count: number, maxBytes: number): ItemList | undefined;
  /** Whether there is room for the results of a batch that starts with this item. */
  hasRoomFor(index: number): boolean;
  deliver(outcomes: Outcomes): void;
  fail(error: unknown): void;
  /** The budget allows no more batches, and none is in flight. */
  onBudgetSpent(error: Error): void;
  /** The number by which users know an item, where that is not its index. */
  numberOf?(arg: unknown): number;
  /** Whether an item is still to be sent again, where single items can be cancelled. */
  isWanted?(arg: unknown): boolean;
  onCountsChange?(): void;
  /** A batch in flight has fewer open items than it had, or has completed. */
  onBatchChange?(): void;
}

/**
 * The key under which later maps of the same code find what its items have cost. This map's items may be far slower, so
 * it has a key only where a batch that is too long is handed back at once and costs nothing.
 */
function estimateKeyOf(
  { backend }: Engine,
  { code, calling, options, limiter }: ExecutionSettings,
): string | undefined {
  const isPlain = calling !== 'task' && code.startsWork === undefined && !limiter.isActive && !options.speculate;
  if (!backend.isOnThisMachine || !isPlain || !options.handBack || options.batchSize !== 'auto') return undefined;
  return `${code.program.archives} ${code.captured}`;
}

/**
 * The state that the attempts of one execution share. It learns what items cost, and sizes the next batch from that.
 */
export class Execution {
  readonly engine: Engine;
  readonly settings: ExecutionSettings;
  readonly source: WorkSource;
  readonly resendQueue: ResendQueue;
  /** The batches whose items have no outcome yet. */
  readonly inFlight = new Set<InFlightBatch>();
  readonly stragglers: StragglerWatch | undefined;
  readonly limited: LimitedSender;
  readonly #advice: WaitingAdvice;
  /** The size of the results that are being downloaded. */
  fetchingBytes = 0;
  isStopped = false;
  /** Whether any of its batches has waited for other work. */
  hasWaited = false;
  #hasRunLong = false;
  readonly #startedAt: number;
  readonly #runnerOptions: RunnerOptions;
  readonly #estimateKey: string | undefined;
  #estimate: Estimate | undefined;
  #attemptCount = 0;
  #prepared: Promise<unknown> | undefined;
  #captured: CapturedUse | undefined;

  /** `giveUp` fails items without running them again. */
  constructor(
    engine: Engine,
    settings: ExecutionSettings,
    source: WorkSource,
    giveUp: (batch: Batch, error: Error) => void,
  ) {
    this.engine = engine;
    this.settings = settings;
    this.source = source;
    this.resendQueue = new ResendQueue(engine.clock, () => engine.dispatcher.wake());
    this.stragglers = settings.options.speculate ? new StragglerWatch() : undefined;
    this.#startedAt = engine.clock.now() - (settings.earlierMs ?? 0);
    this.#runnerOptions = runnerOptionsOf(settings.options);
    this.limited = new LimitedSender(this, giveUp);
    this.#advice = new WaitingAdvice(settings);
    this.#estimateKey = estimateKeyOf(engine, settings);
    const earlier = this.#estimateKey === undefined ? undefined : engine.estimates.get(this.#estimateKey);
    if (earlier !== undefined && fitsOneBatch(earlier, source.remaining(), engine.backend.tuning))
      this.#estimate = earlier;
  }

  get isCheckpointed(): boolean {
    return this.settings.address.generation !== undefined;
  }

  /** Code that may start work is taken for a parent, until some of its items have finished and none has waited. */
  get nesting(): Nesting {
    const { depth, code } = this.settings;
    const isParent = this.hasWaited || (code.startsWork !== undefined && this.#estimate === undefined);
    return { depth, isParent, isUnlikelyToWait: () => this.#hasRunLong && !this.hasWaited };
  }

  /** One of its batches has now been running for so long. */
  noteRunning(ms: number): void {
    if (this.#hasRunLong || ms < LEAF_AFTER_MS[this.settings.code.startsWork ?? 'unknown']) return;
    this.#hasRunLong = true;
    this.engine.dispatcher.wake();
  }

  get leewayMs(): number {
    return this.#estimate === undefined ? LEEWAY_MS.untimed : LEEWAY_MS.timed;
  }

  /** How many items the next batch would have. */
  get batchSize(): number {
    return nextBatchSize(this.#facts());
  }

  /** Whether a batch of so many items is likely to take about its expected time, and to send nothing until it ends. */
  isSteady(count: number): boolean {
    const { code, heedsStatus } = this.settings;
    const maySendMessages = (code.startsWork ?? heedsStatus) !== undefined || code.mayAskForPause;
    return !maySendMessages && isPredictable(count, this.#estimate);
  }

  /** Queues items to be sent again. */
  resend(batch: Batch, delayMs = 0): void {
    this.settings.journal?.queued(batch, delayMs);
    this.resendQueue.push(batch, delayMs);
  }

  nextAddress(): AttemptAddress {
    return { execution: this.settings.address, number: this.#attemptCount++ };
  }

  /** Resolves once the code and the captured values are stored. */
  prepare(): Promise<unknown> {
    const { engine, settings } = this;
    if (this.#captured === undefined || this.#captured.isGone?.()) this.#captured = engine.captured.use(settings.code);
    this.#prepared ??= Promise.all([engine.code.ensure(settings.code), settings.prepare?.()]);
    return Promise.all([this.#prepared, this.#captured.stored]);
  }

  /** Stores the code and the captured values again, after an executor found them missing or damaged. */
  async repair(): Promise<void> {
    await Promise.all([this.engine.code.repair(this.settings.code), this.#captured?.repair?.()]);
  }

  async releaseCaptured(): Promise<void> {
    const captured = this.#captured;
    this.#captured = undefined;
    await captured?.stored?.then(captured.release, () => {});
  }

  /** Learns from a batch that has completed. */
  measure(batch: InFlightBatch, completion: Completion): void {
    const { busyMs, bytes } = completion;
    this.limited.measure(batch, completion.itemsMs);
    // Without a checkpoint, the record does not count the outcomes that were sent ahead.
    const items = completion.outcomes + (this.isCheckpointed ? 0 : batch.settled.size - batch.returnedCount);
    if (items === 0) return;
    this.settings.observer?.onMeasured(batch.items, completion);
    if (!this.hasWaited && this.source.hasWork) this.#advice.add(items, completion);
    const sentCount = batch.isRace ? batch.keptCount : batch.items.args.length - batch.returnedCount;
    // Fewer items than may overlap take as long as a full set would.
    const ms = busyMs * Math.min(1, items / this.settings.options.itemConcurrency);
    this.#estimate = addMeasurement(this.#estimate, { items, ms, bytes }, items < sentCount);
    if (this.#estimateKey !== undefined) this.engine.estimates.set(this.#estimateKey, this.#estimate);
    if (!batch.isRace) this.stragglers?.add(items, busyMs, this.engine.clock.now() - batch.sentAt);
  }

  /** The executor for items with this history. This machine has no sizes to choose from. */
  sizeFor(history: History): ExecutorSize | undefined {
    const { isOnThisMachine, memorySizesMb } = this.engine.backend;
    return isOnThisMachine ? undefined : sizeAmong(memorySizesMb, this.memoryMbFor(history));
  }

  /** The memory that items with this history ask for. Without any, they get the default executor. */
  memoryMbFor(history: History): number | undefined {
    return history.memoryMb ?? this.settings.memoryMb;
  }

  /** What decides the cost of a batch of so many items. */
  costFactors(items: number, history = NO_HISTORY): CostFactors {
    const { backend, poller } = this.engine;
    const memoryMb = this.memoryMbFor(history) ?? backend.memorySizesMb[0] ?? 0;
    const expectedMs = this.#estimate === undefined ? 0 : (items * this.#estimate.ms) / this.#estimate.items;
    const heartbeatMs = heartbeatMsFor(backend.tuning, poller.watcherCount);
    return { memoryMb, items, expectedMs, heartbeatMs, unwatchedMs: this.settings.journal?.takeoverMs };
  }

  /** The event of a new attempt, without its input. `overlap` is how many of the items may run at once. */
  eventFor({ history, keptCount, isRace, holding }: InFlightBatch, overlap: number): BatchEvent {
    const { code, calling, itemsPerRunner, heedsStatus, options, scope } = this.settings;
    const facts = this.#facts();
    const heartbeatMs = heartbeatMsFor(facts.tuning, facts.inFlight);
    return {
      kind: 'batch',
      protocol: PROTOCOL_VERSION,
      attempt: this.nextAddress(),
      driver: this.engine.id,
      lease: this.settings.journal?.lease,
      program: code.program,
      captured: code.captured,
      capturedPayload: this.#captured?.payload,
      options: this.#runnerOptions,
      calling,
      itemConcurrency: overlap,
      itemsPerRunner,
      handBackAfterMs:
        options.handBack && !isRace && holding === undefined ? handBackAfterMs(keptCount, facts) : undefined,
      handBackAfterBytes: options.batchSize === 'auto' ? 2 * AUTO_BATCH_BYTES : MAX_BATCH_BYTES,
      // Sending ahead costs requests as a heartbeat does. Two attempts that race could send different results for one
      // item.
      sendAheadAfterMs: options.speculate ? undefined : heartbeatMs / 5,
      mayPause: (holding ?? heedsStatus) !== undefined || code.mayAskForPause,
      heedsStatus,
      size: this.sizeFor(history),
      itemAttempt: attemptNumber(history),
      willRetry: willRetry(history, options),
      logs: scope.logs,
      heartbeatMs,
      messageMs: { spacing: facts.tuning.messageMs, poll: facts.tuning.pollMs },
    };
  }

  #facts(): SizingFacts {
    const { slots, window, calling, options, address } = this.settings;
    const { batchSize, itemConcurrency, tailBatchesPerWorker, tailMinBatchSize: minSize = itemConcurrency } = options;
    const unread = options.adaptiveTailBatching ? this.source.remaining() : undefined;
    const batches = tailBatchesPerWorker * slots.cap;
    return {
      batchSize,
      isTasks: calling === 'task',
      isInDriver: runsInDriver(address),
      estimate: this.#estimate,
      tuning: this.engine.backend.tuning,
      elapsedMs: this.engine.clock.now() - this.#startedAt,
      concurrency: slots.cap,
      inFlight: this.engine.poller.watcherCount,
      itemConcurrency,
      window,
      tail:
        unread === undefined
          ? undefined
          : { batches, minSize, remaining: unread + this.resendQueue.count + this.limited.count },
    };
  }
}
