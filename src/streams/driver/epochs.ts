// Runs one epoch through the stages of a stream, as one task for each instance.

import { TaskTimeoutError } from '../../common/errors.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import { isClassStep, isRouter, isSourceStep, type Step, type WorkKind } from '../graph.js';
import { type StageCost, type StageTask, slotOf } from '../messages.js';
import { type PlanNode, rankOf, type Stage } from '../plan.js';
import type { WrittenPart } from './part-folder.js';
import { type Piece, partition } from './partition.js';
import type { StreamTasks } from './tasks.js';

/** The outcome of one epoch. */
export interface EpochResult {
  /** What the script is to read. */
  output: Piece[];
  /** The states that the epoch has changed. */
  states: Map<string, EncodedValue>;
  /** The values that can be freed once the epoch is committed. */
  spent: EncodedValue[];
  cost: StageCost;
  /** In the stream's order, the rows that were skipped and the files that were written. */
  reports: StageReport[];
}

interface StageReport {
  stage: Stage;
  rank: number;
  /** Tells the script of the rows that were skipped. */
  tellBadRows(): Promise<void>;
  part: WrittenPart | undefined;
}

/** Runs epochs through the stages. Each instance takes them one at a time and in order, so several can be under way. */
export class Epochs {
  readonly #stages: readonly Stage[];
  readonly #tasks: StreamTasks;
  /** Each slot's state after the last task that has finished, whatever its epoch. */
  readonly #states: Map<string, EncodedValue>;
  readonly #lastTasks = new Map<Stage, Promise<unknown>[]>();

  constructor(stages: readonly Stage[], tasks: StreamTasks, states: ReadonlyMap<string, EncodedValue>) {
    this.#stages = stages;
    this.#tasks = tasks;
    this.#states = new Map(states);
  }

  /** `sourcePieces` has what each source gives to this epoch. */
  async run(epoch: number, sourcePieces: ReadonlyMap<Stage, Piece[]>, isLast: boolean): Promise<EpochResult> {
    const epochResult: EpochResult = {
      output: [],
      states: new Map(),
      spent: [],
      reports: [],
      cost: { workMs: 0, overheadMs: 0, timeShare: 0, bytes: 0 },
    };
    const outputs = new Map<Stage, Promise<Piece[]>>();
    for (const stage of this.#stages) {
      const { parallelism, inputs, nodes } = stage;
      const { step } = nodes[0] as PlanNode;
      const partitioning = Promise.all(
        inputs.map(async ({ stage: from, route }) =>
          partition((await outputs.get(from)) ?? [], route, parallelism, epoch),
        ),
      );
      const piecesFor = async (index: number): Promise<Piece[]> =>
        (await partitioning).flatMap((partitions) => partitions[index] ?? []);
      if (isSourceStep(step)) outputs.set(stage, Promise.resolve(sourcePieces.get(stage) ?? []));
      else if (step.kind === 'end') outputs.set(stage, piecesFor(0));
      else {
        const before = this.#lastTasks.get(stage) ?? [];
        const working = Array.from({ length: parallelism }, async (_, index) => {
          const [assigned] = await Promise.all([piecesFor(index), before[index]]);
          return this.#work(stage, { index, rank: rankOf(index, parallelism, epoch), isLast }, assigned, epochResult);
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
    epochResult.output = all.at(-1) as Piece[];
    for (const piece of all.flat()) if (!piece.isShared) epochResult.spent.push(piece.value);
    epochResult.reports.sort(
      (a, b) => this.#stages.indexOf(a.stage) - this.#stages.indexOf(b.stage) || a.rank - b.rank,
    );
    return epochResult;
  }

  async #work(
    stage: Stage,
    place: Pick<StageTask, 'index' | 'rank' | 'isLast'>,
    assigned: readonly Piece[],
    epochResult: EpochResult,
  ): Promise<Piece[]> {
    const { index, isLast } = place;
    const slots = stage.nodes
      .flatMap(({ id }) => [slotOf(id, index, 'own'), slotOf(id, index, 'keyed')])
      .filter((slot) => this.#states.has(slot));
    const hasEnding = stage.nodes.some(
      ({ step }) => isClassStep(step) || (slots.length > 0 && step.reduce?.isFinal !== false),
    );
    if (assigned.length === 0 && !(isLast && hasEnding)) return [];
    const task: StageTask = {
      ...describe(stage),
      ...place,
      slots,
      slices: assigned.map(({ from, to, base }) => ({ from, to, base })),
    };
    const inputs = [
      ...slots.map((slot) => this.#states.get(slot) as EncodedValue),
      ...assigned.map(({ value }) => value),
    ];
    const result = await this.#tasks.runStage(nameOf(stage), task, inputs).catch(explain);
    for (const [slot, ref] of result.states) {
      const value = this.#tasks.valueOf(ref);
      this.#states.set(slot, value);
      epochResult.states.set(slot, value);
    }
    for (const part of ['workMs', 'overheadMs', 'timeShare', 'bytes'] as const)
      epochResult.cost[part] = Math.max(epochResult.cost[part], result[part]);
    const { badRows, part } = result;
    epochResult.reports.push({
      stage,
      rank: place.rank,
      async tellBadRows() {
        for (const row of badRows) await rowsReadBy(stage.nodes[0] as PlanNode)?.onBadRow?.(row);
      },
      part: part && { rows: part.rows, schema: part.schema, value: this.#tasks.valueOf(part.ref) },
    });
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

function describe(stage: Stage): Omit<StageTask, 'index' | 'rank' | 'isLast' | 'slots' | 'slices'> {
  const { nodes, parallelism, isScattered, outputs } = stage;
  const next = isRouter((nodes.at(-1) as PlanNode).step) ? outputs[0] : undefined;
  const reducer = next?.nodes[0];
  // Only elements that are neighbours in their key's order may be combined, as the function need not be commutative.
  const isCombined = reducer?.step.reduce?.isFinal && reducer.step.reduce.isAssociative && !isScattered;
  return {
    kind: 'stage',
    steps: nodes.map((node) => {
      const { kind, reduce, write } = node.step;
      const skipsBadRows = rowsReadBy(node)?.onBadRow !== undefined;
      return { id: node.id, kind: kind as WorkKind, reduce, write: write?.settings, skipsBadRows };
    }),
    parallelism,
    isScattered,
    isSorted: needsSorting(stage),
    ways: next?.parallelism ?? 1,
    combiner: isCombined ? reducer.id : undefined,
  };
}

function rowsReadBy({ inputs }: PlanNode): Step['rows'] {
  return inputs[0]?.node.step.rows;
}

function nameOf({ nodes }: Stage): string {
  const methods: Partial<Record<Step['kind'], string>> = {
    read: rowsReadBy(nodes[0] as PlanNode) ? 'rows' : 'textFile',
    write: 'writeRows',
    pass: 'from',
  };
  const kinds = nodes.map(({ step: { kind } }) => methods[kind] ?? kind);
  return `The stream's ${kinds.join(' → ')}`;
}

function explain(error: unknown): never {
  if (error instanceof TaskTimeoutError) error.message += ' For a stream, pass a smaller `epochSize` or `chunkBytes`.';
  throw error;
}
