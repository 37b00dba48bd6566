// The state of one limit for one key: what is free, what batches hold, and whether its service has asked for a pause.

import type { LimitRule } from '../../options/limits.js';
import { type RateShare, type Refusal, TOKEN_SLACK } from '../../protocol/grants.js';
import { Backoff } from './backoff.js';

/** A token is used again a little more than a period later, as requests take varying times to reach the service. */
const GUARD_MS = { second: 20, minute: 500 };

export interface Cooling {
  at: number;
  tokens: number;
}

/** The tokens of a rate. Each is free, cooling after its last use, or held by a batch. */
export class Rate {
  capacity: number;
  periodMs: number;
  /** Whether its starts are spread evenly. Those of a minute are not, so that a short run need not wait. */
  readonly isPaced: boolean;
  /** No batch gets a share before this, so that those which share the rate start one after another. */
  pacedAt = Number.NEGATIVE_INFINITY;
  /** Soonest first. */
  #cooling: Cooling[] = [];
  #coolingTokens = 0;
  #held = 0;

  constructor(capacity: number, periodMs: number, isPaced: boolean) {
    this.capacity = capacity;
    this.periodMs = periodMs;
    this.isPaced = isPaced;
  }

  /** When so many tokens will be free, or Infinity if that takes a batch to give some back. */
  readyAt(tokens: number, now: number): number {
    let [lacking, at] = [tokens - this.#free(now), now];
    for (let nth = 0; lacking > TOKEN_SLACK; nth++) {
      const next = this.#cooling[nth];
      if (next === undefined) return Number.POSITIVE_INFINITY;
      [lacking, at] = [lacking - next.tokens, next.at];
    }
    return at;
  }

  /** How many tokens will be free by a time. */
  freeBy(time: number, now: number): number {
    let tokens = this.#free(now);
    for (const next of this.#cooling) {
      if (next.at > time) break;
      tokens += next.tokens;
    }
    return tokens;
  }

  /** Takes the tokens that are free soonest, and gives those of them that are still cooling. */
  take(tokens: number, now: number): Cooling[] {
    const taken: Cooling[] = [];
    let lacking = tokens - Math.max(0, this.#free(now));
    this.#held += tokens;
    for (let next = this.#cooling[0]; lacking > TOKEN_SLACK && next !== undefined; next = this.#cooling[0]) {
      const part = Math.min(lacking, next.tokens);
      taken.push({ at: next.at, tokens: part });
      [lacking, next.tokens, this.#coolingTokens] = [lacking - part, next.tokens - part, this.#coolingTokens - part];
      if (next.tokens <= 0) this.#cooling.shift();
    }
    return taken;
  }

  /** Takes back so many tokens, some of which are cooling. */
  giveBack(tokens: number, cooling: readonly Cooling[], now: number): void {
    const added = cooling.filter(({ at }) => at > now).sort((a, b) => a.at - b.at);
    const from = this.#cooling.findLastIndex(({ at }) => at <= (added[0]?.at ?? Number.POSITIVE_INFINITY)) + 1;
    for (const one of [...this.#cooling.splice(from), ...added].sort((a, b) => a.at - b.at)) this.#cooling.push(one);
    for (const one of added) this.#coolingTokens += one.tokens;
    this.#held -= tokens;
    if (this.#held > TOKEN_SLACK) return;
    this.#held = 0;
    this.pacedAt = Math.min(this.pacedAt, now);
  }

  isAtRest(now: number): boolean {
    this.#free(now);
    return this.#held === 0 && this.#cooling.length === 0;
  }

  #free(now: number): number {
    const count = this.#cooling.findIndex(({ at }) => at > now);
    for (const { tokens } of count === 0 ? [] : this.#cooling.splice(0, count === -1 ? this.#cooling.length : count))
      this.#coolingTokens -= tokens;
    if (this.#cooling.length === 0) this.#coolingTokens = 0;
    return this.capacity - this.#held - this.#coolingTokens;
  }
}

/** A rate that is a fraction becomes whole items in a slightly shorter or longer period. */
function rateOf(amount: number, isWeighted: boolean | undefined, unit: keyof typeof GUARD_MS): Rate {
  const capacity = isWeighted ? amount : Math.max(1, Math.floor(amount));
  return new Rate(
    capacity,
    ((unit === 'second' ? 1000 : 60_000) * capacity) / amount + GUARD_MS[unit],
    unit === 'second',
  );
}

interface Holder {
  pause(bucket: Bucket): void;
  widen(bucket: Bucket): void;
  /** Whether it has no more items of the bucket than it may run at once. */
  startsAllAtOnce(bucket: Bucket): boolean;
}

export class Bucket {
  readonly id: number;
  readonly key: string;
  readonly rule: LimitRule;
  /** Whether a refusal of one of its items is about this bucket. */
  readonly isScope: boolean;
  /** How many of `concurrency` batches hold. */
  running = 0;
  /** The items that wait for it, and their weight. */
  readonly waiting = { count: 0, weight: 0 };
  /** The batches that may still start its items. */
  readonly holders = new Set<Holder>();
  /** How many batches have items of it that may yet be refused. */
  users = 0;
  /** How long its items have taken lately. */
  itemMs: number | undefined;
  backoff: Backoff | undefined;
  readonly #rates: Rate[] = [];
  #slowed: Rate | undefined;

  constructor(id: number, key: string, rule: LimitRule, isScope: boolean) {
    const { perSecond, perMinute, isWeighted } = rule;
    this.id = id;
    this.key = key;
    this.rule = rule;
    this.isScope = isScope;
    if (perSecond !== undefined) this.#rates.push(rateOf(perSecond, isWeighted, 'second'));
    if (perMinute !== undefined) this.#rates.push(rateOf(perMinute, isWeighted, 'minute'));
  }

  get room(): number {
    return (this.rule.concurrency ?? Number.POSITIVE_INFINITY) - this.running;
  }

  /** Its own rates, and the one that it is held to while it recovers from a refusal. */
  rates(now: number): (readonly [Rate, Pick<RateShare, 'isUnweighted'>])[] {
    const own = this.#rates.map((rate) => [rate, {}] as const);
    const perSecond = this.backoff?.perSecond(now);
    if (perSecond === undefined) this.#slowed = undefined;
    else
      this.#slowed = Object.assign(this.#slowed ?? new Rate(1, 1000, true), {
        capacity: Math.floor(perSecond),
        periodMs: (1000 * Math.floor(perSecond)) / perSecond,
      });
    return this.#slowed === undefined ? own : [...own, [this.#slowed, { isUnweighted: true }]];
  }

  /** Whether the items that use up its `concurrency` are the last of their batches, and are likely to end within this time. */
  isFreeWithin(ms: number): boolean {
    return (
      (this.itemMs ?? Number.POSITIVE_INFINITY) <= ms && [...this.holders].every((one) => one.startsAllAtOnce(this))
    );
  }

  /** When an item of this weight could be sent, or Infinity if that takes a batch to end. */
  readyAt(weight: number, now: number, hasRoom = this.room > 0): number {
    let at = hasRoom ? Math.max(now, this.backoff?.pausedUntil ?? now) : Number.POSITIVE_INFINITY;
    for (const [rate, { isUnweighted }] of this.rates(now))
      at = Math.max(at, rate.pacedAt, rate.readyAt(isUnweighted ? 1 : weight, now));
    return at;
  }

  /** The least time that the items which wait for it will take. */
  drainMs(itemMs: number, now: number): number {
    const { count, weight } = this.waiting;
    const byRates = this.rates(now).map(([rate, { isUnweighted }]) => {
      const amount = (isUnweighted ? count : weight) - (rate.isPaced ? 0 : rate.capacity);
      return (amount / rate.capacity) * rate.periodMs;
    });
    return Math.max((count * itemMs) / (this.rule.concurrency ?? Number.POSITIVE_INFINITY), ...byRates);
  }

  /** `sentAt` is when the refused item's batch was sent, and `perSecond` how fast all were being started. */
  refuse(refusal: Refusal, sentAt: number, perSecond: number, now: number): void {
    this.backoff ??= new Backoff();
    this.backoff.add(refusal, sentAt, perSecond, now);
    for (const holder of this.holders) holder.pause(this);
  }

  /** Gives free `concurrency` to batches that were sent with less than they can use. A new batch would need a new worker. */
  widenHolders(): void {
    if (!this.isScope || this.rule.concurrency === undefined) return;
    for (const holder of this.holders) if (this.room > 0) holder.widen(this);
  }

  /** Whether forgetting it would change nothing. */
  isAtRest(now: number): boolean {
    return (
      this.waiting.count === 0 &&
      this.users === 0 &&
      (this.backoff === undefined || now > this.backoff.overAt) &&
      this.#rates.every((rate) => rate.isAtRest(now))
    );
  }
}
