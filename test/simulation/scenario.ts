import type { MapOptions } from '../../src/options/map-options.js';
import type { DriverFaults } from './driver-faults.js';
import { Random } from './random.js';

/** An item says what it does. `flaky` throws the first time it runs, and `fatal` takes its whole executor down. */
export interface Item {
  id: number;
  ms: number;
  does: 'succeed' | 'throw' | 'flaky' | 'hang' | 'crash' | 'fatal';
  /** Large ones send a batch through the bucket. */
  padding: string;
}

/** The chance of each fault, for each event, request or step. */
export interface Faults {
  duplicate: number;
  delay: number;
  lose: number;
  kill: number;
  freeze: number;
  failBefore: number;
  failAfter: number;
  /** A request that was given up on arrives after all, later. */
  straggle: number;
  shortPage: number;
  skew: number;
}

/** What the cloud is like. */
export interface Conditions extends DriverFaults {
  faults: Faults;
  accountLimit: number;
  /** Whether the driver may read that limit. */
  isLimitKnown?: boolean;
  functionTimeoutMs: number;
  /** From when and for how long every request fails. */
  outage?: [number, number];
  /** From when and for how long other functions use all of the account's concurrency. */
  crowded?: [number, number];
}

export interface Scenario extends Conditions {
  items: Item[];
  options: MapOptions & { concurrency: number };
  /** How each driver but the last one ends, and when. */
  endings: { how: 'kill' | 'abort'; afterMs: number }[];
  /** The first driver's `maxCostUsd`. When it has ended, another goes on without one. */
  budgetUsd?: number;
  sourceMs: number;
  readerMs: number;
}

export const NO_FAULTS: Faults = {
  duplicate: 0,
  delay: 0,
  lose: 0,
  kill: 0,
  freeze: 0,
  failBefore: 0,
  failAfter: 0,
  straggle: 0,
  shortPage: 0,
  skew: 0,
};

const WORST: Faults = {
  duplicate: 0.4,
  delay: 0.3,
  lose: 0.2,
  kill: 0.03,
  freeze: 0.03,
  failBefore: 0.15,
  failAfter: 0.15,
  straggle: 0.05,
  shortPage: 0.6,
  skew: 1,
};

/** A scenario has only about `share` of the faults, as one that is always present would hide the others. */
export function randomFaults(random: Random, share: number): Faults {
  const faults = { ...NO_FAULTS };
  for (const name of Object.keys(WORST) as (keyof Faults)[])
    if (random.chance(share)) faults[name] = WORST[name] * random.next();
  return faults;
}

export function randomScenario(random: Random): Scenario {
  const sometimes = <T>(probability: number, value: T): T | undefined =>
    random.chance(probability) ? value : undefined;
  const share = random.pick([0, 0.3, 0.6, 1]);
  const faults = randomFaults(random, share);
  const timeoutMs = sometimes(0.4, 12_000);
  const kinds = (['throw', 'flaky', 'crash', 'fatal', 'hang'] as const).filter(() => random.chance(0.3));
  const pace = random.pick([0, 3, 60, 700]);
  const items = Array.from({ length: random.pick([0, 1, 5, 20, 20, 60, 150]) }, (_, id): Item => {
    const does = kinds.length > 0 && random.chance(0.08) ? random.pick(kinds) : 'succeed';
    const ms = random.chance(0.03) ? random.between(2000, 8000) : Math.floor(random.between(0, pace));
    return { id, ms, does, padding: random.chance(0.01) ? 'x'.repeat(200_000) : '' };
  });
  const checkpoint = sometimes(0.6, 'job');
  return {
    items,
    faults,
    options: {
      concurrency: random.pick([1, 2, 5, 20, 500]),
      batchSize: random.pick(['auto', 'auto', 1, 4, 30] as const),
      itemConcurrency: random.pick([1, 1, 4]),
      keepOrder: random.chance(0.5),
      window: sometimes(0.3, random.pick([1, 7, 40])),
      retries: random.pick([0, 2]),
      crashRetries: random.pick([0, 2]),
      rateLimit: sometimes(0.15, random.pick([3, 25])),
      speculate: random.chance(0.2),
      timeoutMs,
      checkpoint,
    },
    accountLimit: random.pick([1000, 1000, 10, 3]),
    functionTimeoutMs: random.pick([30_000, 60_000]),
    outage: sometimes(share / 4, [random.between(0, 5000), random.between(1000, 60_000)] as [number, number]),
    endings: Array.from({ length: random.pick([0, 0, 1, 3]) }, () => ({
      how: random.pick(['kill', 'kill', 'abort'] as const),
      afterMs: random.between(0, 2) ** 4 * 1000,
    })),
    sourceMs: random.pick([0, 0, 0, 40]),
    readerMs: random.pick([0, 0, 0, 40]),
  };
}

/** Gives some seeds a budget, from one that pays for no batch to one that pays for most jobs. */
export function withBudget(seed: number, scenario: Scenario): Scenario {
  const random = new Random(seed + 2 ** 30);
  return random.chance(0.15) ? { ...scenario, budgetUsd: 10 ** random.between(-4, -1.7), endings: [] } : scenario;
}
