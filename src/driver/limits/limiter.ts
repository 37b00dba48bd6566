// The buckets of a call's limits, by key. Several calls can share a limiter.

import { type Clock, Timer } from '../../common/clock.js';
import { type Demand, type LimitRule, rulesOf } from '../../options/limits.js';
import type { MapOptions } from '../../options/map-options.js';
import { LONGEST_PAUSE_MS } from '../../protocol/refusals.js';
import type { Engine } from '../engine.js';
import { Bucket } from './bucket.js';

/** Buckets at rest are forgotten whenever there are twice as many as after the last time, and at least this many. */
const LEAST_SWEPT = 1024;

export class Limiter {
  /** Whether batches need a grant. Without limits, that is so only once a service has asked for a pause. */
  isActive: boolean;
  readonly isKeyed: boolean;
  /** Nothing is sent before this. */
  heldUntil = Number.NEGATIVE_INFINITY;
  /** Is called when a bucket may have room again. */
  readonly changed: () => void;
  /** Whether any item has been refused, and the buckets that are or may soon be given up on. */
  hasRefusals = false;
  readonly hopeless = new Set<Bucket>();
  readonly #rules: LimitRule[];
  readonly #longestPeriodMs: number;
  readonly #keeping: Timer;
  #keptUntil = Number.NEGATIVE_INFINITY;
  readonly #clock: Clock;
  readonly #buckets = new Map<string, Bucket>();
  #sweepAt = LEAST_SWEPT;
  #count = 0;

  constructor({ limits = [], rateLimit }: MapOptions, { clock, dispatcher }: Engine) {
    const rules = rulesOf(limits);
    // No second has more starts than `rateLimit`, even where that is a fraction.
    if (rateLimit !== undefined) rules.push({ perSecond: rateLimit < 1 ? rateLimit : Math.floor(rateLimit) });
    this.isActive = rules.length > 0;
    this.isKeyed = rules.some(({ isKeyed }) => isKeyed);
    this.#rules = this.isActive ? rules : [{}];
    this.#clock = clock;
    this.changed = dispatcher.wake;
    this.#keeping = new Timer(clock);
    const rates = rules.flatMap((rule) => new Bucket(0, '', rule, false).rates(clock.now()));
    this.#longestPeriodMs = Math.max(0, ...rates.map(([{ periodMs }]) => periodMs));
  }

  get bucketCount(): number {
    return this.#buckets.size;
  }

  /** Whether it has been used, and holds nothing back any more. */
  get isAtRest(): boolean {
    const now = this.#clock.now();
    for (const bucket of this.#buckets.values()) if (!bucket.isAtRest(now)) return false;
    return this.#count > 0;
  }

  /** The buckets in use of the limits that have no key. */
  get unkeyedBuckets(): Bucket[] {
    return this.#rules.flatMap(({ isKeyed }, at) => (isKeyed ? undefined : this.#buckets.get(`${at} `)) ?? []);
  }

  /** An item's bucket for each limit in turn. Count it as waiting or as in use before asking for another. */
  bucketsOf(demand: Demand | undefined): Bucket[] {
    if (this.#buckets.size >= this.#sweepAt) this.#sweep();
    return this.#rules.map((rule, at) => {
      const key = demand?.[at]?.[0] ?? '';
      let bucket = this.#buckets.get(`${at} ${key}`);
      if (bucket === undefined) {
        bucket = new Bucket(this.#count++, key, rule, this.isKeyed ? rule.isKeyed === true : at === 0);
        this.#buckets.set(`${at} ${key}`, bucket);
      }
      return bucket;
    });
  }

  /** Nothing says what an earlier driver has started lately, so the longest period is left unused. */
  holdForOnePeriod(): void {
    this.heldUntil = this.#clock.now() + this.#longestPeriodMs;
  }

  /** Calls find a shared limiter by a weak reference. A timer keeps it for as long as these buckets could hold one back. */
  keepFor(buckets: Iterable<Bucket>): void {
    const now = this.#clock.now();
    let until = now + this.#longestPeriodMs;
    for (const { backoff } of buckets)
      until = Math.max(until, Math.min(backoff?.overAt ?? now, now + LONGEST_PAUSE_MS));
    if (until <= Math.max(now, this.#keptUntil)) return;
    this.#keptUntil = until;
    this.#keeping.set(until - now, () => this, true);
  }

  #sweep(): void {
    const now = this.#clock.now();
    for (const [name, bucket] of this.#buckets) if (bucket.isAtRest(now)) this.#buckets.delete(name);
    this.#sweepAt = Math.max(LEAST_SWEPT, 2 * this.#buckets.size);
  }
}

export function weightOf(demand: Demand | undefined, limit: number): number {
  return demand?.[limit]?.[1] ?? 1;
}
