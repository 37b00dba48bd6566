import { describeThrown } from '../protocol/errors.js';
import type { Printed } from '../protocol/printed.js';
import type { UsageReport } from '../protocol/usage.js';
import type { CostFactors, InvocationCost } from '../report/invocation-cost.js';
import type { ReportScope } from '../report/report-scope.js';
import { shortened } from '../report/spans.js';
import type { AttemptEnd } from './attempt-monitor.js';
import type { InFlightBatch } from './in-flight-batch.js';
import { attemptNumber } from './result-collector.js';
import type { WorkSource } from './run-settings.js';

/** What one attempt at a batch costs, prints and leaves on the timeline. */
export class AttemptReport {
  /** Of two attempts that raced, only the one whose ending counted has the batch's failures. */
  hasCounted = false;
  readonly #reportScope: ReportScope;
  readonly #inFlightBatch: InFlightBatch;
  readonly #workSource: WorkSource;
  readonly #invocationCost: InvocationCost;
  #ending: AttemptEnd | undefined;
  #isRecorded = false;

  constructor(
    reportScope: ReportScope,
    inFlightBatch: InFlightBatch,
    workSource: WorkSource,
    costFactors: CostFactors,
  ) {
    this.#reportScope = reportScope;
    this.#inFlightBatch = inFlightBatch;
    this.#workSource = workSource;
    this.#invocationCost = reportScope.send(costFactors, (error) => workSource.fail(error));
  }

  hear(bill: UsageReport | undefined): void {
    this.#invocationCost.hear(bill);
  }

  print(printed: Printed): void {
    const { name, kind } = this.#reportScope;
    const [noun, last] = [kind === 'map' ? 'item' : 'task', this.#inFlightBatch.kept - 1];
    this.#reportScope.print(printed, (position = last === 0 ? 0 : undefined) => {
      if (kind === 'stream') return name;
      if (position !== undefined) return `${name} ${noun} ${this.#numberAt(position)}`;
      return `${name} ${noun}s ${this.#numberAt(0)}–${this.#numberAt(last)}`;
    });
  }

  /** Without an ending, the driver has given up on it. */
  end(ending: AttemptEnd | undefined): void {
    this.#ending = ending;
    if (ending?.kind === 'done') this.#invocationCost.hear(ending.completion.bill);
    this.#invocationCost.end(ending === undefined || ending.kind === 'lost');
  }

  /** To be called once its results have been looked at. */
  record(isCancelled: boolean): void {
    if (this.#isRecorded) return;
    this.#isRecorded = true;
    const [ending, { kept, history, failures }] = [this.#ending, this.#inFlightBatch];
    const completion = ending?.kind === 'done' ? ending.completion : undefined;
    const failed = this.hasCounted ? failures : undefined;
    const error = completion?.problem?.message ?? (failed && describeThrown(failed.first));
    const short = ending?.kind === 'void' ? 'unclaimed' : completion ? undefined : 'lost';
    this.#reportScope.record({
      ...this.#invocationCost.timing(),
      items: completion && !isCancelled ? Math.min(kept, completion.outcomes + this.#inFlightBatch.settled.size) : kept,
      first: this.#numberAt(0),
      attempt: attemptNumber(history) > 1 ? attemptNumber(history) : undefined,
      failed: failed?.count,
      error: error && shortened(error),
      fate: isCancelled ? 'cancelled' : short,
    });
  }

  #numberAt(position: number): number | undefined {
    const { args, indices } = this.#inFlightBatch.items;
    return this.#workSource.numberOf?.(args[position]) ?? indices[position];
  }
}
