import { expect, test } from 'vitest';
import type { Write } from '../../src/protocol/rows.js';
import { upTo } from '../support/results.js';
import { type Item, NO_FAULTS } from './scenario.js';
import { type JobScenario, jobFailureOf, simulateJob } from './simulate-job.js';

test('every promise holds for 100 random jobs', async () => {
  for (const seed of upTo(100)) expect(await jobFailureOf(seed)).toBeUndefined();
});

test('workers that are frozen one after another do not fail a job whose item hangs', async () => {
  expect(await jobFailureOf(17_342)).toBeUndefined();
});

function plain(count: number, ms: number, rest: Partial<JobScenario> = {}): () => JobScenario {
  const items = upTo(count).map((id): Item => ({ id, ms, does: id === 1 ? 'flaky' : 'succeed', padding: '' }));
  const calm = {
    faults: NO_FAULTS,
    accountLimit: 1000,
    functionTimeoutMs: 20_000,
    endings: [],
    sourceMs: 0,
    readerMs: 0,
  };
  return () => ({ items, options: { concurrency: 2, retries: 1 }, isSource: false, ...calm, ...rest });
}

test.each(['kill', 'freeze'] as const)(
  'no item is lost or run twice after a %s of a coordinator at any one step',
  async (fault) => {
    const change = plain(4, 8000, {
      functionTimeoutMs: 30_000,
      isSource: true,
      sourceMs: 40,
      faults: { ...NO_FAULTS, duplicate: 0.5 },
    });
    let at = 0;
    for (let count = 1; at < count; at++) {
      count = 0;
      const faultNow = ({ kind }: { kind: string }) => (kind === 'job' && count++ === at ? fault : undefined);
      const { violations, starts, terms } = await simulateJob(1, { change, faultNow });
      expect([at, violations, [...starts.values()].flat().length, terms > 1]).toEqual([at, [], 5, true]);
    }
    expect(at).toBeGreaterThan(200);
  },
);

test("Lambda's retry revives a job whose coordinator and standby die together", async () => {
  let steps = 0;
  const faultNow = ({ kind }: { kind: string }) =>
    kind === 'job' && ++steps > 100 && steps <= 102 ? 'kill' : undefined;
  const outcome = await simulateJob(1, { change: plain(20, 3000, { functionTimeoutMs: 900_000 }), faultNow });
  expect([outcome.violations, outcome.endedAtMs > 60_000]).toEqual([[], true]);
});

test("a wait before a retry that is longer than a coordinator's life is kept", async () => {
  const { violations, starts } = await simulateJob(1, {
    change: plain(3, 10, { options: { concurrency: 2, retries: 1, retryDelayMs: 90_000 } }),
  });
  const [first = 0, second = 0] = starts.get(1) ?? [];
  expect([violations, second - first > 90_000, second - first < 95_000]).toEqual([[], true, true]);
});

test('a rate limit holds across hand-overs', async () => {
  const { violations, starts, terms } = await simulateJob(1, {
    change: plain(200, 0, { options: { concurrency: 5, retries: 1, rateLimit: 5 } }),
  });
  const times = [...starts.values()].flat().sort((a, b) => a - b);
  expect([violations, terms > 3, times.filter((at, nth) => at - (times[nth - 5] ?? -1000) < 1000)]).toEqual([
    [],
    true,
    [],
  ]);
});

test('a budget is mostly spent and not passed', async () => {
  const { violations, spentUsd, first } = await simulateJob(1, { change: plain(500, 2000, { budgetUsd: 0.02 }) });
  expect([violations, first?.state, spentUsd > 0.015]).toEqual([[], 'failed', true]);
  // What the job reports is what it has cost, and errs on the high side.
  expect((first?.costUsd as number) / spentUsd).toSatisfy((ratio: number) => ratio > 0.99 && ratio < 1.2);
});

test('a job whose batches never start fails, and comes to rest', async () => {
  const sabotage = (write: Write): Write =>
    write.row.state === 'running' && write.condition ? { ...write, condition: { absent: false, states: [] } } : write;
  const { violations, first } = await simulateJob(1, {
    change: plain(3, 10, { functionTimeoutMs: 120_000 }),
    sabotage,
  });
  expect([first?.error?.message, violations.length]).toEqual([expect.stringMatching(/No item has ended for 1 h/), 1]);
});

test('the simulation notices a journal that an old coordinator can write over', async () => {
  const sabotage = (write: Write): Write => (write.row.state === 'journal' ? { row: write.row } : write);
  const change = plain(30, 1500, { functionTimeoutMs: 900_000 });
  let violations: string[] = [];
  for (let at = 20; at < 300 && violations.length === 0; at++) {
    let count = 0;
    const faultNow = ({ kind }: { kind: string }) => (kind === 'job' && count++ === at ? 'freeze' : undefined);
    ({ violations } = await simulateJob(1, { change, sabotage, faultNow }));
  }
  expect(violations).not.toEqual([]);
});
