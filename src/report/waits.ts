// Tells the progress bar and the timeline what a map or a queue of tasks is waiting for.

import type { Clock } from '../common/clock.js';
import type { ReportScope } from './report-scope.js';

export interface WaitCause {
  /** Words that follow "waiting for". */
  text: string;
  /** When it will end by the driver's clock, if that is worth showing. */
  until?: number;
}

/** A shorter wait is not put on the timeline. */
const LEAST_MS = 200;

/** A long wait is recorded in parts of this length, so that the timeline of a running job shows it. */
const LONGEST_MS = 30_000;

export class WaitReport {
  readonly #clock: Clock;
  readonly #scope: ReportScope;
  #open: { text: string; at: number; date: number } | undefined;

  constructor(clock: Clock, scope: ReportScope) {
    this.#clock = clock;
    this.#scope = scope;
  }

  set(cause: WaitCause | undefined): void {
    if (cause === undefined && this.#open === undefined) return;
    const [clock, scope, open] = [this.#clock, this.#scope, this.#open];
    const now = clock.now();
    scope.top.waitingFor = cause && (() => ({ text: cause.text, ms: cause.until && cause.until - clock.now() }));
    if (open !== undefined && open.text === cause?.text && now - open.at < LONGEST_MS) return;
    if (open !== undefined && now - open.at >= LEAST_MS)
      scope.record({
        kind: 'wait',
        cause: open.text,
        sent: open.date,
        start: open.date,
        ms: Math.round(now - open.at),
        items: 0,
      });
    this.#open = cause && { text: cause.text, at: now, date: Math.round(clock.date()) };
  }
}
