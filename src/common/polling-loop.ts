// The one loop that polls storage. A driver, a batch's executor and an actor each run it with a poll of their own.
import { type Clock, Timer } from './clock.js';

/** `more` means that the poll left something unread, so the next one follows at once. */
export type PollResult = 'unchanged' | 'changed' | 'more';

export type WaitRange = readonly [shortestMs: number, longestMs: number];

const BACKOFF_FACTOR = 1.3;

export interface PollingSettings {
  /** Must not reject. */
  poll(): Promise<PollResult>;
  waitRange(): WaitRange;
  /** Whether the process may end while the loop waits. */
  isBackground?(): boolean;
}

/** Polls one at a time, and waits longer after each poll that finds no change. */
export class PollingLoop {
  /** The wait before the next poll. */
  waitMs = 0;
  readonly #clock: Clock;
  readonly #settings: PollingSettings;
  readonly #timer: Timer;
  #isStarted = false;
  #isPolling = false;
  #isHinted = false;
  /** When the timer is due. A background timer counts as never due, so that any other replaces it. */
  #dueAt = 0;

  constructor(clock: Clock, settings: PollingSettings) {
    this.#clock = clock;
    this.#settings = settings;
    this.#timer = new Timer(clock);
  }

  start(): void {
    if (!this.#isStarted && this.#isHinted) this.#clock.defer(() => this.#poll());
    this.#isStarted = true;
    this.expectChange();
  }

  stop(): void {
    this.#isStarted = false;
    this.#isHinted = false;
    this.#timer.clear();
  }

  /** Goes back to the shortest wait, because something was sent that will be answered. */
  expectChange(): void {
    [this.waitMs] = this.#settings.waitRange();
    this.#schedule();
  }

  /** Polls as soon as it can, because something has probably changed. A hint before `start` is kept until then. */
  hint(): void {
    if (this.#isHinted) return;
    this.#isHinted = true;
    if (this.#isStarted && !this.#isPolling) this.#clock.defer(() => this.#poll());
  }

  #schedule(): void {
    const dueAt = this.#clock.now() + this.waitMs;
    if (!this.#isStarted || this.#isPolling || (this.#timer.isSet && this.#dueAt <= dueAt)) return;
    const isBackground = this.#settings.isBackground?.();
    this.#dueAt = isBackground ? Number.POSITIVE_INFINITY : dueAt;
    this.#timer.set(this.waitMs, () => this.#poll(), isBackground);
  }

  async #poll(): Promise<void> {
    if (!this.#isStarted || this.#isPolling) return;
    const { poll, waitRange } = this.#settings;
    this.waitMs *= BACKOFF_FACTOR;
    this.#timer.clear();
    this.#isHinted = false;
    this.#isPolling = true;
    const result = await poll();
    this.#isPolling = false;
    const [shortestMs, longestMs] = waitRange();
    this.waitMs = result === 'unchanged' ? Math.max(shortestMs, Math.min(longestMs, this.waitMs)) : shortestMs;
    if (this.#isHinted || result === 'more') this.#clock.defer(() => this.#poll());
    else this.#schedule();
  }
}
