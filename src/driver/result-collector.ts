import { storeResults } from '../backends/store-results.js';
import { type AttemptAddress, attemptBlobKey } from '../protocol/addresses.js';
import { type BatchResults, openResults, type WillRetry } from '../protocol/batch-blobs.js';
import { backoffMs } from '../protocol/clock.js';
import { BackendError, ShippingError } from '../protocol/errors.js';
import { type Completion, complete, type Problem } from '../protocol/records.js';
import { readEntry } from '../protocol/values/entries.js';
import { DamagedData } from '../protocol/version.js';
import { NO_WORKER_REMEDY } from './admission.js';
import { type AttemptEnd, eraseAttempt } from './attempt-monitor.js';
import type { Engine } from './engine.js';
import type { InFlightBatch } from './in-flight-batch.js';
import { type ItemList, pickItems, splitItems } from './items.js';
import { failedOutcome, sortOutcomes, without } from './outcomes.js';
import type { Batch, History, ResendQueue } from './resend-queue.js';
import type { RunCounts, RunSettings, WorkSource } from './run-settings.js';
import type { WorkerChannel } from './worker-channel.js';

const MAX_DAMAGES = 3;

const MISSING_FILE_REMEDY =
  'If a package loads files of its own, name it in the option `external`. Name your own data files in `include`.';

const EXECUTOR_DIED = 'the worker that ran it died or stopped answering, most likely because it ran out of memory';

export function willRetry({ failures, crashes }: History, settings: RunSettings): WillRetry {
  return { failure: failures < settings.retries, crash: crashes < settings.crashRetries };
}

export function attemptNumber({ failures, crashes }: History): number {
  return failures + crashes + 1;
}

/** Acts on how an attempt ended: delivers the outcomes that are final, and queues every other item to go again. */
export class ResultCollector {
  /** The size of the results being fetched. */
  fetchingBytes = 0;
  readonly #engine: Engine;
  readonly #settings: RunSettings;
  readonly #workSource: WorkSource;
  readonly #queue: ResendQueue;
  readonly #counts: RunCounts;
  readonly #repair: () => Promise<unknown>;

  /** `repair` stores the run's code again. */
  constructor(
    engine: Engine,
    settings: RunSettings,
    workSource: WorkSource,
    queue: ResendQueue,
    counts: RunCounts,
    repair: () => Promise<unknown>,
  ) {
    this.#repair = repair;
    this.#engine = engine;
    this.#settings = settings;
    this.#workSource = workSource;
    this.#queue = queue;
    this.#counts = counts;
  }

  async collect(
    inFlightBatch: InFlightBatch,
    address: AttemptAddress,
    ending: AttemptEnd,
    channel?: WorkerChannel,
  ): Promise<void> {
    if (ending.kind === 'done') return this.#collectDone(inFlightBatch, address, ending.completion, channel);
    const { history, open: items } = inFlightBatch;
    if (items === undefined) return;
    if (ending.kind === 'void') {
      this.#checkStall();
      this.#queue.push({ items, history });
    } else if (items.args.length > 1) {
      // Nothing says which item took the executor down, so none is charged until it is alone.
      this.spread({ items, history });
    } else if (willRetry(history, this.#settings).crash) {
      this.#retry(items, { ...history, crashes: history.crashes + 1 }, 0);
    } else {
      this.#workSource.deliver(failedOutcome(items, { kind: 'crash', detail: EXECUTOR_DIED }, attemptNumber(history)));
    }
  }

  /** Acts on outcomes that came while the rest of their batch is still running. */
  collectAhead(inFlightBatch: InFlightBatch, results: BatchResults, channel?: WorkerChannel): void {
    for (const position of results.positions) inFlightBatch.settled.add(position);
    this.#sort(inFlightBatch, results, channel);
  }

  /** What is yielded is in the checkpoint already. So outcomes that came ahead are first stored as an attempt of their own. */
  async record({ items, history }: InFlightBatch, results: BatchResults, address: AttemptAddress): Promise<void> {
    const { backend, clock } = this.#engine;
    const stored = await storeResults(backend.blobs, address, {
      keys: items.keys,
      positions: [...results.positions],
      outcomes: [results.outcomes.bytes],
      itemAttempt: results.itemAttempt,
      willRetry: willRetry(history, this.#settings),
    });
    await backend.records.put({ row: complete(address, { ...stored, busyMs: 0 }, clock.date()).row });
  }

  /** Queues items in several batches, so that free workers can share them. */
  spread({ items, history }: Batch): void {
    const { rate, slots } = this.#settings;
    // Under a rate limit an executor hands back the items that may have crashed it, and only one alone can be blamed.
    const pieces = rate === undefined ? Math.min(16, Math.max(2, slots.cap)) : items.args.length;
    for (const piece of splitItems(items, pieces)) this.#queue.push({ items: piece, history });
  }

  /** Deletes the results of an attempt that nobody will read, unless a checkpoint keeps them. */
  discard(address: AttemptAddress): void {
    if (address.run.generation === undefined) this.#engine.sweeper.add(attemptBlobKey(address, 'results'));
  }

  async #collectDone(
    inFlightBatch: InFlightBatch,
    address: AttemptAddress,
    completion: Completion,
    channel?: WorkerChannel,
  ): Promise<void> {
    let { history, open: rest } = inFlightBatch;
    let { problem } = completion;
    try {
      if (completion.outcomes > 0)
        rest = this.#sort(
          inFlightBatch,
          without(await this.#fetch(address, completion), inFlightBatch.settled),
          channel,
        );
      inFlightBatch.onDelivered?.();
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      await eraseAttempt(this.#engine, address);
      problem = { kind: 'damaged', message: error.message };
    }
    if (problem !== undefined) {
      history = { ...history, damages: history.damages + 1 };
      await this.#recover(problem, history);
    }
    if (rest === undefined) return;
    if (problem === undefined) this.spread({ items: rest, history });
    else this.#queue.push({ items: rest, history });
  }

  async #fetch(address: AttemptAddress, { bytes, results }: Completion): Promise<BatchResults> {
    if (results !== undefined) return openResults(Buffer.from(results, 'base64'), address);
    this.fetchingBytes += bytes;
    try {
      return openResults(await this.#engine.backend.blobs.get(attemptBlobKey(address, 'results')), address);
    } finally {
      this.fetchingBytes -= bytes;
      this.discard(address);
    }
  }

  /** Returns the items that were handed back. */
  #sort(inFlightBatch: InFlightBatch, results: BatchResults, channel?: WorkerChannel): ItemList | undefined {
    const { items, kept, history, settled } = inFlightBatch;
    const sorted = sortOutcomes(items, kept, results, willRetry(history, this.#settings));
    if (sorted.firstFailure !== undefined) {
      inFlightBatch.failures ??= { count: 0, first: readEntry(results.outcomes.bytes, sorted.firstFailure) };
      inFlightBatch.failures.count +=
        (sorted.final?.failed ?? 0) + sorted.failedAgain.length + sorted.crashedAgain.length;
    }
    const held = [...(channel?.settle(results) ?? [])];
    const holds = held.length > 0 ? new Map(held.map(([at, kept]) => [items.indices[at] as number, kept])) : undefined;
    if (sorted.final !== undefined) this.#workSource.deliver({ ...sorted.final, holds });
    if (sorted.failedAgain.length > 0) {
      const failures = history.failures + 1;
      const delayMs = this.#settings.retryDelayMs ?? backoffMs(failures, 200, 20_000, this.#engine.clock.random());
      this.#retry(pickItems(items, sorted.failedAgain), { ...history, failures }, delayMs);
    }
    if (sorted.crashedAgain.length > 0) {
      this.#retry(pickItems(items, sorted.crashedAgain), { ...history, crashes: history.crashes + 1 }, 0);
    }
    const handedBack = sorted.handedBack.filter((position) => !settled.has(position));
    return handedBack.length > 0 ? pickItems(items, handedBack) : undefined;
  }

  #retry(items: ItemList, history: History, delayMs: number): void {
    this.#counts.retries += items.args.length;
    this.#queue.push({ items, history }, delayMs);
  }

  async #recover({ kind, message }: Problem, { damages }: History): Promise<void> {
    const { code } = this.#settings;
    if (kind === 'load') {
      const remedy = /Cannot find (module|package)|ENOENT/.test(message) ? `\n${MISSING_FILE_REMEDY}` : '';
      throw new ShippingError(`${code.name} could not be loaded on a worker: ${message}${remedy}`);
    }
    // One worker's trouble may be its own, such as a full disk or a bad network.
    if (kind === 'backend' && damages <= MAX_DAMAGES) return;
    if (kind === 'backend') throw new BackendError(`A worker could not run its batch: ${message}`);
    if (damages > MAX_DAMAGES) {
      throw new BackendError(
        `${message}, and a batch has now failed that way ${damages} times. ` +
          "Check that nothing else changes or deletes what is in fanray's bucket or folder.",
      );
    }
    this.#engine.warn(`${message}. Its batch is computed again.`);
    await this.#repair();
  }

  #checkStall(): void {
    const { dispatcher, capacity } = this.#engine;
    if (!dispatcher.admission.isStalled) return;
    dispatcher.admission.resetStall();
    throw new BackendError(
      capacity.idle === 0
        ? `No worker has started a batch in more than five minutes. ${NO_WORKER_REMEDY}`
        : `No worker has started a batch in more than three minutes, while ${capacity.idle} are held by tasks that ` +
            "are waiting for other work. They have most likely filled the account's Lambda concurrency. Nest less, " +
            'return refs instead of awaiting them, or raise that limit.',
    );
  }
}
