import type { ActorOptions } from '../../src/options/actor-options.js';
import type { Random } from './random.js';
import { type Conditions, randomFaults } from './scenario.js';

/** One call, which adds its id to the actor's log. `crash` and `fatal` end the runner and the executor, each time. */
export interface Step {
  id: string;
  /** How long its caller waits before sending it. */
  gapMs: number;
  ms: number;
  does: 'append' | 'throw' | 'crash' | 'fatal' | 'nest' | 'stream';
  padding: string;
  cancelAfterMs?: number;
}

/** A script, or a task that the first script starts. A script that is killed leaves its calls behind. */
export interface CallerPlan {
  kind: 'script' | 'task';
  steps: Step[];
  killAfterMs?: number;
}

export interface ActorPlan extends Conditions {
  options: ActorOptions;
  callers: CallerPlan[];
  /** Makes the state too large for the lease row. */
  ballast: string;
}

export function randomActorPlan(random: Random): ActorPlan {
  const share = random.pick([0, 0.3, 0.6, 1]);
  const name = random.chance(0.5) ? 'log' : undefined;
  const kinds = (['throw', 'crash', 'fatal', 'nest', 'stream'] as const).filter(() => random.chance(0.3));
  const [pace, gaps, cancels] = [random.pick([0, 20, 1500]), random.pick([0, 30, 3000]), random.pick([0, 0, 0.1])];
  const caller = (nth: number): CallerPlan => {
    const kind = nth === 0 || (name !== undefined && random.chance(0.6)) ? 'script' : 'task';
    const steps = Array.from(
      { length: random.pick([1, 4, 15]) },
      (_, at): Step => ({
        id: `${nth}:${at}`,
        gapMs: random.chance(0.5) ? 0 : random.between(0, gaps),
        ms: Math.floor(random.between(0, pace)),
        does: kinds.length > 0 && random.chance(0.15) ? random.pick(kinds) : 'append',
        padding: random.chance(0.05) ? 'x'.repeat(20_000) : '',
        cancelAfterMs: random.chance(cancels) ? random.between(0, 2000) : undefined,
      }),
    );
    // Each costs a minute or more, and a task that ran into its timeout for them would send them all again.
    for (const step of steps) if (kind === 'task' && step.does === 'fatal') step.does = 'crash';
    const isKilled = nth > 0 && kind === 'script' && random.chance(0.2);
    return { kind, steps, killAfterMs: isKilled ? random.between(0, 4000) : undefined };
  };
  return {
    options: {
      name,
      idleTimeoutMs: random.pick([0, 300, 2000]),
      maxRestarts: Number.POSITIVE_INFINITY,
      maxTaskRetries: random.pick([0, 1]),
      maxConcurrency: random.pick([1, 1, 1, 3]),
    },
    callers: Array.from({ length: random.pick([1, 2, 4]) }, (_, nth) => caller(nth)),
    ballast: random.chance(0.3) ? 'x'.repeat(5000) : '',
    faults: randomFaults(random, share),
    accountLimit: 1000,
    functionTimeoutMs: random.pick([20_000, 900_000]),
    outage: random.chance(share / 4) ? [random.between(0, 5000), random.between(1000, 60_000)] : undefined,
  };
}
