// Decides which waiting items go into one batch under limits, and what share of each limit the batch gets.
//
// Passing a share from one batch to the next leaves it unused for a round trip. So a batch gets as much as it can use,
// with enough items to use that for several seconds.

import { TOKEN_SLACK } from '../../protocol/grants.js';
import type { Bucket, Rate } from './bucket.js';
import type { Portion } from './holding.js';

/**
 * How long a batch starts items. That grows to `usualMs` as the run goes on, and further for slow items. It
 * ends before a frozen worker can be presumed dead, and its shares be given to another.
 */
const OPEN = { leastMs: 5000, usualMs: 10_000, itemTimes: 5, mostMs: 15_000 };

/** Where batches share a rate, each gets a little less than it could use, so that its share is really used. */
const SHARE_OF_NEED = 0.7;

/** A batch gets more items than it is expected to start. The rest come back at no cost. */
const SPARE_ITEMS = 1.5;

/** A batch is sent so long before its first item can start. */
export const LEAD_MS = 30;

/** A key may join a batch that is being sent if it will be ready this soon, as it would otherwise need a worker of its own. */
export const JOIN_MS = 1000;

export interface PlanFacts {
  now: number;
  /** How long the run has lasted. */
  ageMs: number;
  /** How many items a worker runs at once, and how many workers there may be. */
  lanes: number;
  workers: number;
  /** How long an item takes, once that is known. */
  itemMs: number | undefined;
  /** The size that the batch would have with no limits, and the largest that it may have. */
  usualCount: number;
  mostCount: number;
  mostBytes: number;
  /** Given if the batch must give up its unstarted items sooner than usual. */
  mostOpenMs?: number;
  /** Whether its starts must not be spread, as items that start together share one call of the function. */
  startsTogether?: boolean;
}

interface Planned {
  /** How many items the batch may have of the bucket, by its `concurrency`, and how many it has. */
  mostCount: number;
  count: number;
  rates: { rate: Rate; isUnweighted?: boolean; share: number; mostWeight: number; weight: number; largest: number }[];
}

/** Whether one worker could use the whole of a bucket's rate, of which other batches now have a good part. */
export function isSplitNeedlessly(bucket: Bucket, facts: PlanFacts): boolean {
  const { now } = facts;
  return bucket.rates(now).some(([rate, { isUnweighted }]) => {
    const need = needOf(bucket, rate, isUnweighted, facts);
    const isSplit = rate.freeBy(now + rate.periodMs, now) < 0.9 * rate.capacity;
    return need !== undefined && isSplit && SHARE_OF_NEED * need >= rate.capacity;
  });
}

/** How many tokens of a paced rate one worker could use in a period, once it is known how long items take. */
function needOf(bucket: Bucket, rate: Rate, isUnweighted: boolean | undefined, facts: PlanFacts): number | undefined {
  const itemMs = bucket.itemMs ?? facts.itemMs;
  if (itemMs === undefined || !rate.isPaced) return undefined;
  const meanWeight = isUnweighted ? 1 : bucket.waiting.weight / Math.max(1, bucket.waiting.count);
  return (facts.lanes * meanWeight * rate.periodMs) / itemMs;
}

export class BatchPlan {
  readonly openMs: number;
  count = 0;
  #bytes = 0;
  #mostCount: number;
  readonly #facts: PlanFacts;
  readonly #planned = new Map<Bucket, Planned>();

  constructor(facts: PlanFacts) {
    const { itemMs = 0, lanes, usualCount, mostCount, mostOpenMs = OPEN.mostMs } = facts;
    this.#facts = facts;
    this.openMs = Math.min(
      mostOpenMs,
      Math.max(OPEN.leastMs, Math.min(OPEN.usualMs, facts.ageMs), OPEN.itemTimes * itemMs),
    );
    this.#mostCount = Math.min(mostCount, Math.max(lanes, usualCount));
  }

  get isFull(): boolean {
    return this.count >= this.#mostCount || this.#bytes >= this.#facts.mostBytes;
  }

  /** Whether its worker could run the items of further keys too. */
  get hasRoom(): boolean {
    return this.count < 0.8 * this.#mostCount && !this.isFull;
  }

  /**
   * The fraction of each key's waiting items that the batch should take. Under a rate that all keys share, they then
   * finish together. A few keys that were left to the end could not use that rate, as each has limits of its own.
   */
  get evenFraction(): number {
    let fraction = 1;
    for (const [{ rule, waiting }, { rates }] of this.#planned) {
      for (const { rate, isUnweighted, share, mostWeight, weight } of rule.isKeyed ? [] : rates) {
        const all = weight + (isUnweighted ? waiting.count : waiting.weight);
        fraction = Math.min(fraction, (mostWeight * rate.capacity) / (share * all) || 1);
      }
    }
    return fraction;
  }

  /** Adds an item if its buckets allow it. Otherwise gives the bucket that does not. */
  add(buckets: readonly Bucket[], weightOf: (limit: number) => number, bytes: number): Bucket | undefined {
    const planned: Planned[] = [];
    for (const [limit, bucket] of buckets.entries()) {
      const weight = weightOf(limit);
      const own = this.#planned.get(bucket) ?? this.#plan(bucket, weight);
      if (own === undefined || own.count >= own.mostCount || !own.rates.every((part) => this.#fits(part, weight)))
        return bucket;
      planned.push(own);
    }
    for (const [limit, bucket] of buckets.entries()) {
      const own = planned[limit] as Planned;
      if (own.count++ === 0) this.#widen(bucket);
      this.#planned.set(bucket, own);
      for (const part of own.rates) {
        const amount = part.isUnweighted ? 1 : weightOf(limit);
        [part.weight, part.largest] = [part.weight + amount, Math.max(part.largest, amount)];
      }
    }
    this.count++;
    this.#bytes += bytes;
    return undefined;
  }

  portions(): Map<Bucket, Portion> {
    const { lanes, startsTogether } = this.#facts;
    const portionOf = (bucket: Bucket, { count, rates }: Planned): Portion => ({
      concurrency: Math.min(bucket.room, lanes, count),
      rates: new Map(
        rates.map(({ rate, isUnweighted, share, weight, largest }) => {
          const pace = rate.isPaced && !startsTogether ? rate.periodMs / Math.max(share, largest) : 0;
          return [rate, { tokens: Math.max(largest, Math.min(share, weight)), spacingMs: pace, isUnweighted }];
        }),
      ),
    });
    return new Map(Array.from(this.#planned, ([bucket, planned]) => [bucket, portionOf(bucket, planned)]));
  }

  /** An item that is heavier than the share makes that larger, if the tokens are there. */
  #fits({ rate, isUnweighted, share, mostWeight, weight }: Planned['rates'][number], given: number): boolean {
    const [amount, { now }] = [(isUnweighted ? 1 : given) - TOKEN_SLACK, this.#facts];
    return weight + amount <= mostWeight && (amount <= share || amount <= rate.freeBy(now + this.openMs, now));
  }

  /** Gives nothing if the bucket is not ready for an item of this weight. */
  #plan(bucket: Bucket, weight: number): Planned | undefined {
    const { now, lanes, workers } = this.#facts;
    const isJoining = this.count > 0 && bucket.rule.isKeyed;
    const readyAt = bucket.readyAt(weight, now, bucket.room > 0 || (isJoining && bucket.isFreeWithin(JOIN_MS)));
    if (readyAt > now + (isJoining ? JOIN_MS : LEAD_MS) || (bucket.backoff?.pausedUntil ?? now) > now) return undefined;
    const itemMs = bucket.itemMs ?? this.#facts.itemMs;
    const waves = itemMs === undefined ? 1 : Math.max(1, (SPARE_ITEMS * this.openMs) / itemMs);
    const rates = bucket.rates(now).map(([rate, { isUnweighted }]) => {
      const first = isUnweighted ? 1 : weight;
      const need = needOf(bucket, rate, isUnweighted, this.#facts) ?? Number.POSITIVE_INFINITY;
      const wanted = Math.max(first, Math.floor(SHARE_OF_NEED * need), Math.ceil(rate.capacity / workers));
      const share = Math.min(wanted, rate.freeBy(now + Math.max(LEAD_MS, this.openMs), now));
      const periods = Math.max(1, Math.ceil(this.openMs / rate.periodMs));
      return { rate, isUnweighted, share, mostWeight: share * periods, weight: 0, largest: 0 };
    });
    // What other batches now hold of the key's `concurrency` is given to this one later, so it needs items for the whole.
    const atOnce = Math.min(waves > 1 ? (bucket.rule.concurrency ?? lanes) : bucket.room, lanes);
    return { mostCount: Math.ceil(atOnce * waves), count: 0, rates };
  }

  /** While a limit decides how long the run takes, a long batch makes it no longer. */
  #widen(bucket: Bucket): void {
    const { itemMs, lanes, mostCount, now } = this.#facts;
    if (itemMs === undefined) return;
    const busyMs = Math.min(SPARE_ITEMS * this.openMs, bucket.drainMs(itemMs, now));
    this.#mostCount = Math.min(mostCount, Math.max(this.#mostCount, Math.ceil((lanes * busyMs) / itemMs)));
  }
}
