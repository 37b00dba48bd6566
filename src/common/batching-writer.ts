// The one way of gathering small writes. It sends a channel's messages, an actor's calls and an actor's commits.
import { type Clock, sleep } from './clock.js';

/**
 * Makes one write at a time, with a least time between their starts. Each write takes all that has gathered by then.
 */
export class BatchingWriter {
  readonly #clock: Clock;
  readonly #spacingMs: number;
  readonly #write: () => Promise<void>;
  /** The write that has been requested and has not begun. */
  #next: Promise<void> | undefined;
  #last: Promise<void> = Promise.resolve();
  #startedAt = Number.NEGATIVE_INFINITY;

  /** `write` must not reject. */
  constructor(clock: Clock, spacingMs: number, write: () => Promise<void>) {
    this.#clock = clock;
    this.#spacingMs = spacingMs;
    this.#write = write;
  }

  /** Resolves at the end of a write that begins after this call. */
  request(): Promise<void> {
    this.#next ??= this.#last.then(async () => {
      await sleep(this.#clock, this.#startedAt + this.#spacingMs - this.#clock.now());
      this.#next = undefined;
      this.#startedAt = this.#clock.now();
      await this.#write();
    });
    this.#last = this.#next;
    return this.#next;
  }

  /** Resolves once no write is under way or requested. */
  async flushed(): Promise<void> {
    for (let awaited: Promise<void> | undefined; awaited !== this.#last; await awaited) awaited = this.#last;
  }
}
