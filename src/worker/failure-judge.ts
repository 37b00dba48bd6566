// Decides in a runner what becomes of an item that has thrown: a retry, no retry, or a pause.

import type { Clock } from '../common/clock.js';
import { describeThrown, RetryLater } from '../common/errors.js';
import type { Refusal } from '../protocol/grants.js';
import { type HeedsStatus, refusalOf } from '../protocol/refusals.js';
import type { Failure } from '../protocol/values/entries.js';

type RetryIf = (error: unknown) => unknown;

/** So many 503s in a row show that a service is overloaded. */
const OVERLOADED_AFTER = 3;

const filters = new WeakMap<object, RetryIf>();

/** Makes a function that is shipped together with its `retryIf`. */
export function makeRetrying(fn: (...args: unknown[]) => unknown, retryIf: RetryIf): (...args: unknown[]) => unknown {
  const made = (...args: unknown[]): unknown => fn(...args);
  filters.set(made, retryIf);
  return made;
}

export class FailureJudge {
  /** How many items have failed with a 503 since one succeeded. */
  unavailable = 0;
  readonly #retryIf: RetryIf | undefined;
  readonly #heedsStatus: HeedsStatus;
  readonly #clock: Clock;

  constructor(fn: object, heedsStatus: HeedsStatus, clock: Clock) {
    this.#retryIf = filters.get(fn);
    this.#heedsStatus = heedsStatus;
    this.#clock = clock;
  }

  judge(thrown: unknown): { failure: Failure; refusal?: Refusal } {
    const retryIf = this.#retryIf;
    try {
      if (retryIf && !(thrown instanceof RetryLater) && !retryIf(thrown))
        return { failure: { kind: 'final', detail: thrown } };
    } catch (error) {
      const message = `${describeThrown(thrown)}. It was not retried, as retryIf threw (${describeThrown(error)})`;
      return { failure: { kind: 'final', detail: new Error(message, { cause: thrown }) } };
    }
    const refusal = refusalOf(thrown, this.#heedsStatus, this.#clock.date());
    // The driver needs no more of a refusal than its text, and an error may hold the request with its key.
    if (refusal && !refusal.isFailure) return { failure: { kind: 'later', detail: refusal.text }, refusal };
    const isOverloaded = refusal && ++this.unavailable >= OVERLOADED_AFTER;
    return { failure: { kind: 'throw', detail: thrown }, refusal: isOverloaded ? refusal : undefined };
  }
}
