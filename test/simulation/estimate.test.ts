import { expect, test } from 'vitest';
import { upTo } from '../support/results.js';
import { simulateEstimate } from './simulate-estimate.js';

test.each(['even', 'sorted', 'heavy-tailed'] as const)(
  'on %s work, the true time and cost are in the range for 9 of 10 seeds',
  async (workload) => {
    const hits = { elapsedMs: 0, costUsd: 0 };
    for (const seed of upTo(10)) {
      const { estimate, truth } = await simulateEstimate(seed, workload, { concurrency: seed % 2 === 0 ? 10 : 100 });
      for (const figure of ['elapsedMs', 'costUsd'] as const) {
        const { low, expected, high } = estimate[figure];
        hits[figure] += Number(low <= truth[figure] && truth[figure] <= high);
        if (workload === 'even') expect(Math.max(1 - low / expected, high / expected - 1)).toBeLessThan(0.25);
      }
    }
    expect(Math.min(hits.elapsedMs, hits.costUsd)).toBeGreaterThanOrEqual(9);
  },
);

test('a limit decides the time of a run that would otherwise be quicker', async () => {
  const { estimate, truth } = await simulateEstimate(1, 'even', { itemConcurrency: 20, limits: [{ perSecond: 20 }] });
  expect(truth.elapsedMs).toBeGreaterThan(estimate.elapsedMs.low);
  expect(truth.elapsedMs).toBeLessThan(estimate.elapsedMs.high);
  expect(estimate.elapsedMs.high).toBeLessThan(1.25 * 150_000);
});
