import { describeThrown } from '../protocol/errors.js';
import type { Printed } from '../protocol/printed.js';
import type { Bill } from '../protocol/usage.js';
import type { Outing, OutingTerms } from '../report/outing.js';
import { shortened } from '../report/spans.js';
import type { Subject } from '../report/subject.js';
import type { Ending } from './attempt.js';
import { attemptNumber } from './collector.js';
import type { Flight } from './flight.js';
import type { Feed } from './run-settings.js';

/** What one attempt at a batch costs, prints and leaves on the timeline. */
export class AttemptReport {
  /** Of two attempts that raced, only the one whose ending counted has the batch's failures. */
  hasCounted = false;
  readonly #subject: Subject;
  readonly #flight: Flight;
  readonly #feed: Feed;
  readonly #outing: Outing;
  #ending: Ending | undefined;
  #isRecorded = false;

  constructor(subject: Subject, flight: Flight, feed: Feed, terms: OutingTerms) {
    this.#subject = subject;
    this.#flight = flight;
    this.#feed = feed;
    this.#outing = subject.send(terms, (error) => feed.fail(error));
  }

  hear(bill: Bill | undefined): void {
    this.#outing.hear(bill);
  }

  print(printed: Printed): void {
    const { name, kind } = this.#subject;
    const [noun, last] = [kind === 'map' ? 'item' : 'task', this.#flight.kept - 1];
    this.#subject.print(printed, (position = last === 0 ? 0 : undefined) => {
      if (kind === 'stream') return name;
      if (position !== undefined) return `${name} ${noun} ${this.#numberAt(position)}`;
      return `${name} ${noun}s ${this.#numberAt(0)}–${this.#numberAt(last)}`;
    });
  }

  /** Without an ending, the driver has given up on it. */
  end(ending: Ending | undefined): void {
    this.#ending = ending;
    if (ending?.kind === 'done') this.#outing.hear(ending.completion.bill);
    this.#outing.end(ending === undefined || ending.kind === 'lost');
  }

  /** To be called once its results have been looked at. */
  record(isCancelled: boolean): void {
    if (this.#isRecorded) return;
    this.#isRecorded = true;
    const [ending, { kept, history, failures }] = [this.#ending, this.#flight];
    const completion = ending?.kind === 'done' ? ending.completion : undefined;
    const failed = this.hasCounted ? failures : undefined;
    const error = completion?.problem?.message ?? (failed && describeThrown(failed.first));
    const short = ending?.kind === 'void' ? 'unclaimed' : completion ? undefined : 'lost';
    this.#subject.record({
      ...this.#outing.timing(),
      items: completion && !isCancelled ? Math.min(kept, completion.outcomes + this.#flight.settled.size) : kept,
      first: this.#numberAt(0),
      attempt: attemptNumber(history) > 1 ? attemptNumber(history) : undefined,
      failed: failed?.count,
      error: error && shortened(error),
      fate: isCancelled ? 'cancelled' : short,
    });
  }

  #numberAt(position: number): number | undefined {
    const { args, indices } = this.#flight.items;
    return this.#feed.numberOf?.(args[position]) ?? indices[position];
  }
}
