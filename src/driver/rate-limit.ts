import type { Clock } from '../protocol/clock.js';

/**
 * Limits the items started in any second. A driver cannot see the moment an item starts, only that it lies between
 * sending a batch and hearing that all of it has begun. So a batch holds its items' tokens until a second after that.
 */
export class RateLimit {
  readonly capacity: number;
  available: number;
  readonly #periodMs: number;
  readonly #clock: Clock;
  readonly #onRefill: () => void;
  readonly #timers = new Set<() => void>();
  #stopped = false;

  constructor(perSecond: number, clock: Clock, onRefill: () => void) {
    this.available = this.capacity = Math.max(1, Math.floor(perSecond));
    this.#periodMs = Math.max(1000, (1000 * this.capacity) / perSecond);
    this.#clock = clock;
    this.#onRefill = onRefill;
  }

  /** Takes tokens, and returns what to call once their items have started or never will. */
  take(count: number): () => void {
    this.available -= count;
    let isHeld = true;
    return () => {
      if (!isHeld || this.#stopped) return;
      isHeld = false;
      const cancel = this.#clock.after(this.#periodMs, () => {
        this.#timers.delete(cancel);
        this.available += count;
        this.#onRefill();
      });
      this.#timers.add(cancel);
    };
  }

  stop(): void {
    this.#stopped = true;
    for (const cancel of this.#timers) cancel();
  }
}
