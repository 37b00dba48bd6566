import type { AttemptAddress } from '../protocol/addresses.js';
import { sealInput } from '../protocol/batch-blobs.js';
import type { BatchEvent } from '../protocol/events.js';
import type { Beat, Completion } from '../protocol/records.js';
import type { OutingTerms } from '../report/outing.js';
import { Attempt, type Ending, eraseAttempt } from './attempt.js';
import { AttemptReport } from './attempt-report.js';
import type { Lease } from './capacity.js';
import type { Collector } from './collector.js';
import { Conversation } from './conversation.js';
import type { Engine } from './engine.js';
import type { Flight } from './flight.js';
import { encodedArgs, sliceItems } from './items.js';
import type { Feed, RunCounts, RunSettings } from './run-settings.js';

export interface SortieParts {
  engine: Engine;
  settings: RunSettings;
  feed: Feed;
  collector: Collector;
  counts: RunCounts;
  terms: OutingTerms;
  /** What must be stored before any executor starts. */
  prepared: Promise<void>;
  nextAddress(): AttemptAddress;
  isStopped(): boolean;
  /** This attempt's ending is the one that counts for its batch. */
  onLanded(completion: Completion | undefined): void;
}

/** One attempt as its run sees it: what it holds while it is out, what it says, and what follows from its ending. */
export class Sortie {
  /** The end of all that follows from it. Never rejects. */
  readonly ended: Promise<void>;
  readonly #flight: Flight;
  readonly #event: BatchEvent;
  readonly #parts: SortieParts;
  readonly #attempt: Attempt;
  readonly #report: AttemptReport;
  readonly #lease: Lease;
  readonly #returnTokens: (() => void) | undefined;
  #conversation: Conversation | undefined;

  constructor(flight: Flight, event: BatchEvent, parts: SortieParts) {
    const { engine, settings, feed, counts, terms, prepared } = parts;
    const items = sliceItems(flight.items, 0, flight.kept);
    this.#flight = flight;
    this.#event = event;
    this.#parts = parts;
    this.#returnTokens = settings.rate?.take(flight.kept);
    this.#lease = engine.capacity.lease(settings.slots, settings.resources, event.itemConcurrency);
    this.#report = new AttemptReport(settings.subject, flight, feed, terms);
    this.#attempt = new Attempt(engine, {
      event,
      input: sealInput(encodedArgs(items), items.keys),
      memoryMb: settings.memoryMb,
      prepared,
      onBeat: (beat) => this.#beat(beat),
      isPaused: () => this.#lease.occupation === 'paused',
    });
    flight.attempts.add(this.#attempt);
    counts.invocations++;
    void this.#attempt.ended.then(
      (ending) => this.#report.end(ending),
      () => this.#report.end(undefined),
    );
    this.ended = this.#attempt.ended
      .finally(() => {
        this.#lease.end();
        this.#returnTokens?.();
        engine.dispatcher.wake();
      })
      .then((ending) => engine.dispatcher.during(this.#land(ending)))
      .catch((error: unknown) => feed.fail(error))
      .then(() => {
        this.#report.record(this.#attempt.isCancelled);
        return this.#conversation?.end();
      })
      .then(() => feed.onFlightChange?.());
  }

  cancel(): void {
    this.#attempt.cancel();
  }

  #beat({ keeps, allStarted, mail, bill }: Beat): void {
    this.#report.hear(bill);
    const flight = this.#flight;
    const { engine, collector, feed } = this.#parts;
    if (mail !== undefined) void this.#converse().hear(mail);
    if (allStarted) {
      this.#returnTokens?.();
      engine.dispatcher.wake();
    }
    if (keeps === undefined || keeps < 1 || keeps >= flight.kept || flight.isRace) return;
    const handedBack = sliceItems(flight.items, keeps, flight.kept);
    flight.kept = keeps;
    collector.spread({ items: handedBack, history: flight.history });
    feed.onFlightChange?.();
  }

  #converse(): Conversation {
    if (this.#conversation !== undefined) return this.#conversation;
    const { engine, settings, collector, feed, nextAddress } = this.#parts;
    const flight = this.#flight;
    this.#conversation = new Conversation(
      engine,
      this.#event.attempt,
      {
        code: settings.code,
        depth: settings.depth,
        subject: settings.subject,
        argAt: (position) => flight.items.args[position],
        occupy: (occupation) => {
          this.#lease.change(occupation);
          engine.dispatcher.wake();
        },
      },
      {
        answer: settings.answer,
        onResults: async (sent) => {
          const results = { ...sent, itemAttempt: this.#event.itemAttempt };
          if (settings.address.generation !== undefined) await collector.record(flight, results, nextAddress());
          collector.collectAhead(flight, results, this.#conversation);
          feed.onFlightChange?.();
        },
        onPrinted: (printed) => this.#report.print(printed),
        fail: (error) => feed.fail(error),
      },
    );
    return this.#conversation;
  }

  async #land(ending: Ending): Promise<void> {
    const { engine, settings, collector, isStopped, onLanded } = this.#parts;
    const { address } = this.#attempt;
    const completion = ending.kind === 'done' ? ending.completion : undefined;
    if (completion?.mail !== undefined || this.#conversation !== undefined)
      await this.#converse().hear(completion?.mail ?? 0);
    // The loser's record must go, or a replay could give its result in place of the one that was yielded.
    if (!this.#flight.land(this.#attempt, ending))
      return completion?.outcomes ? eraseAttempt(engine, address) : undefined;
    this.#report.hasCounted = true;
    this.#flight.onDelivered = () => this.#report.record(this.#attempt.isCancelled);
    onLanded(completion);
    if (isStopped() && settings.calling !== 'task')
      return completion?.outcomes ? collector.discard(address) : undefined;
    await collector.collect(this.#flight, address, ending, this.#conversation);
  }
}
