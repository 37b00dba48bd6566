// An executor's record of how a batch has used its grant. The executor keeps it, as the runner may die.

import type { Clock } from '../common/clock.js';
import type { GrantHead } from '../protocol/grants.js';

export class GrantUse {
  /** The time of all the items that have ended. */
  totalMs = 0;
  readonly #clock: Clock;
  readonly #send: (head: GrantHead) => void;
  /** When each item started, by its position. */
  readonly #startedAt = new Map<number, number>();
  readonly #running = new Set<number>();
  #isClosed = false;

  constructor(clock: Clock, send: (head: GrantHead) => void) {
    this.#clock = clock;
    this.#send = send;
  }

  started(position: number): void {
    this.#running.add(position);
    this.#startedAt.set(position, this.#clock.now());
  }

  ended(positions: readonly number[]): void {
    for (const position of positions) {
      this.#running.delete(position);
      this.totalMs += this.#clock.now() - (this.#startedAt.get(position) as number);
    }
    if (this.#isClosed && this.#running.size > 0) this.#send({ kind: 'freed', positions: [...positions] });
  }

  /** No more items will start. */
  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    const now = this.#clock.now();
    const running = [...this.#running];
    const starts = Array.from(this.#startedAt, ([position, at]): [number, number] => [position, Math.floor(now - at)]);
    this.#send({ kind: 'closed', starts, running });
  }
}
