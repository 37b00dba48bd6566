// Decides which calls share a limiter: those of one group, and those that were given the same limits.

import { WeakTable } from '../../common/collections.js';
import { warnOfTrouble } from '../../common/warnings.js';
import type { SchedulingOptions } from '../../options/map-options.js';
import type { Engine } from '../engine.js';
import { Limiter } from './limiter.js';

export class SharedLimiters {
  readonly #byName = new WeakTable<Limiter>();
  /** The limiter that was last used with each set of numbers. */
  readonly #byRules = new WeakTable<Limiter>();
  readonly #warnedOf = new Set<string>();

  /** Gives nothing for a call that shares no limiter. */
  find(scheduling: SchedulingOptions, engine: Engine): Limiter | undefined {
    const { group, limitsId, rateLimit, limits } = scheduling;
    const names = [group, limitsId].flatMap((id) => (id === undefined ? [] : JSON.stringify([id, rateLimit, limits])));
    if (names.length === 0 || (rateLimit ?? limits) === undefined) return undefined;
    const limiter = names.map((name) => this.#byName.get(name)).find(Boolean) ?? new Limiter(scheduling, engine);
    for (const name of names) if (this.#byName.get(name) === undefined) this.#byName.set(name, limiter);
    if (limits?.length) this.#compare(JSON.stringify(limits), limiter);
    return limiter;
  }

  /** Equal limits may be meant for two services, so they are not joined. More often they are meant for one. */
  #compare(rules: string, limiter: Limiter): void {
    const last = this.#byRules.get(rules);
    if (last === limiter || this.#warnedOf.has(rules)) return;
    this.#byRules.set(rules, limiter);
    if (last === undefined || last.isAtRest) return;
    this.#warnedOf.add(rules);
    warnOfTrouble(
      'Two calls have equal `limits` and are counted apart, so a service that both use may get twice as much. To share ' +
        'limits, give both calls the same array, and the same `rateLimit` or none. A worker has only a copy of an array, so ' +
        'for calls that workers make, put the limits on a remote() function that the script defines.',
      'FANRAY_LIMITS_NOT_SHARED',
    );
  }
}
