// What the tasks of a graph do, through the real sessions of the driver and the workers.

import { gatherResults } from '../../src/map/reading.js';
import type { SchedulingOptions } from '../../src/options/map-options.js';
import type { ObjectRef, Session } from '../../src/tasks/session.js';
import { work } from './driver.js';
import type { Node } from './graph.js';
import { never, type Running } from './runners.js';

/** Part of a value, with the refs of the rest. A generator gives a list of them. */
interface Part {
  sum: number;
  rest?: ObjectRef[];
  padding?: string;
}

export const RETRIES = { retries: 1, crashRetries: 2 } satisfies SchedulingOptions;

export function submit(
  session: Session,
  scheduling: SchedulingOptions,
  node: Node,
  refs: readonly ObjectRef[] = [],
): ObjectRef {
  const args = [node, node.awaits.map((id) => refs[id]), ...node.needs.map((id) => refs[id])];
  return session.submit(work, scheduling, args).ref;
}

/** The number that a task's result stands for. */
export async function total(result: unknown): Promise<number> {
  const parts = [await result].flat() as Part[];
  const rest = await Promise.all(parts.flatMap(({ rest = [] }) => rest.map(total)));
  return [...parts.map(({ sum }) => sum), ...rest].reduce((a, b) => a + b, 0);
}

export async function runNode(running: Running, [given, awaited = [], ...needed]: unknown[]): Promise<unknown> {
  const { session, executor, sleep, crash } = running;
  const node = given as Node;
  const { id, does, gives, children, nests } = node;
  const { attempt } = session.context();
  const refs = nests === 'map' ? [] : children.map((child) => submit(session, RETRIES, child));
  await sleep(node.ms);
  if (does === 'throw' || (does === 'flaky' && attempt === 1)) throw new Error(`task ${id} threw`);
  if (does === 'crash' && attempt === 1) return crash() ?? never();
  const isMapped = nests === 'map' && children.length > 0;
  const mapped = isMapped ? await gatherResults(session.map(work, RETRIES, children, {}), executor) : [];
  const parts = [...needed, ...(awaited as unknown[]), ...mapped, ...(nests === 'await' ? refs : [])];
  const sum = (await Promise.all(parts.map(total))).reduce((a, b) => a + b, id);
  const part: Part = {
    sum,
    rest: nests === 'return' ? refs : [],
    padding: gives === 'large' ? 'x'.repeat(20_000) : '',
  };
  return typeof gives === 'number' ? yieldParts(part, gives) : part;
}

/** The parts before the last add up to nothing, but only if each comes exactly once. */
function* yieldParts(last: Part, count: number): Generator<Part> {
  for (let nth = 1; nth < count; nth++) yield { sum: nth };
  yield { ...last, sum: last.sum - (count * (count - 1)) / 2 };
}
