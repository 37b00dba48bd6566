// Compares the forecasts of `estimate` with simulated runs.
import { simulateEstimate } from '../test/simulation/simulate-estimate.js';
import { markdownTable } from './table.js';

/** The tests use the seeds below this one. */
const FIRST_SEED = 1000;
const SEEDS = 20;

export async function forecastTable(): Promise<string> {
  const lines: string[][] = [];
  for (const workload of ['even', 'sorted', 'heavy-tailed'] as const) {
    const runs = [];
    for (let seed = FIRST_SEED; seed < FIRST_SEED + SEEDS; seed++)
      runs.push(await simulateEstimate(seed, workload, { concurrency: seed % 2 === 0 ? 10 : 100 }));
    const line: string[] = [workload];
    for (const figure of ['elapsedMs', 'costUsd'] as const) {
      const pairs = runs.map(({ estimate, truth }) => ({ ...estimate[figure], truth: truth[figure] }));
      const median = (side: 'low' | 'high'): string =>
        (pairs.map((one) => one[side] / one.expected).sort((a, b) => a - b)[SEEDS / 2] as number).toFixed(2);
      const hits = pairs.filter(({ low, high, truth }) => low <= truth && truth <= high).length;
      line.push(`${hits} of ${SEEDS}`, `${median('low')}× to ${median('high')}×`);
    }
    lines.push(line);
  }
  return markdownTable(['Work', 'Time is inside', 'Its median range', 'Cost is inside', 'Its median range'], lines);
}
