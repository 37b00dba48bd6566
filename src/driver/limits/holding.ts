// What one batch holds of its limits, from its sending until its items have ended.

import { type Clock, Timer } from '../../common/clock.js';
import { getOrInsert } from '../../common/collections.js';
import type { Grant, GrantChange, GrantHead, ItemGroup, Share } from '../../protocol/grants.js';
import type { ItemList } from '../items.js';
import type { Bucket, Cooling, Rate } from './bucket.js';
import { type Limiter, weightOf } from './limiter.js';

/** What a batch is to get of one bucket. */
export interface Portion {
  concurrency: number;
  rates: Map<Rate, { tokens: number; spacingMs: number; isUnweighted?: boolean }>;
}

interface Held {
  /** Which of the limits the bucket is of. */
  limit: number;
  positions: number[];
  concurrency: number;
  rates: { rate: Rate; tokens: number; cooling: Cooling[]; isUnweighted?: boolean }[];
}

export class Holding {
  readonly grant: Grant;
  /** Is set by the attempt. */
  onChange: ((head: GrantChange) => void) | undefined;
  readonly #limiter: Limiter;
  readonly #clock: Clock;
  readonly #items: ItemList;
  readonly #held = new Map<Bucket, Held>();
  readonly #bucketsAt: Bucket[][] = [];
  readonly #paused = new Set<Bucket>();
  /** A bucket is resumed only once in a batch, as the refusals of one batch count as one round of its back-off. */
  readonly #resumed = new Set<Bucket>();
  readonly #resumeTimer: Timer;
  #running = new Set<number>();
  #startedCount = 0;
  /** How many items its worker runs at once. */
  readonly #lanes: number;
  #state: 'open' | 'closed' | 'ended' = 'open';

  /** A batch without `portions` is one that an earlier driver has sent, and holds all that its items could use. */
  constructor(
    limiter: Limiter,
    clock: Clock,
    items: ItemList,
    portions: ReadonlyMap<Bucket, Portion> | undefined,
    openMs: number,
    lanes = 0,
  ) {
    this.#limiter = limiter;
    this.#clock = clock;
    this.#items = items;
    this.#resumeTimer = new Timer(clock);
    const groups = new Map<string, ItemGroup>();
    const places = new Map<Bucket, number>();
    for (const position of items.args.keys()) {
      const demand = items.demands?.[position];
      const buckets = limiter.bucketsOf(demand);
      this.#bucketsAt.push(buckets);
      for (const [limit, bucket] of buckets.entries()) {
        if (!this.#held.has(bucket)) bucket.users++;
        getOrInsert(
          this.#held,
          bucket,
          (): Held => ({ limit, positions: [], concurrency: 0, rates: [] }),
        ).positions.push(position);
      }
      const shares = buckets.map((bucket) => getOrInsert(places, bucket, () => places.size));
      const group = getOrInsert(groups, shares.join(), () => ({
        shares,
        positions: [],
        weights: buckets.map(({ rule }) => (rule.isWeighted ? [] : null)),
      }));
      group.positions.push(position);
      for (const [limit, weights] of group.weights.entries()) weights?.push(weightOf(demand, limit));
    }
    const shares = [...this.#held].map(([bucket, held]) =>
      this.#take(bucket, held, portions?.get(bucket) ?? this.#all(bucket, held)),
    );
    this.#lanes = lanes;
    this.grant = { shares, groups: [...groups.values()], openMs };
  }

  get isOpen(): boolean {
    return this.#state === 'open';
  }

  /** The fraction of its items that are of a bucket. */
  shareOf(bucket: Bucket): number {
    return (this.#held.get(bucket)?.positions.length ?? 0) / this.#bucketsAt.length;
  }

  pause(bucket: Bucket): void {
    if (this.#paused.has(bucket)) return;
    this.#paused.add(bucket);
    this.onChange?.({ kind: 'pause', scopes: [bucket.id] });
    this.#resumeWhenDue();
  }

  /** Takes what has become free of a bucket's `concurrency`, as far as its worker can use that. */
  widen(bucket: Bucket): void {
    const held = this.#held.get(bucket) as Held;
    const concurrency = Math.min(bucket.room, Math.min(this.#lanes, held.positions.length) - held.concurrency);
    if (concurrency <= 0 || this.#paused.has(bucket)) return;
    held.concurrency += concurrency;
    bucket.running += concurrency;
    this.onChange?.({ kind: 'widen', scope: bucket.id, concurrency });
  }

  startsAllAtOnce(bucket: Bucket): boolean {
    const { positions, concurrency } = this.#held.get(bucket) as Held;
    return positions.length <= concurrency;
  }

  /** Gives back all but what the running items need. */
  close({ starts, running }: Pick<Extract<GrantHead, { kind: 'closed' }>, 'starts' | 'running'>): void {
    if (this.#state !== 'open') return;
    this.#state = 'closed';
    this.#resumeTimer.clear();
    this.#startedCount = starts.length;
    this.#running = new Set(running);
    const [now, agoMs] = [this.#clock.now(), new Map(starts)];
    for (const [bucket, held] of this.#held) {
      const started = held.positions.filter((position) => agoMs.has(position));
      for (const { rate, tokens, cooling, isUnweighted } of held.rates) {
        const used = started.map((position) => ({
          at: now - (agoMs.get(position) as number) + rate.periodMs,
          tokens: isUnweighted ? 1 : weightOf(this.#items.demands?.[position], held.limit),
        }));
        rate.giveBack(tokens, latest([...cooling, ...used], tokens), now);
      }
      bucket.holders.delete(this);
      this.#keep(bucket, held, started.filter((position) => this.#running.has(position)).length);
    }
    this.#limiter.changed();
  }

  free(positions: readonly number[]): void {
    for (const position of this.#state === 'closed' ? positions : []) {
      if (!this.#running.delete(position)) continue;
      for (const bucket of this.#bucketsAt[position] ?? []) {
        const held = this.#held.get(bucket) as Held;
        this.#keep(bucket, held, Math.max(0, held.concurrency - 1));
      }
    }
    this.#limiter.changed();
  }

  /** If the executor has not said what it started, all that `mayHaveStarted` are taken to have started just now. */
  end(mayHaveStarted: boolean): void {
    if (this.#state === 'ended') return;
    if (this.#state === 'open') {
      this.close({ starts: mayHaveStarted ? this.#bucketsAt.map((_, position) => [position, 0]) : [], running: [] });
      this.#startedCount = -1;
    }
    this.#state = 'ended';
    for (const [bucket, held] of this.#held) {
      this.#keep(bucket, held, 0);
      bucket.users--;
    }
    this.#limiter.keepFor(this.#held.keys());
    this.#limiter.changed();
  }

  /** Learns how long its items have taken together. Returns their mean. */
  measure(itemsMs: number): number | undefined {
    if (this.#startedCount <= 0) return undefined;
    const itemMs = Math.max(0.01, itemsMs / this.#startedCount);
    for (const bucket of this.#held.keys()) bucket.itemMs = ((bucket.itemMs ?? itemMs) + itemMs) / 2;
    return itemMs;
  }

  /** A key that must go on more slowly needs another grant, and so waits for the next batch. */
  #resumeWhenDue(): void {
    const now = this.#clock.now();
    let soonest = Number.POSITIVE_INFINITY;
    for (const bucket of this.#paused) {
      const { backoff, id } = bucket;
      if (this.#resumed.has(bucket) || !backoff || backoff.isHopeless || backoff.perSecond(now) !== undefined) continue;
      if (backoff.pausedUntil > now) {
        soonest = Math.min(soonest, backoff.pausedUntil);
        continue;
      }
      this.#paused.delete(bucket);
      this.#resumed.add(bucket);
      this.onChange?.({ kind: 'resume', scope: id });
    }
    if (Number.isFinite(soonest)) this.#resumeTimer.set(soonest - now, () => this.#resumeWhenDue(), true);
  }

  #keep(bucket: Bucket, held: Held, concurrency: number): void {
    const kept = Math.min(held.concurrency, concurrency);
    bucket.running -= held.concurrency - kept;
    held.concurrency = kept;
    bucket.widenHolders();
  }

  #all(bucket: Bucket, { positions, limit }: Held): Portion {
    const weight = positions.reduce((sum, position) => sum + weightOf(this.#items.demands?.[position], limit), 0);
    const rates = bucket
      .rates(this.#clock.now())
      .map(([rate]) => [rate, { tokens: Math.min(weight, rate.capacity), spacingMs: 0 }] as const);
    return { concurrency: Math.min(positions.length, bucket.rule.concurrency ?? 0), rates: new Map(rates) };
  }

  #take(bucket: Bucket, held: Held, portion: Portion): Share {
    const now = this.#clock.now();
    const hasConcurrency = bucket.rule.concurrency !== undefined;
    held.concurrency = hasConcurrency ? portion.concurrency : 0;
    bucket.running += held.concurrency;
    bucket.holders.add(this);
    const rates = Array.from(portion.rates, ([rate, { tokens, spacingMs, isUnweighted }]) => {
      const cooling = rate.take(tokens, now);
      held.rates.push({ rate, tokens, cooling, isUnweighted });
      if (rate.isPaced)
        rate.pacedAt = Math.max(rate.pacedAt, now - rate.periodMs / 20) + (tokens * rate.periodMs) / rate.capacity;
      const relative = cooling.map(({ at, tokens }): [number, number] => [Math.ceil(at - now), tokens]);
      return { tokens, periodMs: rate.periodMs, cooling: relative, spacingMs, isUnweighted };
    });
    return {
      scope: bucket.isScope ? bucket.id : undefined,
      concurrency: hasConcurrency ? held.concurrency : undefined,
      rates,
    };
  }
}

/** A token that has been used again cools only from its last use. */
function latest(cooling: Cooling[], most: number): Cooling[] {
  const kept: Cooling[] = [];
  let left = most;
  for (const { at, tokens } of cooling.sort((a, b) => b.at - a.at)) {
    if (left > 0 && tokens > 0) kept.push({ at, tokens: Math.min(tokens, left) });
    left -= tokens;
  }
  return kept;
}
