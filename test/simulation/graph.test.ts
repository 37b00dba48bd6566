import { expect, test } from 'vitest';
import { upTo } from '../support/results.js';
import type { Graph, Node } from './graph.js';
import { NO_FAULTS } from './scenario.js';
import { graphFailureOf, simulateGraph } from './simulate-graph.js';

test.each([1, 101])('every promise holds for the hundred graphs of tasks from %i', async (first) => {
  for (const seed of upTo(100)) expect(await graphFailureOf(first + seed)).toBeUndefined();
});

test('a ref that a generator has yielded keeps the tasks whose refs it leads to, when the generator dies', async () => {
  expect(await graphFailureOf(24_927)).toBeUndefined();
});

test.each([true, false])(
  'waiting parents that fill the account are an error (limit known: %s)',
  async (isLimitKnown) => {
    const chain = (id: number): Node => ({
      ...{ id, ms: 1, does: 'succeed', gives: 'small', needs: [], awaits: [], nests: 'await' },
      children: id < 6 ? [chain(id + 1)] : [],
    });
    const limited = {
      nodes: [chain(0)],
      // Each level tries twice, and an unknown limit takes minutes to find: the outermost task would time out first.
      accountLimit: isLimitKnown ? 4 : 1,
      isLimitKnown,
      faults: NO_FAULTS,
      outage: undefined,
      cancels: [],
    };
    const { violations, results } = await simulateGraph(1, (graph) => ({ ...graph, ...limited }));
    expect([violations, String(results[0])]).toEqual([[], expect.stringMatching(/BackendError.*waiting/)]);
  },
);

/** Twenty tasks, each at the top of a chain of `depth` more, where every task waits for the next. */
function chains(depth: number, accountLimit: number): (graph: Graph) => Graph {
  let nextId = 20;
  const chain = (id: number, below: number): Node => ({
    ...{ id, ms: 50, does: 'succeed', gives: 'small', needs: [], awaits: [], nests: 'await' },
    children: below > 0 ? [chain(nextId++, below - 1)] : [],
  });
  const nodes = upTo(20).map((id) => chain(id, depth));
  const calm = { faults: NO_FAULTS, outage: undefined, cancels: [], batchSize: 1 };
  return (graph) => ({ ...graph, ...calm, nodes, accountLimit, concurrency: accountLimit, isLimitKnown: true });
}

test.each([1, 2, 3, 5])('at a limit of 10, work nested %i deep finishes, and no task runs twice', async (depth) => {
  for (const seed of upTo(3)) {
    const { violations, results, preemptions, mostRuns } = await simulateGraph(seed, chains(depth, 10));
    expect([violations, results.filter(Number.isFinite).length, preemptions, mostRuns]).toEqual([[], 20, 0, 1]);
  }
});

test.each([
  [7, 10],
  [9, 10],
  [1, 2],
  [2, 3],
])('work nested %i deep finishes at a limit of %i, where it only just fits', async (depth, limit) => {
  const { violations, results } = await simulateGraph(1, chains(depth, limit));
  expect([violations, results.filter(Number.isFinite).length]).toEqual([[], 20]);
});
