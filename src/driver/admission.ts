// Decides how many attempts may wait for an executor at once.

import type { Clock } from '../common/clock.js';

/** The limit starts at the first where nothing is known of the platform. Lambda starts at most the second at once. */
const FIRST_LIMIT = { least: 16, most: 1000 };

/** A claim within this time, cold start included, shows that the platform had room. */
const PROMPT_MS = 3000;

const CLAIM_TIMEOUT_MS = [15_000, 60_000] as const;

/** If nothing has been running or claimed for this long, and for this many attempts, waiting will not help. */
const STALLED = { ms: 300_000, attempts: 16 };

/**
 * The limit is lower while workers wait for other work, as they cost money and would reach the function's timeout
 * first.
 */
const STALLED_WITH_IDLE = { ms: 180_000, attempts: 5 };

/** After this long the user is told why nothing is happening. */
const WORRYING_MS = 45_000;

export const NO_WORKER_REMEDY =
  "Other functions may be using all of the account's Lambda concurrency, or the executor may be failing: look at " +
  'its logs, and run `npx fanray doctor`.';

export interface Ticket {
  /** This is set again when the uploads are done and the event is really sent. */
  sentAt: number;
}

/**
 * Limits the attempts that are sent but not yet claimed. Lambda accepts every event and throttles out of sight, so
 * late claims are the only sign of it. The limit grows while claims are prompt, and shrinks when they are late or lost.
 */
export class Admission {
  readonly #clock: Clock;
  readonly #warn: (message: string) => void;
  /** Gives the number of claimed attempts that only wait for other work. */
  readonly #idle: () => number;
  /** The oldest ticket comes first. */
  readonly #unclaimed = new Set<Ticket>();
  #limit: number;
  #running = 0;
  #timeoutMs: number = CLAIM_TIMEOUT_MS[0];
  #shrunkAt = Number.NEGATIVE_INFINITY;
  #stall = { ms: 0, attempts: 0 };

  /** `room` is how many executors the platform says that it can start, if it does. */
  constructor(clock: Clock, warn: (message: string) => void, idle: () => number, room = 0) {
    this.#limit = Math.max(FIRST_LIMIT.least, Math.min(room, FIRST_LIMIT.most));
    this.#idle = idle;
    this.#warn = warn;
    this.#clock = clock;
  }

  get isOpen(): boolean {
    return this.#unclaimed.size < this.#limit;
  }

  /** How long an attempt may stay unclaimed before it is withdrawn and sent again. */
  get claimTimeoutMs(): number {
    return this.#timeoutMs;
  }

  enter(): Ticket {
    const ticket = { sentAt: this.#clock.now() };
    this.#unclaimed.add(ticket);
    return ticket;
  }

  claimed(ticket: Ticket): void {
    const now = this.#clock.now();
    const [oldest = ticket] = this.#unclaimed;
    if (!this.#unclaimed.delete(ticket)) return;
    this.#running++;
    this.#stall = { ms: 0, attempts: 0 };
    if (now - ticket.sentAt > PROMPT_MS) this.#limit = Math.max(1, this.#limit - 1);
    else if (now - oldest.sentAt <= PROMPT_MS) {
      this.#timeoutMs = CLAIM_TIMEOUT_MS[0];
      // Unused room proves nothing about the platform, so the limit grows no further than what is in flight.
      const inFlight = this.#running + this.#unclaimed.size;
      if (this.#limit < Math.max(FIRST_LIMIT.least, inFlight)) this.#limit++;
    }
  }

  /**
   * The attempt was not claimed in time. Attempts that were sent together time out together, and shrink the limit only
   * once.
   */
  timedOut(ticket: Ticket): void {
    this.#stall.attempts++;
    if (ticket.sentAt <= this.#shrunkAt) return;
    this.#shrunkAt = this.#clock.now();
    const wasWorrying = this.#stall.ms >= WORRYING_MS;
    if (this.#running <= this.#idle()) this.#stall.ms += this.#timeoutMs;
    if (!wasWorrying && this.#stall.ms >= WORRYING_MS)
      this.#warn(`Still waiting for a worker to start. ${NO_WORKER_REMEDY}`);
    this.#limit = Math.max(1, Math.floor(this.#limit / 2));
    this.#timeoutMs = Math.min(CLAIM_TIMEOUT_MS[1], 2 * this.#timeoutMs);
  }

  leave(ticket: Ticket): void {
    if (!this.#unclaimed.delete(ticket)) this.#running--;
  }

  /** Returns whether no worker has started for so long that waiting will not help. The next work then waits afresh. */
  takeStall(): boolean {
    const { ms, attempts } = this.#idle() > 0 ? STALLED_WITH_IDLE : STALLED;
    if (this.#stall.ms < ms || this.#stall.attempts < attempts) return false;
    this.#stall = { ms: 0, attempts: 0 };
    this.#timeoutMs = CLAIM_TIMEOUT_MS[0];
    return true;
  }
}
