import { inspect } from 'node:util';
import { cancel } from '../../src/api/tasks.js';
import { BackendError, TaskCancelledError, TaskTimeoutError, WorkerCrashedError } from '../../src/common/errors.js';
import { createEngine } from '../../src/driver/engine.js';
import type { Activity } from '../../src/runtime/runtime.js';
import type { ObjectRef } from '../../src/tasks/session.js';
import { Cloud } from './cloud.js';
import { simulatedSession } from './driver.js';
import { randomDriverFaults } from './driver-faults.js';
import { type Graph, type Node, randomGraph, sourcesOf } from './graph.js';
import { RETRIES, runNode, submit, total } from './graph-work.js';
import { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import { Random } from './random.js';
import { Time } from './time.js';

const TIME_LIMIT_MS = 12 * 3_600_000;

export interface GraphOutcome {
  violations: string[];
  /** For each of the script's tasks, its value or its error. */
  results: unknown[];
  /** How often waiting parents were stopped to make room, and the most times that one task was started. */
  preemptions: number;
  mostRuns: number;
}

/** Runs the graph of tasks that a seed stands for, on a virtual clock, and says which promises were broken. */
export async function simulateGraph(seed: number, change = (graph: Graph): Graph => graph): Promise<GraphOutcome> {
  const random = new Random(seed);
  const graph = change({ ...randomGraph(random), ...randomDriverFaults(seed) });
  const [time, blobs, records] = [new Time(), new MemoryBlobs(), new MemoryRecords()];
  const violations: string[] = [];
  const check = (holds: boolean, promise: string): unknown => holds || violations.push(promise);
  const runs = new Map<number, number>();
  let isDisturbed = [graph.outage, graph.sleep, graph.credentials].some(Boolean);
  const cloud = new Cloud({
    ...{ time, random, blobs, records, scenario: graph },
    workload: {
      sent() {},
      disturbed: () => (isDisturbed = true),
      work(running, args) {
        runs.set((args[0] as Node).id, 1 + (runs.get((args[0] as Node).id) ?? 0));
        return runNode(running, args);
      },
    },
  });
  const driver = cloud.newProcess();
  let preemptions = 0;
  const warn = (message: string): void => {
    if (graph.accountLimit < 1000 && /will run again from the start/.test(message)) preemptions++;
    else check(message.startsWith('Still waiting'), message);
  };
  const engine = createEngine(cloud.backendFor(driver), { clock: driver, concurrency: graph.concurrency, warn });
  const activities: Activity[] = [];
  const session = simulatedSession(engine, (activity) => activities.push(activity), undefined, 'likely');

  const refs: ObjectRef[] = [];
  for (const node of graph.nodes) refs.push(submit(session, { ...RETRIES, batchSize: graph.batchSize }, node, refs));
  for (const { id, afterMs } of graph.cancels) driver.after(afterMs, () => void cancel(refs[id] as ObjectRef));
  let results: unknown[] | undefined;
  void Promise.all(refs.map((ref) => total(ref).catch((error: unknown) => error))).then(async (all) => {
    for (const activity of activities) activity.interrupt(new TaskCancelledError('The script has ended.'));
    await Promise.all(activities.map(({ settled }) => settled));
    results = all;
  });
  check((await time.run(TIME_LIMIT_MS)) && results !== undefined, 'the run did not end');
  const counted = { preemptions, mostRuns: Math.max(...runs.values()) };
  if (results === undefined) return { violations, results: [], ...counted };

  const sources = sourcesOf(graph);
  for (const [id, result] of results.entries()) {
    const all = [...sources(graph.nodes[id] as Node)];
    const expected = all.some(([{ does }]) => does === 'throw')
      ? undefined
      : all.reduce((sum, [node, times]) => sum + node.id * times, 0);
    const nodes = all.map(([node]) => node);
    if (result !== expected && !isJustified(result, nodes, graph, isDisturbed))
      check(false, `task ${id} gave ${inspect(result, { depth: 5 })}, and not ${expected}`);
  }
  const { counts } = engine.capacity;
  check(engine.slots.used + counts.running + counts.waiting + counts.paused === 0, 'a slot was never given back');
  check(driver.timers === 0, 'the driver left a timer');
  if (isDisturbed) return { violations, results, ...counted };
  const left = [...blobs.all.keys()].filter((key) => key.startsWith('scratch/'));
  check(left.length === 0 || graph.faults.straggle > 0, `scratch blobs were left: ${left}`);
  const isPlain = graph.nodes.every((node) => [...sources(node).keys()].every(({ does }) => does === 'succeed'));
  // Under a small limit, a parent whose child found no worker fails and is tried again.
  if (isPlain && results.every(Number.isFinite) && graph.cancels.length === 0 && graph.accountLimit >= 1000)
    for (const [id, count] of runs) check(count === 1, `task ${id} ran ${count} times`);
  return { violations, results, ...counted };
}

/** Whether an error has its root in something that happened to one of the tasks that the value comes from. */
function isJustified(error: unknown, nodes: readonly Node[], graph: Graph, isDisturbed: boolean): boolean {
  if (!(error instanceof Error)) return false;
  if (error.cause !== undefined && isJustified(error.cause, nodes, graph, isDisturbed)) return true;
  const isSlow = graph.accountLimit < 1000 || graph.faults.delay + graph.faults.lose > 0;
  if (error instanceof WorkerCrashedError) return isDisturbed;
  if (error instanceof TaskTimeoutError) return isDisturbed || isSlow;
  // Five events in a row that are lost or late look to a driver just as a full account does.
  if (error instanceof BackendError) return isSlow && /waiting/.test(error.message);
  if (error instanceof TaskCancelledError) return nodes.some(({ id }) => graph.cancels.some((one) => one.id === id));
  return nodes.some(({ id, does }) => does === 'throw' && error.message === `task ${id} threw`);
}

export async function graphFailureOf(seed: number): Promise<string | undefined> {
  const { violations } = await simulateGraph(seed);
  if (violations.length === 0) return undefined;
  return `Graph of seed ${seed} (npm run soak -- 1 ${seed}): ${violations.slice(0, 3).join('; ')}`;
}
