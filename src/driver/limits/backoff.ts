// How long to pause after a service has refused an item, how slowly to go on, and when to give up.

import type { Refusal } from '../../protocol/grants.js';
import { LONGEST_PAUSE_MS } from '../../protocol/refusals.js';

/** After so many refusals in a row, of one item or of all that a service was sent, the items fail. */
export const MOST_REFUSALS = 15;

/** The items of a service that has been given up on fail without running for at least this long. */
const GIVEN_UP_MS = 60_000;

/**
 * Each pause in a row is at least so much longer than the last. With no time given they add up to over a minute, which
 * is the period of most quotas.
 */
const LEAST_PAUSE = { withTimeMs: 25, withoutTimeMs: 60, growth: 1.5 };

/** With no time given, the rate drops by this factor. It then grows by so much each second, for so long. */
const SLOWING = { drop: 0.7, growthPerSecond: 1.1, leastPerSecond: 1, lastsMs: 60_000, settlesMs: 1500 };

export class Backoff {
  pausedUntil = Number.NEGATIVE_INFINITY;
  /** How many pauses there have been since an item succeeded. */
  rounds = 0;
  /** The last refusal, or else one that has asked for too long a pause. */
  last: Refusal | undefined;
  isGivenUp = false;
  #pausedAt = Number.NEGATIVE_INFINITY;
  /** `ceiling` is the rate that it was held to before. */
  #slowed: { perSecond: number; at: number; ceiling: number } | undefined;

  get isHopeless(): boolean {
    return this.isGivenUp || this.rounds >= MOST_REFUSALS || this.isTooLong;
  }

  get isTooLong(): boolean {
    return (this.last?.afterMs ?? 0) > LONGEST_PAUSE_MS;
  }

  giveUp(now: number): void {
    if (!this.isGivenUp) this.pausedUntil = Math.max(this.pausedUntil, now + GIVEN_UP_MS);
    this.isGivenUp = true;
  }

  /** The refusals of batches that were sent before the last pause began belong to that pause. */
  add(refusal: Refusal, sentAt: number, perSecond: number, now: number): void {
    const { afterMs, isFailure } = refusal;
    // This comes first, as the rate grows from the end of the last pause.
    if (afterMs === undefined) this.#slowDown(perSecond, now);
    const isNew = sentAt > this.#pausedAt;
    if (!this.isTooLong) this.last = refusal;
    if (isNew) this.#pausedAt = now;
    if (isNew && !isFailure) this.rounds++;
    const leastMs =
      LEAST_PAUSE[afterMs === undefined ? 'withoutTimeMs' : 'withTimeMs'] * LEAST_PAUSE.growth ** this.rounds;
    if (!isFailure) this.pausedUntil = Math.max(this.pausedUntil, now + (afterMs ?? 0), this.#pausedAt + leastMs);
  }

  /** `perSecond` is one runner's estimate of how fast all were starting items. */
  #slowDown(perSecond: number, now: number): void {
    const before = this.perSecond(now);
    const { drop, leastPerSecond, settlesMs } = SLOWING;
    // The refusals that follow a drop closely are about the earlier rate, and only improve the estimate of that.
    const earlier = this.#slowed && now - this.#slowed.at < settlesMs ? this.#slowed : undefined;
    const ceiling = earlier?.ceiling ?? before ?? Number.POSITIVE_INFINITY;
    const least = earlier?.perSecond ?? drop * drop * (before ?? 0);
    const dropped = Math.max(leastPerSecond, least, drop * Math.min(ceiling, perSecond));
    this.#slowed = { perSecond: dropped, at: earlier?.at ?? now, ceiling };
  }

  /** The rate that it is held to, until it has recovered. */
  perSecond(now: number): number | undefined {
    const sinceMs = Math.max(0, now - Math.max(this.pausedUntil, this.#slowed?.at ?? 0));
    if (sinceMs > SLOWING.lastsMs) this.#slowed = undefined;
    return this.#slowed && this.#slowed.perSecond * SLOWING.growthPerSecond ** (sinceMs / 1000);
  }

  /** From then on it holds nothing back. */
  get overAt(): number {
    return Math.max(this.pausedUntil, this.#pausedAt) + SLOWING.lastsMs;
  }
}
