// Asks for a coordinator again and again, since an event may be lost, but ever less often, since it may only be throttled.

import type { Backend } from '../backends/ports.js';
import type { Clock } from '../common/clock.js';
import type { JobAddress } from '../protocol/jobs.js';

const WAIT_MS = { first: 5000, longest: 60_000 };

export class CoordinatorRequests {
  readonly #send: () => Promise<void>;
  readonly #clock: Clock;
  readonly #firstWaitMs: number;
  #waitMs = 0;
  #sentAt = 0;

  /** `withinMs` is how soon the coordinator is needed. */
  constructor(
    backend: Pick<Backend, 'invokeCoordinator'>,
    clock: Clock,
    job: JobAddress,
    withinMs = Number.POSITIVE_INFINITY,
  ) {
    this.#send = () => backend.invokeCoordinator({ kind: 'job', job });
    this.#clock = clock;
    this.#firstWaitMs = Math.min(WAIT_MS.first, withinMs * 0.6);
  }

  /** Sends an event, unless the last may still be on its way. Gives the sending, if there is one. */
  request(): Promise<void> | undefined {
    const now = this.#clock.now();
    if (this.#waitMs > 0 && now - this.#sentAt < this.#waitMs) return undefined;
    this.#waitMs = Math.min(WAIT_MS.longest, 2 * this.#waitMs || this.#firstWaitMs);
    this.#sentAt = now;
    return this.#send();
  }

  /** A coordinator has come, so the next request is sent at once. */
  reset(): void {
    this.#waitMs = 0;
  }
}
