import type { Clock } from '../../src/common/clock.js';
import type { Random } from '../../test/simulation/random.js';
import type { Time } from '../../test/simulation/time.js';

/** The driver's one thread: whatever falls due while it is busy waits its turn. */
export class Thread implements Clock {
  spentMs = 0;
  readonly #time: Time;
  readonly #random: Random;
  #freeAt = 0;
  readonly #queue = new Set<{ run: () => void }>();

  constructor(time: Time, random: Random) {
    this.#time = time;
    this.#random = random;
  }

  spend(ms: number): void {
    this.spentMs += ms;
    this.#freeAt = this.now() + ms;
  }

  now(): number {
    return Math.max(this.#time.now, this.#freeAt);
  }

  date(): number {
    return 1_800_000_000_000 + this.now();
  }

  after(ms: number, callback: () => void): () => void {
    const task = { run: callback };
    const cancel = this.#time.after(this.now() - this.#time.now + Math.max(ms, 0) + 0.001, () => {
      if (this.#queue.add(task).size === 1) this.#next();
    });
    return () => {
      cancel();
      task.run = () => {};
    };
  }

  defer(callback: () => void): void {
    this.after(0, callback);
  }

  random(): number {
    return this.#random.next();
  }

  #next(): void {
    this.#time.after(this.#freeAt - this.#time.now, () => {
      if (this.#time.now + 1e-6 < this.#freeAt) return this.#next();
      const [task] = this.#queue;
      if (task === undefined) return;
      this.#queue.delete(task);
      if (this.#queue.size > 0) this.#next();
      task.run();
    });
  }
}
