import { TaskTimeoutError } from '../../protocol/errors.js';
import type { Value } from '../../tasks/driver/value-store.js';
import { isClass, isFeed, isRouter, type WorkKind } from '../graph.js';
import { type StageCost, type StageJob, slotOf } from '../jobs.js';
import { type Node, rankOf, type Stage } from '../plan.js';
import { type Piece, partition } from './partition.js';
import type { StreamTasks } from './tasks.js';

/** What has come of one epoch. */
export interface Worked {
  /** What the script is to read. */
  output: Piece[];
  /** The states that it has changed. */
  states: Map<string, Value>;
  /** Values that nothing needs after it. */
  spent: Value[];
  cost: StageCost;
}

/** Runs epochs through the stages. Each instance takes them one at a time and in order, so several can be under way. */
export class Epochs {
  readonly #stages: readonly Stage[];
  readonly #tasks: StreamTasks;
  /** Each slot's state after the last task that has finished, whatever its epoch. */
  readonly #states: Map<string, Value>;
  readonly #lastTasks = new Map<Stage, Promise<unknown>[]>();

  constructor(stages: readonly Stage[], tasks: StreamTasks, states: ReadonlyMap<string, Value>) {
    this.#stages = stages;
    this.#tasks = tasks;
    this.#states = new Map(states);
  }

  /** `fed` has the pieces of the sources. */
  async run(epoch: number, fed: ReadonlyMap<Stage, Piece[]>, isLast: boolean): Promise<Worked> {
    const worked: Worked = {
      output: [],
      states: new Map(),
      spent: [],
      cost: { workMs: 0, overheadMs: 0, timeShare: 0, bytes: 0 },
    };
    const outputs = new Map<Stage, Promise<Piece[]>>();
    for (const stage of this.#stages) {
      const { parallelism, inputs, nodes } = stage;
      const { step } = nodes[0] as Node;
      const dealing = Promise.all(
        inputs.map(async ({ stage: from, route }) =>
          partition((await outputs.get(from)) ?? [], route, parallelism, epoch),
        ),
      );
      const handOf = async (index: number): Promise<Piece[]> => (await dealing).flatMap((hands) => hands[index] ?? []);
      if (isFeed(step)) outputs.set(stage, Promise.resolve(fed.get(stage) ?? []));
      else if (step.kind === 'end') outputs.set(stage, handOf(0));
      else {
        const before = this.#lastTasks.get(stage) ?? [];
        const working = Array.from({ length: parallelism }, async (_, index) => {
          const [hand] = await Promise.all([handOf(index), before[index]]);
          return this.#work(stage, { index, rank: rankOf(index, parallelism, epoch), isLast }, hand, worked);
        });
        const rank = ({ by }: Piece): number => rankOf(by, parallelism, epoch);
        this.#lastTasks.set(stage, working);
        outputs.set(
          stage,
          Promise.all(working).then((all) => all.flat().sort((a, b) => rank(a) - rank(b))),
        );
      }
    }
    const all = await Promise.all(outputs.values());
    worked.output = all.at(-1) as Piece[];
    for (const piece of all.flat()) if (!piece.isShared) worked.spent.push(piece.value);
    return worked;
  }

  async #work(
    stage: Stage,
    place: Pick<StageJob, 'index' | 'rank' | 'isLast'>,
    hand: readonly Piece[],
    worked: Worked,
  ): Promise<Piece[]> {
    const { index, isLast } = place;
    const slots = stage.nodes
      .flatMap(({ id }) => [slotOf(id, index, 'own'), slotOf(id, index, 'keyed')])
      .filter((slot) => this.#states.has(slot));
    const hasEnding = stage.nodes.some(
      ({ step }) => isClass(step) || (slots.length > 0 && step.reduce?.isFinal !== false),
    );
    if (hand.length === 0 && !(isLast && hasEnding)) return [];
    const job: StageJob = {
      ...describe(stage),
      ...place,
      slots,
      slices: hand.map(({ from, to, base }) => ({ from, to, base })),
    };
    const inputs = [...slots.map((slot) => this.#states.get(slot) as Value), ...hand.map(({ value }) => value)];
    const result = await this.#tasks.runStage(nameOf(stage), job, inputs).catch(explain);
    for (const [slot, ref] of result.states) {
      const value = this.#tasks.valueOf(ref);
      this.#states.set(slot, value);
      worked.states.set(slot, value);
    }
    for (const part of ['workMs', 'overheadMs', 'timeShare', 'bytes'] as const)
      worked.cost[part] = Math.max(worked.cost[part], result[part]);
    return result.pieces.map(({ to, count, ref }) => ({
      value: this.#tasks.valueOf(ref),
      by: index,
      bound: to,
      from: 0,
      to: count,
      base: 0,
    }));
  }
}

export function needsSorting({ inputs }: Stage): boolean {
  return inputs.some(({ stage }) => stage.isScattered);
}

function describe(stage: Stage): Omit<StageJob, 'index' | 'rank' | 'isLast' | 'slots' | 'slices'> {
  const { nodes, parallelism, isScattered, outputs } = stage;
  const next = isRouter((nodes.at(-1) as Node).step) ? outputs[0] : undefined;
  const reducer = next?.nodes[0];
  // Only elements that are neighbours in their key's order may be combined, as the function need not be commutative.
  const isCombined = reducer?.step.reduce?.isFinal && reducer.step.reduce.isAssociative && !isScattered;
  return {
    kind: 'stage',
    steps: nodes.map(({ id, step: { kind, reduce } }) => ({ id, kind: kind as WorkKind, reduce })),
    ...{ parallelism, isScattered, isSorted: needsSorting(stage), ways: next?.parallelism ?? 1 },
    combiner: isCombined ? reducer.id : undefined,
  };
}

function nameOf({ nodes }: Stage): string {
  const kinds = nodes.map(({ step: { kind } }) => (kind === 'read' ? 'textFile' : kind === 'pass' ? 'from' : kind));
  return `The stream's ${kinds.join(' → ')}`;
}

function explain(error: unknown): never {
  if (error instanceof TaskTimeoutError) error.message += ' For a stream, pass a smaller `epochSize` or `chunkBytes`.';
  throw error;
}
