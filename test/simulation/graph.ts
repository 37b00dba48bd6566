import type { Random } from './random.js';
import { type Conditions, randomFaults } from './scenario.js';

/** A task. Its value is its id plus the values of all that it is given or starts. */
export interface Node {
  id: number;
  ms: number;
  /** `flaky` throws on its first attempt, and `crash` ends its runner on its first. */
  does: 'succeed' | 'throw' | 'flaky' | 'crash';
  /** How it gives its value: as it is, with enough padding to need a blob, or as this many yields. */
  gives: 'small' | 'large' | number;
  /** Earlier tasks of the script, whose refs it gets as arguments, and inside an array. */
  needs: number[];
  awaits: number[];
  /** What it starts itself: as tasks that it awaits, as tasks whose refs it returns, or as a map. */
  children: Node[];
  nests: 'await' | 'return' | 'map';
}

export interface Graph extends Conditions {
  /** The script's tasks, each of which comes after all that it depends on. */
  nodes: Node[];
  concurrency: number;
  batchSize: number | 'auto';
  cancels: { id: number; afterMs: number }[];
}

export function randomGraph(random: Random): Graph {
  const share = random.pick([0, 0.3, 0.6, 1]);
  const faults = randomFaults(random, share);
  const count = random.pick([1, 4, 12, 30]);
  const [pace, nesting, trouble] = [random.pick([0, 3, 700]), random.pick([0, 0.15, 0.4]), random.pick([0, 0, 0.1])];
  const some = <T>(most: number, make: () => T): T[] => Array.from({ length: random.below(most + 1) }, make);
  let ids = count;
  const node = (id: number, depth: number, mayYield: boolean): Node => {
    const earlier = (most: number): number[] => (depth > 0 || id === 0 ? [] : some(most, () => random.below(id)));
    const nests = random.pick(['await', 'return', 'map'] as const);
    const children = depth < 3 && random.chance(nesting) ? some(3, () => node(ids++, depth + 1, nests !== 'map')) : [];
    return {
      id,
      ms: random.chance(0.03) ? random.between(2000, 8000) : Math.floor(random.between(0, pace)),
      does: random.chance(trouble) ? random.pick(['throw', 'flaky', 'crash'] as const) : 'succeed',
      gives: mayYield && random.chance(0.1) ? 1 + random.below(60) : random.chance(0.15) ? 'large' : 'small',
      needs: earlier(3),
      awaits: random.chance(nesting) ? earlier(2) : [],
      children,
      nests,
    };
  };
  return {
    nodes: Array.from({ length: count }, (_, id) => node(id, 0, true)),
    concurrency: random.pick([1, 2, 5, 100]),
    batchSize: random.pick(['auto', 'auto', 1, 8] as const),
    cancels: random.chance(0.25) ? some(3, () => ({ id: random.below(count), afterMs: random.between(0, 3000) })) : [],
    faults,
    accountLimit: random.pick([1000, 1000, 10, 4]),
    isLimitKnown: random.chance(0.7),
    functionTimeoutMs: 900_000,
    outage: random.chance(share / 4) ? [random.between(0, 5000), random.between(1000, 60_000)] : undefined,
  };
}

/** All the tasks that go into a task's value, with itself, once for each time that they are counted. */
export function sourcesOf({ nodes }: Graph): (node: Node) => Map<Node, number> {
  const known = new Map<Node, Map<Node, number>>();
  const sources = (node: Node): Map<Node, number> => {
    if (known.has(node)) return known.get(node) as Map<Node, number>;
    const all = new Map([[node, 1]]);
    for (const part of [...[...node.needs, ...node.awaits].map((id) => nodes[id] as Node), ...node.children])
      for (const [source, times] of sources(part)) all.set(source, times + (all.get(source) ?? 0));
    known.set(node, all);
    return all;
  };
  return sources;
}
