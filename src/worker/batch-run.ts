// Runs the items of one batch. If a runner dies, it goes on in another, and finds the item that is to blame.

import { fillCounting } from '../common/collections.js';
import { trace } from '../common/trace.js';
import { attemptId } from '../protocol/addresses.js';
import { type BatchInput, bytesOfEntries, type EntryPieces } from '../protocol/batch-blobs.js';
import type { BatchEvent } from '../protocol/events.js';
import type { Grant } from '../protocol/grants.js';
import { withMemoryAdvice } from '../protocol/memory.js';
import type { ExecutorHead, Message } from '../protocol/messages.js';
import type { HeartbeatBody } from '../protocol/records.js';
import { type Failure, splitEntries } from '../protocol/values/entries.js';
import { failureEntry } from '../protocol/values/entry-writer.js';
import { type AssignmentEnd, runAssignment } from './assignment.js';
import type { DriverChannel } from './driver-channel.js';
import { GrantUse } from './grant-use.js';
import { type ExecutorHost, FAIR_SHARE, STARTING_SHARE, usableMs } from './invocation.js';
import { timeoutFailure } from './item-loop.js';
import { LogBuffer } from './log-buffer.js';
import { type Assignment, LoadFailure, type RunnerRequest } from './runner.js';

export interface BatchControl {
  /** Resolves once `stop` shows whether the attempt has been revoked, and to false if it may be about to be. */
  confirm(): Promise<boolean>;
  /** When the items must have stopped, so that their results can be stored before the function's timeout. */
  deadline: number;
  stop: AbortSignal;
  channel: DriverChannel;
  /** Tells the driver something before the next heartbeat is due. */
  announce(update: Omit<HeartbeatBody, 'count'>): void;
}

export class BatchRun {
  outcomes: Buffer[] = [];
  busyMs = 0;
  cpuMs: number | undefined;
  readonly grantUse: GrantUse | undefined;
  readonly #grant: Grant | undefined;
  readonly #event: BatchEvent;
  readonly #args: EntryPieces;
  readonly #host: ExecutorHost;
  readonly #control: BatchControl;
  /** Aborts at the deadline, and when the attempt is stopped. */
  readonly #cutOff = new AbortController();
  readonly #logBuffer: LogBuffer;
  /** No item starts after this time. */
  readonly #lastStart: number;
  /** An item has at most one outcome, so this has room for the positions of all. */
  readonly #positions: Uint32Array;
  #outcomeCount = 0;
  #bytes = 0;
  #assignmentCount = 0;
  /** How many of `positions` and of `outcomes` have been sent ahead, and stay here for the checkpoint. */
  #sentAhead = { positions: 0, outcomes: 0 };
  /** The items from `next` up to `keptCount` have yet to start. The later ones are handed back. */
  #next = 0;
  #keptCount: number;
  /** The items that were running together when a runner died or blocked. They run again one by one, at no charge. */
  #suspects: number[] = [];
  /** Whether a service has asked for a pause. The driver then decides what runs next. */
  #isPaused = false;

  constructor(event: BatchEvent, { args, grant }: BatchInput, host: ExecutorHost, control: BatchControl) {
    const { clock } = host;
    this.#event = event;
    this.#args = args;
    this.#host = host;
    this.#control = control;
    this.#grant = grant;
    this.grantUse = grant && new GrantUse(clock, (head) => this.#notify(head));
    this.#lastStart = clock.now() + (control.deadline - clock.now()) * STARTING_SHARE;
    this.#keptCount = args.offsets.length - 1;
    this.#positions = new Uint32Array(this.#keptCount);
    this.#logBuffer = new LogBuffer(clock, event.messageMs.spacing, (printed) =>
      this.#notify({ kind: 'printed', ...printed }),
    );
  }

  /** The position of each outcome that is to be recorded, in the order of `outcomes`. */
  get positions(): Uint32Array {
    return this.#positions.subarray(0, this.#outcomeCount);
  }

  async run(): Promise<void> {
    const { clock, runners } = this.#host;
    const { deadline, stop } = this.#control;
    const cutOff = (): void => this.#cutOff.abort();
    const cancelDeadline = Number.isFinite(deadline) ? clock.after(deadline - clock.now(), cutOff) : undefined;
    stop.addEventListener('abort', cutOff);
    try {
      for (let goesOn = !stop.aborted; goesOn; goesOn = this.#goesOn()) await this.#runAssignment();
    } finally {
      cancelDeadline?.();
      this.grantUse?.close();
      stop.removeEventListener('abort', cutOff);
      if (runners.drain !== undefined) await runners.drain();
      this.#logBuffer.close();
    }
  }

  #goesOn(): boolean {
    // What the runner had used of the grant has gone with it, so the suspects of a crash go back to the driver.
    if (this.#grant !== undefined || this.#isPaused) return false;
    const { handBackAfterMs = Number.POSITIVE_INFINITY, handBackAfterBytes } = this.#event;
    const mayStartMore = this.busyMs < handBackAfterMs && this.#bytes < handBackAfterBytes;
    const hasWork = this.#suspects.length > 0 || (this.#next < this.#keptCount && mayStartMore);
    return hasWork && !this.#cutOff.signal.aborted && this.#host.clock.now() < this.#lastStart;
  }

  async #runAssignment(): Promise<void> {
    const { clock, runners, meter } = this.#host;
    const { channel } = this.#control;
    const stop = this.#cutOff.signal;
    const isRerun = this.#suspects.length > 0;
    const positions = isRerun
      ? Uint32Array.from(this.#suspects)
      : fillCounting(new Uint32Array(this.#keptCount - this.#next), this.#next);
    const onPrint: RunnerRequest['onPrint'] = (fd, item, bytes) =>
      this.#logBuffer.add(fd, positions[item ?? -1], bytes);
    const runner = await runners.acquire({ ...this.#event, onPrint, onCold: meter?.addColdMs }, stop).catch((error) => {
      if (!stop.aborted) throw error;
      if (!this.#control.stop.aborted) throw outOfTime();
    });
    if (runner === undefined) return;
    // The grant of a revoked attempt has gone to another batch.
    const mayStart = this.#grant === undefined || (await this.#control.confirm());
    if (stop.aborted || !mayStart) return runners.release(runner);
    const wasWarm = runner.warm;
    let [hasSentMessages, admitted] = [false, 0];
    const onReply = (reply: Message): void => {
      this.#isPaused ||= reply.head.kind === 'pause';
      runner.send(reply);
    };
    if (this.#event.mayPause) channel.listen(onReply, true);
    const end = await runAssignment(runner, this.#assignment(isRerun), {
      clock,
      stop,
      channel,
      onMessage: ({ head, values }) => {
        if (head.kind === 'refused') this.#isPaused = true;
        else hasSentMessages = true;
        channel.send({ head: { ...head, item: positions[head.item ?? -1] }, values });
        if (head.requestId !== undefined) channel.listen(onReply);
      },
      onOutcomes: (items, entries) => {
        const ended =
          'first' in items
            ? positions.subarray(items.first, items.first + items.count)
            : items.map((item) => positions[item] as number);
        this.#keep(ended, entries);
        this.grantUse?.ended([...ended]);
      },
      onStarted: (started, isFinal) => isRerun || this.#onStarted(this.#next + started, isFinal),
      onAdmitted: (position) => {
        positions[admitted++] = position;
        this.grantUse?.started(position);
      },
      onGateClosed: () => this.grantUse?.close(),
      onSlow: () => this.#sendAhead(),
      slowAfterMs: this.#event.sendAheadAfterMs,
    });
    channel.stopListening();
    if (end.isReusable) runners.release(runner);
    else runner.kill();
    this.busyMs += end.busyMs;
    if (end.cpuMs !== undefined) this.cpuMs = (this.cpuMs ?? 0) + end.cpuMs;
    if (end.started === 0 && end.interruption?.cause === 'died' && !wasWarm)
      throw new LoadFailure(`the process ${end.interruption.how}`);
    const unfinished = end.unfinished.map((item) => positions[item] as number).filter((at) => at < this.#keptCount);
    if (end.interruption !== undefined) {
      trace(
        'batch %s: its runner %s, with %d items unfinished',
        attemptId(this.#event.attempt),
        end.interruption.how,
        unfinished.length,
      );
      if (hasSentMessages) this.#notify({ kind: 'interrupted', positions: [...unfinished] });
    }
    const failure = unfinished.length === 1 ? this.#blame(end, isRerun) : undefined;
    if (failure !== undefined) this.#keep(unfinished.splice(0), failureEntry(failure));
    this.#suspects = isRerun ? [...unfinished, ...positions.slice(end.started)] : unfinished;
    if (!isRerun) this.#next += end.started;
    if (this.#suspects.length > 0 && this.#event.calling === 'task') this.#sendAhead();
  }

  #assignment(isRerun: boolean): Assignment {
    const { attempt, options, calling, itemAttempt, itemsPerRunner, itemConcurrency, heedsStatus } = this.#event;
    const { handBackAfterMs = Number.POSITIVE_INFINITY, handBackAfterBytes } = this.#event;
    const now = this.#host.clock.now();
    const remainingMs = this.#control.deadline - now;
    const untilHandBack = isRerun ? Number.POSITIVE_INFINITY : handBackAfterMs - this.busyMs;
    const leftMs = Math.max(0, Math.min(this.#lastStart - now, untilHandBack));
    const grant = this.#grant && { ...this.#grant, openMs: Math.min(this.#grant.openMs, this.#lastStart - now) };
    return {
      args: isRerun
        ? [Buffer.concat(this.#suspects.flatMap((position) => bytesOfEntries(this.#args, position, position + 1)))]
        : bytesOfEntries(this.#args, this.#next, this.#keptCount),
      options,
      calling,
      itemConcurrency: isRerun ? 1 : itemConcurrency,
      itemsPerRunner,
      itemAttempt,
      remainingMs: Number.isFinite(remainingMs) ? remainingMs : undefined,
      idPrefix: `${attemptId(attempt)}-${this.#assignmentCount++}`,
      isCheckpointed: attempt.execution.generation !== undefined,
      handBackAfterMs: Number.isFinite(leftMs) && grant === undefined ? leftMs : undefined,
      handBackAfterBytes: handBackAfterBytes - (isRerun ? 0 : this.#bytes),
      // A task's result must not be stuck in the runner behind another task that blocks the thread.
      reportsEachItem: isRerun || calling === 'task',
      grant,
      heedsStatus,
    };
  }

  #onStarted(started: number, isFinal: boolean): void {
    if (isFinal && started < this.#keptCount) {
      this.#keptCount = started;
      this.#control.announce({ keptCount: started });
    }
    if (isFinal && this.#event.calling === 'task') this.#sendAhead();
  }

  /** Sends the outcomes so far, because someone may be waiting for them and the batch will take a while yet. */
  #sendAhead(): void {
    const { attempt, calling } = this.#event;
    const positions = [...this.positions.subarray(this.#sentAhead.positions)];
    if (positions.length === 0) return;
    this.#logBuffer.flush();
    const outcomes = this.outcomes.slice(this.#sentAhead.outcomes).flatMap(splitEntries);
    const message = { head: { kind: 'results', positions } satisfies ExecutorHead, values: outcomes };
    if (calling === 'task') this.#control.channel.send(message);
    else this.#control.channel.sendWhole(message);
    if (attempt.execution.generation === undefined) {
      this.#outcomeCount = 0;
      this.outcomes = [];
    }
    this.#sentAhead = { positions: this.#outcomeCount, outcomes: this.outcomes.length };
  }

  #notify(head: ExecutorHead): void {
    this.#control.channel.send({ head, values: [] });
  }

  /** The failure to charge the one unfinished item with, if only that item can have caused the interruption. */
  #blame(
    { interruption, hasLeakedHandles, started, busyMs, sleptMs }: AssignmentEnd,
    isRerun: boolean,
  ): Failure | undefined {
    if (interruption === undefined) return undefined;
    if (interruption.cause === 'stopped') {
      const hadAllTheTime = this.#cutOff.signal.aborted && this.#bytes === 0 && started === 1;
      if (!hadAllTheTime || this.#control.stop.aborted) return undefined;
      const fairMs = FAIR_SHARE * usableMs(this.#host.remainingMs);
      if (busyMs + sleptMs < fairMs) throw outOfTime();
      // A worker that was frozen has taken the item's time, which is the fault of neither the item nor its code.
      if (busyMs < fairMs) return undefined;
      const detail =
        `ran for ${Math.round(busyMs / 1000)} s, which is all that the Lambda function's timeout allows. ` +
        'Deploy the stack with a longer `timeout`, or split the item';
      return { kind: 'timeout', detail };
    }
    const overlapped = !isRerun && this.#event.itemConcurrency > 1 && started > 1;
    if (hasLeakedHandles || overlapped) return undefined;
    if (interruption.cause === 'timeout') return timeoutFailure(this.#event.options.timeoutMs as number);
    return { kind: 'crash', detail: withMemoryAdvice(`the process that ran it ${interruption.how}`, this.#event.size) };
  }

  #keep(positions: ArrayLike<number>, entries: Buffer): void {
    this.#positions.set(positions, this.#outcomeCount);
    this.#outcomeCount += positions.length;
    this.outcomes.push(entries);
    this.#bytes += entries.length;
  }
}

function outOfTime(): Error {
  return new Error(
    "fetching and loading the code and arguments used up much of the Lambda function's time. " +
      'Deploy the stack with a longer `timeout`.',
  );
}
