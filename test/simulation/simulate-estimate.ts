// Estimates a map on the simulated cloud, and then runs it there.
import { KeyLoads } from '../../src/estimate/key-loads.js';
import { runTrial, type Trial } from '../../src/estimate/trial.js';
import type { MapOptions } from '../../src/options/map-options.js';
import { simulatedSession, work } from './driver.js';
import { Random } from './random.js';
import { serviceCloud } from './simulate-limits.js';

const COUNT = 3000;

/** Each gives an item's time, from a random fraction and the fraction of the input that comes before the item. */
export const WORKLOADS = {
  even: (chance: number): number => 800 + 400 * chance,
  sorted: (chance: number, place: number): number => (20 + 3000 * place ** 2) * (0.9 + 0.2 * chance),
  // A Pareto distribution with no variance.
  'heavy-tailed': (chance: number): number => Math.min(400_000, 300 / (1 - chance) ** (1 / 1.5)),
};

export async function simulateEstimate(seed: number, workload: keyof typeof WORKLOADS, options: MapOptions) {
  const random = new Random(seed);
  const requests = Array.from({ length: COUNT }, (_, id) => ({
    id,
    host: '',
    weight: 1,
    ms: WORKLOADS[workload](random.next(), id / COUNT),
  }));
  const { inScript, map } = serviceCloud(seed);
  const { value: estimate } = await inScript((engine) => {
    const session = simulatedSession(engine);
    const start: Trial['start'] = (chosen, own, observer) =>
      session.mapOn(
        { ...session.parts.mapSpec(work, {}, own, []), observer },
        chosen.map(({ value }) => value),
        own,
      );
    const drawn = requests.map((value, index) => ({ value, index }));
    return runTrial({
      engine,
      items: COUNT,
      drawn,
      loads: new KeyLoads(options),
      sample: 100,
      callSize: 1,
      options,
      start,
    });
  });
  const { ms, usd } = await map(requests, options);
  return { estimate, truth: { elapsedMs: ms, costUsd: usd } };
}
