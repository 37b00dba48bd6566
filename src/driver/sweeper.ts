// Deletes consumed scratch blobs, many to a request.

import type { Blobs } from '../backends/ports.js';
import { type Clock, Timer } from '../common/clock.js';
import { describeThrown } from '../common/errors.js';

const GATHER_MS = 1000;
const GATHER_KEYS = 1000;

export class Sweeper {
  readonly #blobs: Blobs;
  readonly #timer: Timer;
  readonly #warn: (message: string) => void;
  readonly #keys: string[] = [];
  #sweeping: Promise<void> = Promise.resolve();

  constructor(blobs: Blobs, clock: Clock, warn: (message: string) => void) {
    this.#blobs = blobs;
    this.#timer = new Timer(clock);
    this.#warn = warn;
  }

  add(key: string): void {
    this.#keys.push(key);
    if (this.#keys.length >= GATHER_KEYS) void this.flush();
    else this.#timer.setIfClear(GATHER_MS, () => this.flush());
  }

  /** Resolves once all that was added is deleted. A failure costs only storage, so it is a warning. */
  flush(): Promise<void> {
    this.#timer.clear();
    this.#sweeping = this.#sweeping.then(async () => {
      const keys = this.#keys.splice(0);
      if (keys.length === 0) return;
      await this.#blobs.delete(keys).catch((error: unknown) => {
        this.#warn(
          `Could not delete ${keys.length} scratch blobs, which will expire instead. ${describeThrown(error)}`,
        );
      });
    });
    return this.#sweeping;
  }
}
