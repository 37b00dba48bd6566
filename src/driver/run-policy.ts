import type { AttemptAddress } from '../protocol/addresses.js';
import type { BatchEvent } from '../protocol/events.js';
import type { Completion } from '../protocol/records.js';
import { PROTOCOL_VERSION } from '../protocol/version.js';
import type { CostFactors } from '../report/invocation-cost.js';
import {
  AUTO_BATCH_BYTES,
  addMeasurement,
  beatMsFor,
  type Estimate,
  handBackAfterMs,
  MAX_BATCH_BYTES,
  nextBatchSize,
  rateLimitedSize,
  type SizingFacts,
  sendAheadAfterMs,
} from './batch-size.js';
import type { Engine } from './engine.js';
import type { InFlightBatch } from './in-flight-batch.js';
import { attemptNumber, willRetry } from './result-collector.js';
import type { RunSettings } from './run-settings.js';

/**
 * By how much each running batch may overrun before a budget has to stop them all. Until an item has been timed it is
 * generous, so that a wide first wave does not spend the whole budget on items that none of its workers can finish.
 */
const LEEWAY_MS = { timed: 5000, untimed: 60_000 };

/** Learns what a run's items cost, and from that decides the size and the settings of its next batch. */
export class RunPolicy {
  readonly #engine: Engine;
  readonly #settings: RunSettings;
  /** How many items have yet to be sent, where that is known. */
  readonly #remaining: () => number | undefined;
  readonly #startedAt: number;
  #estimate: Estimate | undefined;

  constructor(engine: Engine, settings: RunSettings, remaining: () => number | undefined) {
    this.#engine = engine;
    this.#settings = settings;
    this.#remaining = remaining;
    this.#startedAt = engine.clock.now();
  }

  get leewayMs(): number {
    return this.#estimate === undefined ? LEEWAY_MS.untimed : LEEWAY_MS.timed;
  }

  /** `tokens` is the most items that a rate limit lets start together. */
  batchSize(tokens: number | undefined): number {
    const facts = this.#facts();
    return tokens === undefined ? nextBatchSize(facts) : rateLimitedSize(facts, tokens);
  }

  measure({ outcomes, busyMs, bytes }: Completion, sent: number): void {
    if (outcomes === 0) return;
    // Items that overlap would have taken no longer with all their lanes in use.
    const ms = busyMs * Math.min(1, outcomes / this.#settings.itemConcurrency);
    this.#estimate = addMeasurement(this.#estimate, { items: outcomes, ms, bytes }, outcomes < sent);
  }

  /** What decides the cost of a batch of so many items. */
  costFactors(items: number): CostFactors {
    const { memoryMb = this.#engine.backend.memorySizesMb[0] ?? 0 } = this.#settings;
    const expectedMs = this.#estimate === undefined ? 0 : (items * this.#estimate.ms) / this.#estimate.items;
    const beatMs = beatMsFor({ tuning: this.#engine.backend.tuning, inFlight: this.#engine.poller.watching });
    return { memoryMb, items, expectedMs, beatMs };
  }

  event(attempt: AttemptAddress, { history, kept, isRace }: InFlightBatch, itemConcurrency: number): BatchEvent {
    const { code, calling, itemsPerRunner, timeoutMs, batchSize, handBack, rate, speculate } = this.#settings;
    const facts = this.#facts();
    return {
      kind: 'batch',
      protocol: PROTOCOL_VERSION,
      attempt,
      driver: this.#engine.id,
      program: code.program,
      captured: code.captured,
      calling,
      itemConcurrency,
      itemsPerRunner,
      timeoutMs,
      handBackAfterMs: handBack && !isRace ? handBackAfterMs(kept, facts) : undefined,
      // Two attempts that race could each send another result for one item.
      sendAheadAfterMs: speculate ? undefined : sendAheadAfterMs(facts),
      handBackAfterBytes: batchSize === 'auto' ? 2 * AUTO_BATCH_BYTES : MAX_BATCH_BYTES,
      announceStart: rate !== undefined,
      itemAttempt: attemptNumber(history),
      willRetry: willRetry(history, this.#settings),
      logs: this.#settings.reportScope.logs,
      beatMs: beatMsFor(facts),
      mailMs: { spacing: facts.tuning.mailMs, poll: facts.tuning.pollMs },
    };
  }

  #facts(): SizingFacts {
    const { batchSize, slots, window, tail, itemConcurrency } = this.#settings;
    const remaining = tail && this.#remaining();
    return {
      batchSize,
      isTasks: this.#settings.calling === 'task',
      estimate: this.#estimate,
      tuning: this.#engine.backend.tuning,
      elapsedMs: this.#engine.clock.now() - this.#startedAt,
      concurrency: slots.cap,
      inFlight: this.#engine.poller.watching,
      itemConcurrency,
      window,
      tail: tail && remaining !== undefined ? { ...tail, remaining } : undefined,
    };
  }
}
