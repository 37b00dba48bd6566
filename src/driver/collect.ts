// Acts on how an attempt ended. Final outcomes are delivered, and every other item is queued to be sent again.

import { fetchPayload, payloadOf, storeResults } from '../backends/payloads.js';
import { backoffMs } from '../common/clock.js';
import { fillCounting } from '../common/collections.js';
import { BackendError, ShippingError } from '../common/errors.js';
import { trace } from '../common/trace.js';
import { type AttemptAddress, attemptBlobKey } from '../protocol/addresses.js';
import { type BatchResults, decodeResults, isRetried, type WillRetry } from '../protocol/batch-blobs.js';
import { DamagedData } from '../protocol/blob.js';
import { isOutOfMemory, withMemoryAdvice } from '../protocol/memory.js';
import { type Completion, completeWrite, type Problem, tombstoneWrite } from '../protocol/records.js';
import { type Failure, failureKindAt, readEntry } from '../protocol/values/entries.js';
import { readWithoutClasses } from '../protocol/values/without-classes.js';
import { NO_WORKER_REMEDY } from './admission.js';
import { type AttemptEnd, attemptNumber, type Batch, type History, type InFlightBatch, willRetry } from './batch.js';
import type { Engine } from './engine.js';
import type { Execution } from './execution.js';
import {
  batchInputOf,
  failedOutcome,
  type ItemList,
  type Outcomes,
  pickItems,
  sliceItems,
  splitItems,
} from './items.js';
import type { WorkerChannel } from './worker-channel.js';

const MAX_STORAGE_FAILURES = 3;

const MISSING_FILE_REMEDY =
  'If a package loads files of its own, name it in the option `external`. Name your own data files in `include`.';

const EXECUTOR_DIED = 'the worker that ran it died or stopped answering, most likely because it ran out of memory';

const FAILED_AT_ONCE = 4096;

/** Marks a position that has no final outcome. */
const NONE = 0xffff_ffff;

interface EndedAttempt {
  address: AttemptAddress;
  channel: WorkerChannel | undefined;
  /** Given if the executor was inside the driver, and so stored none. */
  results: BatchResults | undefined;
  onDelivered(): void;
}

export async function collect(
  execution: Execution,
  batch: InFlightBatch,
  end: AttemptEnd,
  attempt: EndedAttempt,
): Promise<void> {
  const { settings } = execution;
  // Outcomes are delivered even after a stop if they may own blobs that must be freed, or if a journal lists them.
  const isWanted = settings.calling === 'task' || (settings.journal !== undefined && end.kind === 'done');
  if (execution.isStopped && !isWanted) {
    if (end.kind === 'done' && end.completion.outcomes > 0 && attempt.results === undefined)
      discardResults(execution, attempt.address);
    return;
  }
  if (end.kind === 'done') return collectCompleted(execution, batch, end.completion, attempt);
  const { history, openItems: items } = batch;
  if (items === undefined) return;
  if (end.kind === 'unclaimed') {
    checkNotStalled(execution.engine);
    execution.resend({ items, history });
  } else if (items.args.length > 1) {
    // Nothing says which item took the executor down, so no item is charged with a crash until it has run alone.
    resendSplit(execution, items, history, true);
  } else if (willRetry(history, settings.options).crash) {
    retry(execution, items, afterCrash(execution, history, true));
  } else {
    const detail = withMemoryAdvice(EXECUTOR_DIED, execution.sizeFor(history));
    await failWithoutRunning(execution, { items, history }, { kind: 'crash', detail });
  }
}

/** Gives items a final outcome that the driver has decided on. */
export async function failWithoutRunning(execution: Execution, batch: Batch, failure: Failure): Promise<void> {
  // An item that is given up on has had no attempt beyond its last refusal.
  const attempts = Math.max(1, attemptNumber(batch.history) - Number(failure.kind === 'final'));
  for (const items of splitItems(batch.items, Math.ceil(batch.items.args.length / FAILED_AT_ONCE))) {
    const outcomes = failedOutcome(items, failure, attempts);
    const positions = fillCounting(new Uint32Array(items.args.length), 0);
    const address = await storeAlone(execution, { ...batch, items }, positions, outcomes.bytes);
    execution.source.deliver({ ...outcomes, origin: address && { address } });
  }
}

/** Items that ran out of memory are tried on the next larger executor, if there is one. */
function afterCrash(execution: Execution, history: History, lacksMemory: boolean): History {
  const largerMb = lacksMemory ? execution.sizeFor(history)?.largerMb : undefined;
  return { ...history, crashes: history.crashes + 1, memoryMb: largerMb ?? history.memoryMb };
}

/** Acts on outcomes that were sent ahead while the rest of their batch still runs. */
export async function collectAhead(
  execution: Execution,
  batch: InFlightBatch,
  sent: Omit<BatchResults, 'itemAttempt'>,
  channel: WorkerChannel | undefined,
): Promise<void> {
  const results = withoutSettled({ ...sent, itemAttempt: attemptNumber(batch.history) }, batch.settled);
  if (results.positions.length === 0) return;
  const address = await storeAlone(execution, batch, sent.positions, sent.outcomes.bytes);
  for (const position of results.positions) batch.settled.add(position);
  deliverOrRetry(execution, batch, results, { address, channel });
  execution.source.onBatchChange?.();
}

/**
 * An outcome is yielded only once it is in the checkpoint, if there is one. So those that no executor has recorded are
 * stored as an attempt of their own, whose address this resolves to.
 */
async function storeAlone(
  execution: Execution,
  { items, history }: Batch,
  positions: Uint32Array,
  outcomes: Buffer,
): Promise<AttemptAddress | undefined> {
  if (!execution.isCheckpointed) return undefined;
  const { backend, clock } = execution.engine;
  const { calling, options } = execution.settings;
  await execution.prepare();
  const address = execution.nextAddress();
  const stored = await storeResults(backend.blobs, address, {
    input: batchInputOf(items),
    calling,
    positions,
    outcomes: [outcomes],
    itemAttempt: attemptNumber(history),
    willRetry: willRetry(history, options),
  });
  await backend.records.put({ row: completeWrite(address, { ...stored, busyMs: 0 }, clock.date()).row });
  return address;
}

/**
 * Queues items as several batches, so that free workers can share them. Under limits, waiting items are put together
 * again, so those that are suspects of a crash are marked to stay few.
 */
export function resendSplit(execution: Execution, items: ItemList, history: History, areSuspects = false): void {
  const { slots, limiter } = execution.settings;
  const pieces = Math.min(16, Math.max(2, slots.cap));
  if (!limiter.isActive) for (const piece of splitItems(items, pieces)) execution.resend({ items: piece, history });
  else if (!areSuspects) execution.resend({ items, history });
  else
    execution.resend({
      items,
      history: { ...history, mostItems: Math.ceil(items.args.length / pieces) },
    });
}

export function sweepResults({ sweeper }: Engine, address: AttemptAddress): void {
  for (const part of ['results', 'index'] as const) sweeper.add(attemptBlobKey(address, part));
}

/** Deletes an attempt's blobs and leaves a tombstone, which also stops an executor that still works on the attempt. */
export async function eraseAttempt(engine: Engine, address: AttemptAddress): Promise<void> {
  await engine.backend.records.put(tombstoneWrite(address, engine.clock.date()));
  sweepResults(engine, address);
}

async function collectCompleted(
  execution: Execution,
  batch: InFlightBatch,
  completion: Completion,
  { address, channel, results: shared, onDelivered }: EndedAttempt,
): Promise<void> {
  let unfinished = batch.openItems;
  let { problem } = completion;
  try {
    if (completion.outcomes > 0) {
      const results = shared ?? (await fetchResults(execution, address, completion));
      unfinished = deliverOrRetry(execution, batch, withoutSettled(results, batch.settled), { address, channel });
    }
    onDelivered();
  } catch (error) {
    if (!(error instanceof DamagedData)) throw error;
    await eraseAttempt(execution.engine, address);
    problem = { kind: 'damaged', message: error.message };
  }
  // Under a grant the unstarted items have come back already, so these were running when their runner died.
  const areSuspects = batch.holding !== undefined;
  if (problem === undefined) return unfinished && resendSplit(execution, unfinished, batch.history, areSuspects);
  const history = { ...batch.history, storageFailures: batch.history.storageFailures + 1 };
  await recover(execution, problem, history.storageFailures);
  if (unfinished !== undefined) execution.resend({ items: unfinished, history });
}

async function fetchResults(
  execution: Execution,
  address: AttemptAddress,
  completion: Completion,
): Promise<BatchResults> {
  const payload = payloadOf(completion, address, 'results');
  execution.fetchingBytes += completion.bytes;
  try {
    return decodeResults(await fetchPayload(execution.engine.backend.blobs, payload), address);
  } finally {
    execution.fetchingBytes -= completion.bytes;
    if (payload.key !== undefined) discardResults(execution, address);
  }
}

/** Deletes results that nobody will read again, unless a checkpoint keeps them. */
function discardResults({ engine, isCheckpointed }: Execution, address: AttemptAddress): void {
  if (!isCheckpointed) engine.sweeper.add(attemptBlobKey(address, 'results'));
}

/** Under a checkpoint, a completion record repeats the outcomes that were sent ahead. */
function withoutSettled(results: BatchResults, settled: ReadonlySet<number>): BatchResults {
  if (settled.size === 0) return results;
  const { positions, outcomes } = results;
  const isNew = (_: number, nth: number): boolean => !settled.has(positions[nth] as number);
  return {
    ...results,
    positions: positions.filter(isNew),
    outcomes: { ...outcomes, offsets: outcomes.offsets.filter(isNew) },
  };
}

/** Delivers final outcomes and queues retries. Returns the items that have no outcome. */
function deliverOrRetry(
  execution: Execution,
  batch: InFlightBatch,
  results: BatchResults,
  { address, channel }: Partial<EndedAttempt>,
): ItemList | undefined {
  const { items, history } = batch;
  const { options } = execution.settings;
  const sorted = sortOutcomes(items, batch.keptCount, results, willRetry(history, options));
  const { final, failuresToRetry, crashesToRetry, refused } = sorted;
  if (sorted.firstFailure !== undefined) {
    batch.failures ??= { count: 0, first: readWithoutClasses(results.outcomes.bytes, sorted.firstFailure) };
    batch.failures.count += (final?.failed ?? 0) + failuresToRetry.length + crashesToRetry.length;
  }
  const held = channel
    ?.settle(results)
    .map(([position, objects]) => [items.indices[position] as number, objects] as const);
  const holds = held?.length ? new Map(held) : undefined;
  if (final !== undefined) execution.limited.noteOutcomes(final);
  if (final !== undefined) execution.source.deliver({ ...final, holds, origin: address && { address } });
  if (refused.length > 0) {
    execution.source.counts.retries += refused.length;
    execution.limited.defer({ items: pickItems(items, refused), history });
  }
  if (failuresToRetry.length > 0) {
    const failures = history.failures + 1;
    const delayMs = retryDelayOf(options, failures, () => execution.engine.clock.random());
    retry(execution, pickItems(items, failuresToRetry), { ...history, failures }, delayMs);
  }
  if (crashesToRetry.length > 0)
    retry(execution, pickItems(items, crashesToRetry), afterCrash(execution, history, sorted.lacksMemory));
  const unstarted = sorted.handedBack.filter((position) => !batch.settled.has(position));
  return unstarted.length > 0 ? pickItems(items, unstarted) : undefined;
}

/** What becomes of a batch's items, by position. */
interface Sorted {
  final: Outcomes | undefined;
  failuresToRetry: number[];
  crashesToRetry: number[];
  /** A service has asked that these be tried later. */
  refused: number[];
  handedBack: number[];
  /** Whether any of the crashes that will be retried was for lack of memory. */
  lacksMemory: boolean;
  /** Where the outcome of the first item that failed starts. */
  firstFailure?: number;
}

/**
 * Puts each of the first `kept` items in exactly one group. The later ones were handed back, and belong to another
 * batch.
 */
function sortOutcomes(items: ItemList, kept: number, results: BatchResults, willRetry: WillRetry): Sorted {
  const { bytes, offsets: starts } = results.outcomes;
  const sorted: Sorted = {
    final: undefined,
    failuresToRetry: [],
    crashesToRetry: [],
    refused: [],
    handedBack: [],
    lacksMemory: false,
  };
  if (isAllDoneInOrder(results, kept)) {
    const whole = { items: sliceItems(items, 0, kept), bytes, offsets: starts.subarray(0, kept) };
    return { ...sorted, final: { ...whole, failed: 0, attempts: results.itemAttempt } };
  }
  const offsets = new Uint32Array(kept).fill(NONE);
  const { positions: stored } = results;
  for (let nth = 0; nth < stored.length; nth++)
    if ((stored[nth] as number) < kept) offsets[stored[nth] as number] = starts[nth] as number;
  let failed = 0;
  let final = 0;
  for (let position = 0; position < kept; position++) {
    const offset = offsets[position] as number;
    const kind = offset === NONE ? undefined : failureKindAt(bytes, offset);
    if (kind !== undefined && kind !== 'later') sorted.firstFailure ??= offset;
    if (offset === NONE) sorted.handedBack.push(position);
    else if (kind !== undefined && isRetried(kind, willRetry)) {
      (kind === 'crash' ? sorted.crashesToRetry : kind === 'later' ? sorted.refused : sorted.failuresToRetry).push(
        position,
      );
      sorted.lacksMemory ||= kind === 'crash' && isOutOfMemory(readEntry(bytes, offset));
      offsets[position] = NONE;
    } else {
      final++;
      if (kind !== undefined) failed++;
    }
  }
  if (final === 0) return sorted;
  const common = { bytes, failed, attempts: results.itemAttempt };
  if (final === kept) return { ...sorted, final: { ...common, items: sliceItems(items, 0, kept), offsets } };
  const positions = [...offsets.keys()].filter((position) => offsets[position] !== NONE);
  const finalOffsets = offsets.filter((offset) => offset !== NONE);
  return { ...sorted, final: { ...common, items: pickItems(items, positions), offsets: finalOffsets } };
}

function isAllDoneInOrder({ positions, outcomes: { bytes, offsets } }: BatchResults, count: number): boolean {
  if (positions.length !== count) return false;
  for (let at = 0; at < count; at++)
    if (positions[at] !== at || failureKindAt(bytes, offsets[at] as number) !== undefined) return false;
  return true;
}

function retry(execution: Execution, items: ItemList, history: History, delayMs = 0): void {
  const { source } = execution;
  trace('retrying %d items in %d ms, as attempt %d', items.args.length, Math.round(delayMs), attemptNumber(history));
  source.counts.retries += items.args.length;
  source.onCountsChange?.();
  execution.resend({ items, history }, delayMs);
}

/** Throws unless sending the batch again may help. */
async function recover(execution: Execution, { kind, message }: Problem, storageFailures: number): Promise<void> {
  if (kind === 'load') {
    const remedy = /Cannot find (module|package)|ENOENT/.test(message) ? `\n${MISSING_FILE_REMEDY}` : '';
    throw new ShippingError(`${execution.settings.code.name} could not be loaded on a worker: ${message}${remedy}`);
  }
  // The trouble may be one worker's own, such as a full disk or a bad network.
  if (kind === 'backend' && storageFailures <= MAX_STORAGE_FAILURES) return;
  if (kind === 'backend') throw new BackendError(`A worker could not run its batch: ${message}`);
  if (storageFailures > MAX_STORAGE_FAILURES) {
    throw new BackendError(
      `${message}, and a batch has now failed that way ${storageFailures} times. ` +
        "Check that nothing else changes or deletes what is in fanray's bucket or folder.",
    );
  }
  execution.engine.warn(`${message}. Its batch is computed again.`);
  await execution.repair();
}

function checkNotStalled({ dispatcher, capacity }: Engine): void {
  if (!dispatcher.admission.takeStall()) return;
  throw new BackendError(
    capacity.idle === 0
      ? `No worker has started a batch in more than five minutes. ${NO_WORKER_REMEDY}`
      : `No worker has started a batch in more than three minutes, while ${capacity.idle} are held by tasks that ` +
          "are waiting for other work. They have most likely filled the account's Lambda concurrency. Nest less, " +
          'return refs instead of awaiting them, or raise that limit.',
  );
}

/** How long an item waits after so many failures. Where `random` gives 0, that is the longest wait. */
export function retryDelayOf(
  { retryDelayMs }: { retryDelayMs?: number },
  failures: number,
  random: () => number,
): number {
  return retryDelayMs ?? backoffMs(failures, 200, 20_000, random());
}
