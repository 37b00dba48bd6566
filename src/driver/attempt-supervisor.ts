import type { AttemptAddress } from '../protocol/addresses.js';
import { sealInput } from '../protocol/batch-blobs.js';
import type { BatchEvent } from '../protocol/events.js';
import type { Beat, Completion } from '../protocol/records.js';
import type { CostFactors } from '../report/invocation-cost.js';
import { type AttemptEnd, AttemptMonitor, eraseAttempt } from './attempt-monitor.js';
import { AttemptReport } from './attempt-report.js';
import type { Reservation } from './capacity.js';
import type { Engine } from './engine.js';
import type { InFlightBatch } from './in-flight-batch.js';
import { encodedArgs, sliceItems } from './items.js';
import type { ResultCollector } from './result-collector.js';
import type { RunCounts, RunSettings, WorkSource } from './run-settings.js';
import { WorkerChannel } from './worker-channel.js';

export interface SupervisorParts {
  engine: Engine;
  settings: RunSettings;
  workSource: WorkSource;
  collector: ResultCollector;
  counts: RunCounts;
  costFactors: CostFactors;
  /** What must be stored before any executor starts. */
  prepared: Promise<void>;
  nextAddress(): AttemptAddress;
  isStopped(): boolean;
  /** This attempt's ending is the one that counts for its batch. */
  onCompleted(completion: Completion | undefined): void;
}

/** One attempt as its run sees it: what it holds while it is out, what it says, and what follows from its ending. */
export class AttemptSupervisor {
  /** The end of all that follows from it. Never rejects. */
  readonly ended: Promise<void>;
  readonly #inFlightBatch: InFlightBatch;
  readonly #event: BatchEvent;
  readonly #parts: SupervisorParts;
  readonly #attempt: AttemptMonitor;
  readonly #report: AttemptReport;
  readonly #reservation: Reservation;
  readonly #returnTokens: (() => void) | undefined;
  #channel: WorkerChannel | undefined;

  constructor(inFlightBatch: InFlightBatch, event: BatchEvent, parts: SupervisorParts) {
    const { engine, settings, workSource, counts, costFactors, prepared } = parts;
    const items = sliceItems(inFlightBatch.items, 0, inFlightBatch.kept);
    this.#inFlightBatch = inFlightBatch;
    this.#event = event;
    this.#parts = parts;
    this.#returnTokens = settings.rate?.take(inFlightBatch.kept);
    this.#reservation = engine.capacity.lease(settings.slots, settings.resources, event.itemConcurrency);
    this.#report = new AttemptReport(settings.reportScope, inFlightBatch, workSource, costFactors);
    this.#attempt = new AttemptMonitor(engine, {
      event,
      input: sealInput(encodedArgs(items), items.keys),
      memoryMb: settings.memoryMb,
      prepared,
      onBeat: (beat) => this.#beat(beat),
      isPaused: () => this.#reservation.workerState === 'paused',
    });
    inFlightBatch.attempts.add(this.#attempt);
    counts.invocations++;
    void this.#attempt.ended.then(
      (ending) => this.#report.end(ending),
      () => this.#report.end(undefined),
    );
    this.ended = this.#attempt.ended
      .finally(() => {
        this.#reservation.end();
        this.#returnTokens?.();
        engine.dispatcher.wake();
      })
      .then((ending) => engine.dispatcher.during(this.#complete(ending)))
      .catch((error: unknown) => workSource.fail(error))
      .then(() => {
        this.#report.record(this.#attempt.isCancelled);
        return this.#channel?.end();
      })
      .then(() => workSource.onBatchChange?.());
  }

  cancel(): void {
    this.#attempt.cancel();
  }

  #beat({ keeps, allStarted, mail, bill }: Beat): void {
    this.#report.hear(bill);
    const inFlightBatch = this.#inFlightBatch;
    const { engine, collector, workSource } = this.#parts;
    if (mail !== undefined) void this.#openChannel().hear(mail);
    if (allStarted) {
      this.#returnTokens?.();
      engine.dispatcher.wake();
    }
    if (keeps === undefined || keeps < 1 || keeps >= inFlightBatch.kept || inFlightBatch.isRace) return;
    const handedBack = sliceItems(inFlightBatch.items, keeps, inFlightBatch.kept);
    inFlightBatch.kept = keeps;
    collector.spread({ items: handedBack, history: inFlightBatch.history });
    workSource.onBatchChange?.();
  }

  #openChannel(): WorkerChannel {
    if (this.#channel !== undefined) return this.#channel;
    const { engine, settings, collector, workSource, nextAddress } = this.#parts;
    const inFlightBatch = this.#inFlightBatch;
    this.#channel = new WorkerChannel(
      engine,
      this.#event.attempt,
      {
        code: settings.code,
        depth: settings.depth,
        reportScope: settings.reportScope,
        argAt: (position) => inFlightBatch.items.args[position],
        setState: (workerState) => {
          this.#reservation.change(workerState);
          engine.dispatcher.wake();
        },
      },
      {
        answer: settings.answer,
        onResults: async (sent) => {
          const results = { ...sent, itemAttempt: this.#event.itemAttempt };
          if (settings.address.generation !== undefined) await collector.record(inFlightBatch, results, nextAddress());
          collector.collectAhead(inFlightBatch, results, this.#channel);
          workSource.onBatchChange?.();
        },
        onPrinted: (printed) => this.#report.print(printed),
        fail: (error) => workSource.fail(error),
      },
    );
    return this.#channel;
  }

  async #complete(ending: AttemptEnd): Promise<void> {
    const { engine, settings, collector, isStopped, onCompleted } = this.#parts;
    const { address } = this.#attempt;
    const completion = ending.kind === 'done' ? ending.completion : undefined;
    if (completion?.mail !== undefined || this.#channel !== undefined)
      await this.#openChannel().hear(completion?.mail ?? 0);
    // The loser's record must go, or a replay could give its result in place of the one that was yielded.
    if (!this.#inFlightBatch.complete(this.#attempt, ending))
      return completion?.outcomes ? eraseAttempt(engine, address) : undefined;
    this.#report.hasCounted = true;
    this.#inFlightBatch.onDelivered = () => this.#report.record(this.#attempt.isCancelled);
    onCompleted(completion);
    if (isStopped() && settings.calling !== 'task')
      return completion?.outcomes ? collector.discard(address) : undefined;
    await collector.collect(this.#inFlightBatch, address, ending, this.#channel);
  }
}
