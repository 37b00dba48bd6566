// What workers print, and the limit on how fast they may.

import type { Clock } from '../common/clock.js';

/** What becomes of what workers print. `inherit` leaves it to the executor's own output, as it is. */
export type Logs = boolean | 'inherit';

export const STDOUT = 1;
export const STDERR = 2;

export type OutputFd = typeof STDOUT | typeof STDERR;

/**
 * One line that a worker printed. `item` is its position in the batch or the serial of its call, where that is known.
 */
export interface Line {
  fd: OutputFd;
  text: string;
  item?: number;
}

export interface Printed {
  lines: Line[];
  /** How many more were left out. */
  dropped: number;
}

/** A longer line is cut. */
export const MAX_LINE_CHARS = 16 * 1024;

/** A line of more than this counts as several. */
const LINE_CHARS = 200;

/** Lets a burst of lines through, and after that a tenth as many each second. */
export class LineAllowance {
  readonly #burst: number;
  readonly #clock: Clock;
  #left: number;
  #filledAt: number;

  constructor(burst: number, clock: Clock) {
    this.#burst = this.#left = burst;
    this.#clock = clock;
    this.#filledAt = clock.now();
  }

  admits(text: string): boolean {
    const now = this.#clock.now();
    const weight = Math.max(1, text.length / LINE_CHARS);
    this.#left = Math.min(this.#burst, this.#left + ((now - this.#filledAt) * this.#burst) / 10_000);
    this.#filledAt = now;
    if (weight > this.#left) return false;
    this.#left -= weight;
    return true;
  }
}
