// One attempt at a batch, as the driver sees it: it sends the event, watches the attempt's row, and acts on its end.

import { storePayload } from '../backends/payloads.js';
import type { SharedBatch } from '../backends/ports.js';
import { deferred } from '../common/async.js';
import { isPresumedDead } from '../common/heartbeat.js';
import type { WaitRange } from '../common/polling-loop.js';
import { trace } from '../common/trace.js';
import { type AttemptAddress, attemptBlobKey, attemptId, runsInDriver } from '../protocol/addresses.js';
import { encodeInput } from '../protocol/batch-blobs.js';
import { DamagedData, lengthOf, type PayloadRef } from '../protocol/blob.js';
import { type BatchEvent, MAX_EVENT_BYTES } from '../protocol/events.js';
import type { GrantChange, GrantHead } from '../protocol/grants.js';
import {
  type AttemptRecord,
  cancelWrite,
  type HeartbeatBody,
  readAttempt,
  revokeWrite,
  tombstoneWrite,
  withdrawWrite,
} from '../protocol/records.js';
import type { Row, Write } from '../protocol/rows.js';
import type { Usage } from '../protocol/usage.js';
import type { InvocationCost } from '../report/invocation-cost.js';
import { describeAttempt, labelOf } from './attempt-report.js';
import type { AttemptEnd, InFlightBatch } from './batch.js';
import { collect, collectAhead, eraseAttempt, resendSplit, sweepResults } from './collect.js';
import type { Engine } from './engine.js';
import type { Execution } from './execution.js';
import { Invocation } from './invocation.js';
import { batchInputOf, type ItemList, sliceItems } from './items.js';
import type { Adoption } from './journal.js';
import { rangeAround, URGENT, type Watcher } from './poller.js';
import { WorkerChannel } from './worker-channel.js';

export class Attempt implements Watcher {
  readonly address: AttemptAddress;
  /** Resolves once the attempt has ended and all that follows from its end is done. It never rejects. */
  readonly finished: Promise<void>;
  readonly #execution: Execution;
  readonly #engine: Engine;
  readonly #batch: InFlightBatch;
  readonly #heartbeatMs: number;
  readonly #expectedMs: number;
  readonly #isSteady: boolean;
  readonly #invocation: Invocation;
  readonly #cost: InvocationCost;
  readonly #ended = deferred<AttemptEnd>();
  readonly #adoption: Adoption | undefined;
  #sending: Promise<unknown> | undefined;
  #shared: SharedBatch | undefined;
  #channel: WorkerChannel | undefined;
  #heartbeat: HeartbeatBody | undefined;
  /** The time since the last new heartbeat. */
  #silentMs = 0;
  #heartbeatsSeen = 0;
  #claimedMs = 0;
  #isCancelled = false;
  /** Whether a write that would end the attempt is on its way. */
  #isClosing = false;
  #isRecorded = false;
  #isJournaled = false;
  /** Whether this driver has made sure that no executor ever claims it. */
  #isWithdrawn = false;
  /** Whether its items have asked for something that no driver has done. Their outcomes then do not count. */
  #isVoid = false;

  /** `overlap` is how many of the batch's items may run at once. With an `adoption`, the event has been sent already. */
  constructor(execution: Execution, batch: InFlightBatch, overlap: number, adoption?: Adoption) {
    const { engine, settings, source } = execution;
    const prepared = adoption ? undefined : execution.prepare();
    const event = adoption ?? execution.eventFor(batch, overlap);
    this.address = event.attempt;
    this.#adoption = adoption;
    this.#execution = execution;
    this.#engine = engine;
    this.#batch = batch;
    this.#heartbeatMs = event.heartbeatMs;
    if (batch.holding !== undefined) batch.holding.onChange = (head) => this.changeGrant(head);
    this.#invocation = new Invocation(engine, settings.slots, settings.options.resources, overlap, execution.nesting);
    const factors = { ...execution.costFactors(batch.keptCount, batch.history), sentDate: adoption?.sentDate };
    this.#expectedMs = factors.expectedMs;
    this.#isSteady = execution.isSteady(batch.keptCount);
    this.#cost = settings.scope.startInvocation(factors, (error) => source.fail(error));
    batch.attempts.add(this);
    execution.inFlight.add(batch);
    this.finished = this.#run('kind' in event ? this.#start(event, prepared) : this.#adopt(event));
  }

  /** What has been charged for the attempt, and would be charged again by a driver that adopted it. */
  get openUsage(): Usage {
    return this.#isJournaled ? [] : this.#cost.charged;
  }

  get isWaiting(): boolean {
    return this.#invocation.workerState === 'waiting';
  }

  get isCancelled(): boolean {
    return this.#isCancelled;
  }

  /** Asks the executor to stop and record what it has finished. The attempt then ends as any other does. */
  cancel(): void {
    const { is } = this.#invocation.state;
    if (is === 'released' || this.#isCancelled) return;
    this.#isCancelled = true;
    if (is === 'preparing') this.#end({ kind: 'unclaimed' });
    else this.#writeCancel().catch((error: unknown) => this.fail(error));
  }

  changeGrant(head: GrantChange): void {
    if (this.#invocation.state.is !== 'released') this.#openChannel().changeGrant(head);
  }

  /** Stops watching the attempt, and leaves its executor at work. Resolves once this driver has no more to do for it. */
  async abandon(): Promise<void> {
    await this.#sending;
    // A driver may have less time than it takes to presume an executor dead.
    const silence = { count: this.#heartbeat?.count, ms: Math.round(this.#silentMs) };
    if (this.#silentMs > this.#heartbeatMs || (this.#adoption !== undefined && this.#heartbeatsSeen <= 1))
      this.#execution.settings.journal?.watched(this.address, { silence });
    await (this.#release(false) ? this.#channel?.abandon() : this.finished);
  }

  isPaused(): boolean {
    return !this.#isCancelled && this.#invocation.workerState === 'paused';
  }

  waitRange(): WaitRange | undefined {
    if (this.#batch.holding?.isOpen) return URGENT;
    if (this.#expectedMs === 0 || this.#invocation.state.is !== 'claimed' || this.#isCancelled) return undefined;
    return rangeAround(this.#expectedMs, this.#claimedMs, this.#isSteady && this.#channel === undefined);
  }

  observe(row: Row | undefined, watchedMs: number): boolean {
    const invocation = this.#invocation;
    if (row === undefined) {
      const isOverdue = invocation.waitForClaim(watchedMs);
      if (isOverdue && !this.#isClosing) invocation.markOverdue();
      if (isOverdue || invocation.hasExited) this.#close(withdrawWrite, { kind: 'unclaimed' });
      // The row of a claimed attempt is gone only if someone else has deleted it.
      else if (invocation.state.is === 'claimed' && this.#isSilentFor(watchedMs))
        this.#close(withdrawWrite, { kind: 'unclaimed' });
      return false;
    }
    const record = this.#readRecord(row);
    if (record === undefined) return true;
    // This driver's own revoke ends the attempt when its write returns. Any other is from whoever deleted the
    // checkpoint.
    if (record.state === 'revoked') return this.#isClosing || this.#end({ kind: 'unclaimed' });
    const isNewlyClaimed = invocation.markClaimed();
    if (isNewlyClaimed) trace('batch %s: claimed', attemptId(this.address));
    if (record.state === 'done') {
      if (!this.#execution.isCheckpointed) this.#engine.backend.records.forget?.([row]);
      return this.#end({ kind: 'done', completion: record.completion });
    }
    if (!isNewlyClaimed) this.#claimedMs += watchedMs;
    this.#execution.noteRunning(this.#claimedMs);
    const before = this.#heartbeat;
    const isRenewed = record.state === 'running' && record.heartbeat.count !== before?.count;
    if (isRenewed) this.#onHeartbeat(record.heartbeat);
    if (invocation.hasExited || (!isRenewed && this.#isSilentFor(watchedMs)))
      this.#close(revokeWrite, { kind: 'lost' });
    return isNewlyClaimed || this.#heartbeat?.packetCount !== before?.packetCount;
  }

  fail(error: unknown): void {
    if (this.#release(true)) this.#ended.reject(error);
  }

  /** Sends the event. Resolves to the key of the input's blob, if it has one, once nothing more will be stored there. */
  async #start(event: BatchEvent, prepared: Promise<unknown> | undefined): Promise<string | undefined> {
    const { settings, source } = this.#execution;
    source.counts.invocations++;
    source.onCountsChange?.();
    const kept = sliceItems(this.#batch.items, 0, this.#batch.keptCount);
    this.#shared = runsInDriver(this.address.execution) ? { args: kept, grant: this.#batch.holding?.grant } : undefined;
    const storing = this.#shared === undefined ? this.#storeInput(event, kept) : undefined;
    this.#sending = Promise.all([storing?.input, prepared, settings.journal?.sent(event, this.#batch)])
      .then(([input]) => this.#send({ ...event, input }))
      .catch((error: unknown) => this.fail(error));
    if (storing?.key !== undefined) await Promise.allSettled([storing.input, this.#sending]);
    return storing?.key;
  }

  /** Does what `start` does, for an event that an earlier driver has sent. */
  async #adopt({ channel, silence, sentDate }: Adoption): Promise<string> {
    this.#silentMs = silence?.ms ?? 0;
    this.#invocation.adopt(this.#engine.clock.date() - sentDate);
    this.#engine.poller.watch(this);
    // The work that its items wait for has ended with that driver.
    if (channel?.hasRequests) this.cancel();
    return attemptBlobKey(this.address, 'input');
  }

  async #run(storingInput: Promise<string | undefined>): Promise<void> {
    const { engine, source } = this.#execution;
    let end: AttemptEnd | undefined;
    try {
      end = await this.#ended.promise;
      await engine.dispatcher.during(this.#complete(end));
    } catch (error) {
      source.fail(error);
    }
    this.#batch.holding?.end(true);
    this.#recordSpan(end, false);
    const inputKey = await storingInput;
    if (inputKey !== undefined) engine.sweeper.add(inputKey);
    await this.#channel?.end();
    source.onBatchChange?.();
  }

  /** `key` is given if the input is too large for the event, and so goes to a blob. */
  #storeInput(event: BatchEvent, items: ItemList): { input: Promise<PayloadRef>; key: string | undefined } {
    const blob = encodeInput({ ...batchInputOf(items), grant: this.#batch.holding?.grant });
    const key = attemptBlobKey(this.address, 'input');
    // The input travels in base64, which takes four characters for three bytes.
    const inlineBytes = ((MAX_EVENT_BYTES - JSON.stringify(event).length) * 3) / 4;
    const input = storePayload(this.#engine.backend.blobs, blob, key, inlineBytes);
    return { input, key: lengthOf(blob) <= inlineBytes ? undefined : key };
  }

  async #send(event: BatchEvent): Promise<void> {
    if (this.#invocation.state.is === 'released') return;
    const { code } = this.#execution.settings;
    const memoryMb = this.#execution.memoryMbFor(this.#batch.history);
    const { poller } = this.#engine;
    trace('batch %s: sending %d items of %s', attemptId(this.address), this.#batch.keptCount, code.name);
    // The row is watched before the invoke returns, because an executor may already be running if the reply is lost.
    poller.watch(this);
    const onEnd = (error?: Error): void => {
      if (error !== undefined) this.fail(error);
      else if (this.#invocation.state.is !== 'released') poller.hint();
    };
    await this.#invocation.send(event, { memoryMb, onEnd, shared: this.#shared });
  }

  #readRecord(row: Row): AttemptRecord | undefined {
    try {
      return readAttempt(row);
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      this.#engine.warn(`${error.message}. Its batch is computed again.`);
      this.#close(tombstoneWrite, { kind: 'unclaimed' });
      return undefined;
    }
  }

  /** Adds to the time without a heartbeat. Returns whether the executor is now presumed dead. */
  #isSilentFor(watchedMs: number): boolean {
    this.#silentMs += watchedMs;
    return isPresumedDead(this.#silentMs, this.#heartbeatMs);
  }

  #onHeartbeat(heartbeat: HeartbeatBody): void {
    const { keptCount, packetCount, usageReport } = heartbeat;
    const batch = this.#batch;
    this.#heartbeat = heartbeat;
    const earlier = this.#heartbeatsSeen++ === 0 ? this.#adoption?.silence : undefined;
    this.#silentMs = earlier?.count === heartbeat.count ? earlier.ms : 0;
    this.#cost.update(usageReport);
    if (packetCount !== undefined) void this.#openChannel().receive(packetCount);
    if (keptCount === undefined || keptCount < 1 || keptCount >= batch.keptCount || batch.isRace) return;
    trace('batch %s: hands back %d items', attemptId(this.address), batch.keptCount - keptCount);
    const items = batch.handBack(keptCount);
    if (items !== undefined) resendSplit(this.#execution, items, batch.history);
    this.#execution.source.onBatchChange?.();
  }

  #openChannel(): WorkerChannel {
    const { code, depth, scope, handleRequests, journal } = this.#execution.settings;
    this.#channel ??= new WorkerChannel(this.#engine, this.address, {
      code,
      depth,
      scope,
      argAt: (position) => this.#batch.items.args[position],
      setState: (workerState) => {
        if (workerState === 'waiting') this.#execution.hasWaited = true;
        this.#invocation.setWorkerState(workerState);
      },
      handleRequests,
      onResults: (results) => collectAhead(this.#execution, this.#batch, results, this.#channel),
      onPrinted: (printed) => scope.print(printed, (position) => labelOf(this.#execution, this.#batch, position)),
      onGrantMessage: (head) => this.#onGrantMessage(head),
      onRead: (channel) => journal?.watched(this.address, { channel }),
      adopted: this.#adoption && {
        packetCount: this.#adoption.channel?.packetCount ?? 0,
        giveUp: () => this.#giveUp(),
      },
      fail: (error) => this.#execution.source.fail(error),
    });
    return this.#channel;
  }

  #onGrantMessage(head: GrantHead): void {
    const [execution, batch] = [this.#execution, this.#batch];
    if (head.kind === 'refused') execution.limited.refuse(batch, head);
    else if (head.kind === 'freed') batch.holding?.free(head.positions);
    // What an earlier driver had done about the unstarted items is not known, so they come back when the batch ends.
    else if (this.#adoption === undefined && batch.holding?.isOpen) {
      batch.holding.close(head);
      const items = batch.returnAllBut(new Set(head.starts.map(([position]) => position)));
      if (items !== undefined && !execution.isStopped) execution.resend({ items, history: batch.history });
      execution.source.onBatchChange?.();
    }
  }

  #giveUp(): void {
    this.#isVoid = true;
    this.cancel();
  }

  async #writeCancel(): Promise<void> {
    const { backend, clock, poller } = this.#engine;
    const mayBeUnclaimed = this.#invocation.state.is === 'sent';
    if (mayBeUnclaimed && (await backend.records.put(withdrawWrite(this.address, clock.date())))) {
      this.#end({ kind: 'unclaimed' });
      return;
    }
    await backend.records.put(cancelWrite(this.address, clock.date()));
    poller.hint();
  }

  /** Ends the attempt by a conditional write. If the executor wrote first, the next poll shows what it wrote. */
  #close(write: (attempt: AttemptAddress, date: number) => Write, end: AttemptEnd): void {
    if (this.#isClosing) return;
    this.#isClosing = true;
    const { backend, clock } = this.#engine;
    const onWritten = (isWritten: boolean): void => {
      this.#isClosing = false;
      // The executor may have stored results, and died before it could record them.
      if (isWritten && write !== withdrawWrite) sweepResults(this.#engine, this.address);
      this.#isWithdrawn = isWritten && write === withdrawWrite && this.#invocation.state.is === 'sent';
      if (isWritten) this.#end(end);
    };
    backend.records.put(write(this.address, clock.date())).then(onWritten, (error: unknown) => this.fail(error));
  }

  #end(end: AttemptEnd): true {
    if (end.kind === 'done') this.#cost.update(end.completion.usageReport);
    if (this.#release(end.kind === 'lost')) this.#ended.resolve(end);
    return true;
  }

  /** Returns whether the attempt was in flight until now. */
  #release(isLost: boolean): boolean {
    if (!this.#invocation.release()) return false;
    this.#engine.poller.unwatch(this);
    this.#cost.end(isLost);
    return true;
  }

  async #complete(end: AttemptEnd): Promise<void> {
    const execution = this.#execution;
    const completion = end.kind === 'done' ? end.completion : undefined;
    trace('batch %s: %s, with %d outcomes', attemptId(this.address), end.kind, completion?.outcomes ?? 0);
    if (completion?.packetCount !== undefined || this.#channel !== undefined)
      await this.#openChannel().receive(completion?.packetCount ?? 0);
    // An event that was never claimed has started nothing. A row that someone else has revoked proves no such thing.
    this.#batch.holding?.end(end.kind !== 'unclaimed' || !this.#isWithdrawn);
    const wasChosen = this.#adoption !== undefined && this.#batch.settled.size > 0;
    const hasWon = this.#batch.complete(this, end);
    if (hasWon) await this.#collect(end);
    const { journal } = execution.settings;
    journal?.ended(this.address);
    this.#isJournaled = true;
    // Outcomes that do not count are erased, or a replay could give them and not those that were yielded. An earlier
    // driver may have chosen them, however, and a later one may until the journal says that the attempt has ended.
    if ((hasWon && !this.#isVoid) || !completion?.outcomes || wasChosen) return;
    await journal?.flush();
    await eraseAttempt(this.#engine, this.address);
  }

  async #collect(end: AttemptEnd): Promise<void> {
    const execution = this.#execution;
    execution.inFlight.delete(this.#batch);
    if (end.kind === 'done') execution.measure(this.#batch, end.completion);
    // The span is recorded as soon as the outcomes are delivered, because whoever waits for them may end the process.
    const onDelivered = (): void => this.#recordSpan(end, true);
    try {
      const ended = { address: this.address, channel: this.#channel, results: this.#shared?.results, onDelivered };
      await collect(execution, this.#batch, this.#isVoid ? { kind: 'unclaimed' } : end, ended);
    } finally {
      onDelivered();
    }
  }

  #recordSpan(end: AttemptEnd | undefined, counts: boolean): void {
    if (this.#isRecorded) return;
    this.#isRecorded = true;
    const span = describeAttempt(this.#execution, this.#batch, { end, counts, isCancelled: this.#isCancelled });
    this.#execution.settings.scope.record({ ...this.#cost.timing(), ...span });
  }
}
