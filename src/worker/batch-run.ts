import type { Entries } from '../protocol/batch-blobs.js';
import type { Clock } from '../protocol/clock.js';
import type { BatchEvent } from '../protocol/events.js';
import type { ExecutorHead } from '../protocol/mail.js';
import type { Beat } from '../protocol/records.js';
import { type Failure, failureEntry, splitEntries } from '../protocol/values/entries.js';
import type { DriverChannel } from './driver-channel.js';
import { timeoutFailure } from './item-loop.js';
import { countFrom, type JobEnding, watchJob } from './job-watch.js';
import { LogBuffer } from './log-buffer.js';
import { type Job, LoadFailure, type RunnerRequest, type Runners } from './runner.js';

/** An item that starts later than this share of the function's time is unlikely to finish in it. */
export const STARTING_SHARE = 0.6;

/** An item that was cut off with less than this share of the function's time is not to blame. */
export const FAIR_SHARE = 2 / 3;

export interface BatchHost extends Pick<RunnerRequest, 'onCold'> {
  clock: Clock;
  runners: Runners;
  /** How long the items may take before the function's own timeout draws near. */
  usableMs: number;
  /** What that would have been if getting ready had taken no time, as it can take long in an outage. */
  fullMs: number;
  stop: AbortSignal;
  driverChannel: DriverChannel;
  /** There is something that the driver should hear before the next beat is due. */
  onNews(news: Omit<Beat, 'count'>): void;
}

/** Runs a batch's items in runners, one runner after another if they die, and finds the item to blame when they do. */
export class BatchRun {
  /** The position of each outcome that is to be recorded, in the order of `outcomes`. */
  positions: number[] = [];
  outcomes: Buffer[] = [];
  busyMs = 0;
  readonly #event: BatchEvent;
  readonly #args: Entries;
  readonly #host: BatchHost;
  readonly #cutOff = new AbortController();
  readonly #deadline: number;
  readonly #logBuffer: LogBuffer;
  #bytes = 0;
  #jobs = 0;
  /** How many of `positions` and of `outcomes` have been sent ahead, and stay for the checkpoint. */
  #sent = { positions: 0, outcomes: 0 };
  /** Items from `next` up to `keeps` have yet to start. Those beyond are handed back. */
  #next = 0;
  #keeps: number;
  /** Items that were running together when a runner died or blocked. They run again singly, at no charge. */
  #suspects: number[] = [];

  constructor(event: BatchEvent, args: Entries, host: BatchHost) {
    this.#event = event;
    this.#args = args;
    this.#host = host;
    this.#deadline = host.clock.now() + host.usableMs;
    this.#keeps = args.offsets.length - 1;
    this.#logBuffer = new LogBuffer(host.clock, event.mailMs.spacing, (printed) =>
      this.#say({ kind: 'printed', ...printed }),
    );
  }

  async run(): Promise<void> {
    const { clock, runners, usableMs, stop } = this.#host;
    const cutOff = (): void => this.#cutOff.abort();
    const lastStart = clock.now() + usableMs * STARTING_SHARE;
    const cancelDeadline = Number.isFinite(usableMs) ? clock.after(usableMs, cutOff) : undefined;
    stop.addEventListener('abort', cutOff);
    if (stop.aborted) cutOff();
    try {
      for (let isFirst = true; !this.#cutOff.signal.aborted; isFirst = false) {
        const hasWork = this.#suspects.length > 0 || (this.#next < this.#keeps && this.#isWithinBudget());
        if (!isFirst && !(hasWork && clock.now() < lastStart)) return;
        await this.#runJob(lastStart);
      }
    } finally {
      cancelDeadline?.();
      stop.removeEventListener('abort', cutOff);
      if (runners.drain !== undefined) await runners.drain();
      this.#logBuffer.close();
    }
  }

  #isWithinBudget(): boolean {
    const { handBackAfterMs = Number.POSITIVE_INFINITY, handBackAfterBytes } = this.#event;
    return this.busyMs < handBackAfterMs && this.#bytes < handBackAfterBytes;
  }

  async #runJob(lastStart: number): Promise<void> {
    const { clock, runners, driverChannel, onCold } = this.#host;
    const stop = this.#cutOff.signal;
    const reportsEachItem = this.#suspects.length > 0;
    const positions = reportsEachItem ? this.#suspects : countFrom(this.#next, this.#keeps - this.#next);
    const onPrint: RunnerRequest['onPrint'] = (fd, item, bytes) =>
      this.#logBuffer.add(fd, positions[item ?? -1], bytes);
    const runner = await runners.acquire({ ...this.#event, onPrint, onCold }, stop).catch((error: unknown) => {
      if (!stop.aborted) throw error;
      if (!this.#host.stop.aborted) throw outOfTime();
    });
    if (runner === undefined) return;
    if (stop.aborted) return runners.release(runner);
    const wasWarm = runner.warm;
    let hasSpoken = false;
    const ending = await watchJob(runner, this.#job(positions, reportsEachItem, lastStart), {
      clock,
      stop,
      fetch: (key) => driverChannel.fetch(key),
      onMessage: ({ head, values }) => {
        hasSpoken = true;
        driverChannel.send({
          head: { ...head, item: head.item === undefined ? undefined : positions[head.item] },
          values,
        });
        if (head.ask !== undefined) driverChannel.listen((reply) => runner.tell(reply));
      },
      onOutcomes: (items, entries) => {
        for (const item of items) this.positions.push(positions[item] as number);
        this.#keep(entries);
      },
      onStarted: (started, final) => reportsEachItem || this.#announce(this.#next + started, final),
      onSlow: () => this.#sendAhead(),
      slowAfterMs: this.#event.sendAheadAfterMs,
    });
    driverChannel.stopListening();
    if (ending.reusable) runners.release(runner);
    else runner.kill();
    this.busyMs += ending.busyMs;
    if (ending.started === 0 && ending.cut?.cause === 'died' && !wasWarm) {
      throw new LoadFailure(`the process ${ending.cut.how}`);
    }
    const unfinished = ending.unfinished.map((item) => positions[item] as number).filter((at) => at < this.#keeps);
    if (hasSpoken && ending.cut !== undefined) this.#say({ kind: 'cut', positions: [...unfinished] });
    const failure = unfinished.length === 1 ? this.#verdict(ending, reportsEachItem) : undefined;
    if (failure !== undefined) this.#charge(unfinished.pop() as number, failure);
    this.#suspects = reportsEachItem ? [...unfinished, ...positions.slice(ending.started)] : unfinished;
    if (!reportsEachItem) this.#next += ending.started;
    // Only the driver can hold to a rate limit, so it is the one to start them again.
    if (this.#event.announceStart) this.#suspects = [];
    if (this.#suspects.length > 0 && this.#event.calling === 'task') this.#sendAhead();
  }

  #job(positions: readonly number[], reportsEachItem: boolean, lastStart: number): Job {
    const { bytes, offsets } = this.#args;
    const { itemConcurrency, timeoutMs, handBackAfterMs = Number.POSITIVE_INFINITY, handBackAfterBytes } = this.#event;
    const { attempt, calling, itemAttempt, itemsPerRunner, announceStart } = this.#event;
    const remainingMs = this.#deadline - this.#host.clock.now();
    const untilLastStart = lastStart - this.#host.clock.now();
    const budgetMs = Math.max(
      0,
      reportsEachItem ? untilLastStart : Math.min(untilLastStart, handBackAfterMs - this.busyMs),
    );
    return {
      args: reportsEachItem
        ? Buffer.concat(positions.map((position) => bytes.subarray(offsets[position], offsets[position + 1])))
        : bytes.subarray(offsets[this.#next], offsets[this.#keeps]),
      itemConcurrency: reportsEachItem ? 1 : itemConcurrency,
      calling,
      itemsPerRunner,
      itemAttempt,
      timeoutMs,
      remainingMs: Number.isFinite(remainingMs) ? remainingMs : undefined,
      scope: `${attempt.run.id}-${attempt.number}-${this.#jobs++}`,
      isKept: attempt.run.generation !== undefined,
      budgetMs: Number.isFinite(budgetMs) ? budgetMs : undefined,
      budgetBytes: handBackAfterBytes - (reportsEachItem ? 0 : this.#bytes),
      // A task's result must not be stuck in the runner behind a neighbour that blocks the thread.
      reportsEachItem: reportsEachItem || calling === 'task' || announceStart,
    };
  }

  #announce(started: number, final: boolean): void {
    if (final && started < this.#keeps) {
      this.#keeps = started;
      this.#host.onNews({ keeps: started });
    }
    if (final && this.#event.calling === 'task') this.#sendAhead();
    if (this.#event.announceStart && started >= this.#keeps) this.#host.onNews({ allStarted: true });
  }

  /** Others may be waiting for what has finished, and the batch will take a while yet. */
  #sendAhead(): void {
    const { attempt, calling } = this.#event;
    const positions = this.positions.slice(this.#sent.positions);
    if (positions.length === 0) return;
    this.#logBuffer.flush();
    const outcomes = this.outcomes.slice(this.#sent.outcomes).flatMap(splitEntries);
    const message = { head: { kind: 'results', positions } satisfies ExecutorHead, values: outcomes };
    if (calling === 'task') this.#host.driverChannel.send(message);
    else this.#host.driverChannel.sendWhole(message);
    if (attempt.run.generation !== undefined)
      this.#sent = { positions: this.positions.length, outcomes: this.outcomes.length };
    else {
      this.positions = [];
      this.outcomes = [];
    }
  }

  #say(head: ExecutorHead): void {
    this.#host.driverChannel.send({ head, values: [] });
  }

  /** What the one item that was running is charged with, if it alone can be to blame. */
  #verdict({ cut, hasLeakedHandles, started, busyMs }: JobEnding, reportsEachItem: boolean): Failure | undefined {
    if (cut === undefined) return undefined;
    if (cut.cause === 'stopped') {
      const hadAllTheTime = this.#cutOff.signal.aborted && this.#bytes === 0 && started === 1;
      if (!hadAllTheTime || this.#host.stop.aborted) return undefined;
      if (busyMs < FAIR_SHARE * this.#host.fullMs) throw outOfTime();
      const seconds = Math.round(busyMs / 1000);
      const detail =
        `ran for ${seconds} s, which is all that the Lambda function's timeout allows. ` +
        'Deploy the stack with a longer `timeout`, or split the item';
      return { kind: 'timeout', detail };
    }
    const overlapped = !reportsEachItem && this.#event.itemConcurrency > 1 && started > 1;
    if (hasLeakedHandles || overlapped) return undefined;
    if (cut.cause === 'timeout') return timeoutFailure(this.#event.timeoutMs as number);
    return { kind: 'crash', detail: `the process that ran it ${cut.how}` };
  }

  #charge(position: number, failure: Failure): void {
    this.positions.push(position);
    this.#keep(failureEntry(failure));
  }

  #keep(entries: Buffer): void {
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
