// Tells a driver which rows its executor has written, in as few messages as will do.

import { type Clock, Timer } from '../../common/clock.js';
import { attemptRowKey, isSameRow, type RowKey } from '../../protocol/addresses.js';
import type { WorkEvent } from '../../protocol/events.js';

/** Nothing urgent waits for a batch's claim, and a quick batch has ended by this time. */
const CLAIM_MS = 5;

/**
 * A driver reads a batch's row when it hears that the executor has ended. So a hint of that row waits a moment, and is
 * dropped if the end comes first. Each message wakes the driver, which would triple its work for a quick batch.
 */
export class DriverHints {
  readonly #clock: Clock;
  readonly #send: (key: RowKey) => void;
  readonly #claimTimer: Timer;
  #batch: { row: RowKey; writes: number } | undefined;

  constructor(clock: Clock, send: (key: RowKey) => void) {
    this.#clock = clock;
    this.#send = send;
    this.#claimTimer = new Timer(clock);
  }

  begin(event: WorkEvent): void {
    this.#batch = event.kind === 'batch' ? { row: attemptRowKey(event.attempt), writes: 0 } : undefined;
  }

  written(key: RowKey): void {
    const batch = this.#batch;
    if (batch === undefined || !isSameRow(key, batch.row)) this.#send(key);
    else if (batch.writes++ === 0) this.#claimTimer.set(CLAIM_MS, () => this.#send(key));
    else this.#clock.defer(() => this.#batch === batch && this.#send(key));
  }

  end(): void {
    this.#batch = undefined;
    this.#claimTimer.clear();
  }
}
