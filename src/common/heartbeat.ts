// The one heartbeat. A batch's executor renews the row of its attempt with it, and an actor's executor renews its
// lease.
import { type Clock, Timer } from './clock.js';

/** A worker is presumed dead once it has missed this many heartbeats and has been silent for this long. */
const DEAD_AFTER = { heartbeats: 2.5, ms: 20_000 };

const RECENT_MS = 4000;

/** The clock of whoever watches the row may run faster than this one. */
const CLOCK_MARGIN = 1.25;

export function isPresumedDead(silentMs: number, heartbeatMs: number): boolean {
  return silentMs > Math.max(DEAD_AFTER.ms, DEAD_AFTER.heartbeats * heartbeatMs);
}

/** Makes the writes of one row in turn, and renews the row whenever it has not been written for an interval. */
export class Heartbeat {
  readonly #clock: Clock;
  readonly #intervalMs: number;
  readonly #renew: () => Promise<unknown>;
  readonly #timer: Timer;
  #writing: Promise<unknown> = Promise.resolve();
  /** When the last write that has ended began. */
  #writtenAt = Number.NEGATIVE_INFINITY;
  #hasLapsed = false;
  #isDue = false;
  #isStopped = false;

  /** Nothing is renewed before the first write. `renew` must not reject. */
  constructor(clock: Clock, intervalMs: number, renew: () => Promise<unknown>) {
    this.#clock = clock;
    this.#intervalMs = intervalMs;
    this.#renew = renew;
    this.#timer = new Timer(clock);
  }

  /** Makes another write of the row, which counts as a heartbeat. */
  write<T>(write: () => Promise<T>): Promise<T> {
    const written = this.#writing.then(() => this.#run(write));
    this.#writing = written.catch(() => {});
    return written;
  }

  /** Renews the row as soon as it can, unless another write begins first. */
  renewNow(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    this.#writing = this.#writing.then(() => this.#isDue && !this.#isStopped && this.#run(this.#renew));
  }

  /**
   * Renews the row unless that was done lately. Gives false if the process has ever been silent for long enough to be presumed
   * dead. A renewal that succeeds does not rule that out, as the revocation may be on its way.
   */
  async confirm(): Promise<boolean> {
    if (this.#clock.now() - this.#writtenAt >= RECENT_MS) await this.write(this.#renew);
    return !this.#hasLapsed;
  }

  stop(): void {
    this.#isStopped = true;
    this.#timer.clear();
  }

  async #run<T>(write: () => Promise<T>): Promise<T> {
    this.#isDue = false;
    this.#timer.clear();
    const startedAt = this.#clock.now();
    const result = await write();
    const silentMs = this.#clock.now() - (Number.isFinite(this.#writtenAt) ? this.#writtenAt : startedAt);
    this.#hasLapsed ||= isPresumedDead(CLOCK_MARGIN * silentMs, this.#intervalMs);
    this.#writtenAt = startedAt;
    if (!this.#isStopped) this.#timer.set(this.#intervalMs, () => this.renewNow());
    return result;
  }
}
