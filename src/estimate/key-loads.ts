// Counts how much each key of `limits` has to do, and works out the least time that the limits allow for that.

import { getOrInsert } from '../common/collections.js';
import { type Demand, demandReader, type LimitRule, rulesOf } from '../options/limits.js';
import type { MapOptions } from '../options/map-options.js';

/** Further keys of a limit are not counted. Each of so many is unlikely to be the one that decides. */
const MOST_KEYS = 2_000_000;

/** Where only a part of the input was counted, a key that is this rare in it says little of how common it is. */
const LEAST_HITS = 5;

export class KeyLoads {
  /** Whether items differ to the limits. If not, none needs to be added. */
  readonly needsItems: boolean;
  readonly #demandOf: ((item: unknown) => Demand) | undefined;
  readonly #limits: { rule: LimitRule; loads: Map<string, { hits: number; weight: number }> }[];
  #count = 0;

  constructor({ limits = [], rateLimit }: MapOptions) {
    const rules = [...rulesOf(limits), ...(rateLimit ? [{ perSecond: rateLimit }] : [])];
    this.#limits = rules.map((rule) => ({ rule, loads: new Map() }));
    this.#demandOf = demandReader(limits);
    this.needsItems = this.#demandOf !== undefined;
    if (!this.needsItems) this.add(undefined);
  }

  add(item: unknown): void {
    let demand: Demand | undefined;
    try {
      demand = this.#demandOf?.(item);
    } catch {
      // Such an item fails, and uses nothing.
      return;
    } finally {
      this.#count++;
    }
    for (const [at, { loads }] of this.#limits.entries()) {
      const [key, weight] = demand?.[at] ?? ['', 1];
      if (loads.size >= MOST_KEYS && !loads.has(key)) continue;
      const load = getOrInsert(loads, key, () => ({ hits: 0, weight: 0 }));
      load.hits++;
      load.weight += weight;
    }
  }

  /** The least time for so many items like those that were added, if each takes `itemMs`. */
  leastMs(items: number, itemMs: number): number {
    const scale = items / this.#count;
    let most = 0;
    for (const { rule, loads } of this.#limits) {
      const none = Number.POSITIVE_INFINITY;
      const { concurrency = none, perSecond = none, perMinute = none } = rule;
      for (const { hits, weight } of loads.values()) {
        if (rule.isKeyed && scale > 1 && hits < LEAST_HITS) continue;
        most = Math.max(
          most,
          (scale * hits * itemMs) / concurrency,
          (1000 * (scale * weight - weight / hits)) / perSecond,
          60_000 * (Math.ceil((scale * weight) / perMinute) - 1),
        );
      }
    }
    return most;
  }
}
