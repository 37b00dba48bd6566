// What an executor does with a batch's event: it claims the attempt, runs the items, and records their outcomes.

import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { fetchPayload, storeResults } from '../backends/payloads.js';
import { sleep } from '../common/clock.js';
import { describeThrown } from '../common/errors.js';
import { Heartbeat } from '../common/heartbeat.js';
import { trace } from '../common/trace.js';
import { attemptBlobKey, attemptId, attemptRowKey, driverRowKey, isSameRow } from '../protocol/addresses.js';
import { decodeInput } from '../protocol/batch-blobs.js';
import { contiguous, DamagedData, PROTOCOL_VERSION } from '../protocol/blob.js';
import type { BatchEvent } from '../protocol/events.js';
import { INLINE_BYTES } from '../protocol/messages.js';
import {
  type Completion,
  claimWrite,
  completeWrite,
  type HeartbeatBody,
  heartbeatWrite,
  type Problem,
} from '../protocol/records.js';
import { entryOffsets, splitEntries } from '../protocol/values/entries.js';
import { BatchRun } from './batch-run.js';
import { DriverChannel } from './driver-channel.js';
import { type ExecutorHost, REDEPLOYED, usableMs, watchDriver } from './invocation.js';
import { LoadFailure } from './runner.js';

const NO_KEYS = Buffer.alloc(0);
const NO_OUTCOMES = { outcomes: 0, bytes: 0, busyMs: 0 };

export function executeBatch(event: BatchEvent, host: ExecutorHost): Promise<void> {
  return new BatchExecutor(event, host).execute();
}

class BatchExecutor {
  readonly #event: BatchEvent;
  readonly #host: ExecutorHost;
  readonly #deadline: number;
  readonly #isCheckpointed: boolean;
  readonly #heartbeat: Heartbeat;
  /** Aborts when the attempt is cancelled or revoked, when its driver has gone, and when its channel fails. */
  readonly #stop = new AbortController();
  #status: HeartbeatBody = { count: 0 };
  #channelProblem: Problem | undefined;
  #replyWatch: { isDriverGone: boolean; stop(): void } | undefined;

  constructor(event: BatchEvent, host: ExecutorHost) {
    this.#event = event;
    this.#host = host;
    this.#deadline = host.clock.now() + usableMs(host.remainingMs);
    this.#isCheckpointed = event.attempt.execution.generation !== undefined;
    this.#heartbeat = new Heartbeat(host.clock, event.heartbeatMs, () => this.#renew());
  }

  async execute(): Promise<void> {
    const { records, clock, meter } = this.#host;
    const { attempt, protocol, driver, lease, heartbeatMs } = this.#event;
    const undo = [() => this.#heartbeat.stop()];
    try {
      const claim = claimWrite(attempt, randomUUID(), clock.date(), meter?.report());
      if (!(await this.#heartbeat.write(() => records.put(claim)))) return;
      // No other field of an event from another version can be relied on.
      if (protocol !== PROTOCOL_VERSION)
        return await this.#record({ ...NO_OUTCOMES, problem: { kind: 'backend', message: REDEPLOYED } });
      const watched = this.#isCheckpointed ? lease : driverRowKey(driver);
      undo.push(watchDriver(watched, heartbeatMs, this.#host, () => this.#stop.abort()));
      // The driver writes the row only to cancel or revoke the attempt, which the next heartbeat then finds out.
      const unwatch = records.watch?.((key) => isSameRow(key, attemptRowKey(attempt)) && this.#heartbeat.renewNow());
      undo.push(() => unwatch?.());
      await this.#record(await this.#work());
    } finally {
      for (const step of undo) step();
    }
  }

  async #work(): Promise<Completion> {
    const channel: DriverChannel = new DriverChannel(this.#event, this.#host, {
      onSent: (packetCount) => this.#announce({ packetCount }),
      onRequest: () => this.#watchForReplies(channel),
      onError: (error) => {
        this.#channelProblem ??= { ...problemOf(error), kind: 'backend' };
        this.#stop.abort();
      },
    });
    const stored = await this.#runAndStore(channel).catch((error) => ({ ...NO_OUTCOMES, problem: problemOf(error) }));
    channel.stopListening();
    this.#replyWatch?.stop();
    const packetCount = (await channel.flushed()) || undefined;
    const problem = this.#channelProblem;
    // An outcome may hold refs that the driver can only have learnt of through the channel.
    return {
      ...(problem && !this.#isCheckpointed ? NO_OUTCOMES : stored),
      packetCount,
      problem: problem ?? stored.problem,
    };
  }

  /** A batch with a checkpoint outlives its driver, but must not wait for a reply that can never come. */
  #watchForReplies(channel: DriverChannel): void {
    const { driver, lease, heartbeatMs } = this.#event;
    if (!this.#isCheckpointed || lease !== undefined) return;
    if (this.#replyWatch?.isDriverGone) this.#stop.abort();
    if (this.#replyWatch !== undefined) return;
    const watch = { isDriverGone: false, stop: (): void => {} };
    this.#replyWatch = watch;
    watch.stop = watchDriver(driverRowKey(driver), heartbeatMs, this.#host, () => {
      watch.isDriverGone = true;
      if (channel.hasOpenRequests) this.#stop.abort();
    });
  }

  async #runAndStore(channel: DriverChannel): Promise<Completion> {
    const event = this.#event;
    const { blobs, shared } = this.#host;
    const stop = this.#stop.signal;
    const input = shared
      ? { args: shared.args, grant: shared.grant, keys: NO_KEYS, indices: [] }
      : decodeInput(event.input && (await fetchPayload(blobs, event.input)), event.attempt);
    const { args } = input;
    trace('batch %s: running %d items', attemptId(event.attempt), args.offsets.length - 1);
    const control = {
      deadline: this.#deadline,
      stop,
      channel,
      announce: this.#announce,
      confirm: () => this.#heartbeat.confirm(),
    };
    const run = new BatchRun(event, input, this.#host, control);
    const problem = await run.run().then(() => undefined, problemOf);
    const { positions, busyMs, cpuMs } = run;
    const times = { busyMs, cpuMs: cpuMs && Number(cpuMs.toFixed(2)), itemsMs: run.grantUse?.totalMs };
    if (positions.length === 0 || (stop.aborted && !this.#isCheckpointed))
      return { ...NO_OUTCOMES, itemsMs: times.itemsMs, problem };
    const isTasks = event.calling === 'task';
    const outcomes = isTasks ? await channel.storeLarge(run.outcomes.flatMap(splitEntries)) : run.outcomes;
    if (shared !== undefined) {
      // The result of a task may be kept for long, and must not keep the room that was set aside for its batch.
      const bytes = isTasks ? Buffer.concat(outcomes) : contiguous(outcomes);
      const entries = { bytes, offsets: entryOffsets(bytes, positions.length) };
      shared.results = { outcomes: entries, positions, itemAttempt: event.itemAttempt };
      return { outcomes: positions.length, bytes: bytes.length, ...times, problem };
    }
    const finished = { ...event, input, positions, outcomes };
    const inlineBytes = isTasks ? INLINE_BYTES : this.#isCheckpointed ? 0 : this.#host.inlineResultBytes;
    return { ...(await storeResults(blobs, event.attempt, finished, inlineBytes)), ...times, problem };
  }

  async #record(completion: Completion): Promise<void> {
    const { blobs, records, clock, meter } = this.#host;
    const { attempt } = this.#event;
    this.#heartbeat.stop();
    // A request is counted as it leaves the process, and a heartbeat may have only just been begun.
    if (meter !== undefined) await sleep(clock);
    const usageReport = meter?.report((completion.results ?? completion.index)?.length);
    trace('batch %s: recording %d outcomes', attemptId(attempt), completion.outcomes);
    if (await records.put(completeWrite(attempt, { ...completion, usageReport }, clock.date()))) return;
    // The attempt was revoked, so nothing will ever point at what it stored.
    await blobs.delete([attemptBlobKey(attempt, 'results'), attemptBlobKey(attempt, 'index')]);
  }

  /** Adds to what the heartbeats say, and sends one now if that is new. */
  readonly #announce = (update: Omit<HeartbeatBody, 'count'>): void => {
    const before = this.#status;
    this.#status = { ...before, ...update };
    if (!isDeepStrictEqual(this.#status, before)) this.#heartbeat.renewNow();
  };

  async #renew(): Promise<void> {
    const { records, clock, meter } = this.#host;
    this.#status = { ...this.#status, count: this.#status.count + 1 };
    const write = heartbeatWrite(this.#event.attempt, { ...this.#status, usageReport: meter?.report() }, clock.date());
    // A heartbeat that cannot be written is no refusal. If the failures last, the driver revokes the attempt.
    if (await records.put(write).catch(() => true)) return;
    this.#heartbeat.stop();
    this.#stop.abort();
  }
}

function problemOf(error: unknown): Problem {
  const message = (error instanceof Error ? error.message : describeThrown(error)).slice(0, 4000);
  if (error instanceof LoadFailure) return { kind: 'load', message };
  return { kind: error instanceof DamagedData ? 'damaged' : 'backend', message };
}
