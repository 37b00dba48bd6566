// Drives a stream: takes input from the sources, starts epochs, and commits them in order.

import { Notifier } from '../../common/async.js';
import { sleep } from '../../common/clock.js';
import { BackendError, CheckpointError, quote } from '../../common/errors.js';
import type { Engine } from '../../driver/engine.js';
import type { RunOptions } from '../../options/stream-options.js';
import type { ReportScope } from '../../report/report-scope.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import { isSourceStep, type SourceKind } from '../graph.js';
import { openSlices, valuesOf } from '../pieces.js';
import type { PlanNode, Stage } from '../plan.js';
import type { StreamCheckpoint, StreamSnapshot } from './checkpoint.js';
import { ClassSource } from './class-source.js';
import type { EpochSource, EpochSourceParts, SourceOutput } from './epoch-source.js';
import { type EpochResult, Epochs, needsSorting } from './epochs.js';
import { FileSource } from './file-source.js';
import { IterableSource } from './iterable-source.js';
import { PartFolder } from './part-folder.js';
import { StreamProgress } from './progress.js';
import { growthFor } from './sizing.js';
import type { StreamTasks } from './tasks.js';

/**
 * Limits the epochs that have begun and are not yet read or committed, which gives the sources backpressure. The limit
 * is lower while epochs grow, because each new size is based on a finished epoch.
 */
const WINDOW = { steady: 4, growing: 2 };

const SOURCE_TYPES: Record<SourceKind, new (parts: EpochSourceParts) => EpochSource> = {
  items: IterableSource,
  source: ClassSource,
  text: FileSource,
};

export interface CoordinatorParts {
  engine: Engine;
  tasks: StreamTasks;
  inputs: EpochSourceParts['inputs'];
  scope: ReportScope;
  stages: readonly Stage[];
  options: RunOptions;
  /** The point at which the stream starts. The coordinator moves it forward as each epoch finishes. */
  snapshot: StreamSnapshot;
  checkpoint: StreamCheckpoint | undefined;
  stop: AbortSignal;
}

interface Epoch {
  taken: Map<Stage, SourceOutput>;
  /** Whether every source can be resumed from the end of this epoch, so that it can be committed. */
  isWhole: boolean;
  isLast: boolean;
  outcome?: { epochResult: EpochResult } | { error: unknown };
}

export class EpochCoordinator {
  readonly #parts: CoordinatorParts;
  readonly #epochs: Epochs;
  /** The sources that have not ended. */
  readonly #sources = new Map<Stage, EpochSource>();
  readonly #open: Epoch[] = [];
  readonly #startedAt: number;
  readonly #changed = new Notifier();
  #window = WINDOW.growing;
  #beginning: Promise<void> | undefined;

  constructor(parts: CoordinatorParts) {
    this.#parts = parts;
    this.#epochs = new Epochs(parts.stages, parts.tasks, parts.snapshot.states);
    this.#startedAt = parts.engine.clock.now();
    parts.stop.addEventListener('abort', () => this.#changed.notify());
  }

  /** The only element of a stream that ends in `writeRows` says what it has written. */
  async *run(): AsyncGenerator<unknown[]> {
    const { stages, checkpoint, snapshot, stop } = this.#parts;
    const end = stages.at(-1)?.nodes.at(-1) as PlanNode;
    const folder = end.step.write && new PartFolder(this.#parts, end);
    stop.throwIfAborted();
    await this.#checkEnded();
    await folder?.open();
    yield* this.#runEpochs(folder);
    if (folder === undefined) return;
    const written = await folder.finish();
    await checkpoint?.commit(snapshot);
    await folder.release();
    yield [written];
  }

  async *#runEpochs(folder: PartFolder | undefined): AsyncGenerator<unknown[]> {
    const { stages, tasks, checkpoint, snapshot } = this.#parts;
    this.#openSources();
    if (this.#sources.size === 0) return;
    const progress = new StreamProgress(this.#parts, [...this.#sources.keys()], snapshot);
    this.#beginning = this.#beginAll().catch((error: unknown) => {
      this.#open.push({ taken: new Map(), isWhole: false, isLast: true, outcome: { error } });
      this.#changed.notify();
    });
    for (let isLast = false; !isLast; ) {
      await this.#until(() => this.#open[0]?.outcome !== undefined);
      const [epoch, next] = this.#open as [Required<Epoch>, ...Epoch[]];
      if ('error' in epoch.outcome) throw epoch.outcome.error;
      const { epochResult } = epoch.outcome;
      const pieces = await Promise.all(epochResult.output.map(({ value }) => tasks.read(value)));
      for (const elements of openSlices(pieces, epochResult.output, needsSorting(stages.at(-1) as Stage)))
        yield valuesOf(elements);
      for (const { tellBadRows, part } of epochResult.reports) {
        await tellBadRows();
        if (part !== undefined) folder?.add(part);
      }
      progress.add(epoch.taken);
      const replaced = this.#advance(epoch, epochResult);
      // If the next epoch is ready to be committed too, one commit serves both.
      const isOvertaken = next?.isWhole && next.outcome !== undefined && !('error' in next.outcome);
      if (epoch.isWhole && !isOvertaken) {
        await folder?.claim();
        await checkpoint?.commit(snapshot);
        await folder?.publish();
      }
      tasks.free([...epochResult.spent, ...replaced]);
      isLast = epoch.isLast;
      this.#open.shift();
      this.#changed.notify();
    }
  }

  /** Call this only after `stop` has aborted. */
  async close(): Promise<void> {
    const closing = [...this.#sources.values()].map((source) => source.close());
    await Promise.all([...closing, this.#parts.tasks.close(), this.#beginning]);
  }

  #openSources(): void {
    const { engine, stages, snapshot } = this.#parts;
    const sourceStages = stages.filter(
      ({ nodes: [node] }) => isSourceStep((node as PlanNode).step) && !snapshot.ended.includes((node as PlanNode).id),
    );
    const held = sourceStages.reduce(
      (sum, { nodes, parallelism }) => sum + (nodes[0]?.step.kind === 'source' ? parallelism : 0),
      0,
    );
    const { count = Number.POSITIVE_INFINITY, remedy } = engine.backend.workerLimit ?? {};
    if (held >= count)
      throw new BackendError(
        `The stream's sources would hold ${held} workers, and only ${count} can exist at once. Lower their parallelism, or ${remedy}.`,
      );
    for (const stage of sourceStages) this.#openSource(stage);
  }

  #openSource(stage: Stage): EpochSource {
    const { stages, snapshot } = this.#parts;
    const node = stage.nodes[0] as PlanNode;
    const width = Math.max(...stages.map(({ parallelism }) => parallelism));
    const own = {
      node,
      stage,
      width,
      position: snapshot.positions[node.id],
      states: snapshot.states,
      onChange: () => this.#changed.notify(),
    };
    const source = new SOURCE_TYPES[node.step.kind as SourceKind]({ ...this.#parts, ...own });
    this.#sources.set(stage, source);
    return source;
  }

  /**
   * Refuses a source that an earlier run read to its end and that now has more elements, because they would never be
   * processed.
   */
  async #checkEnded(): Promise<void> {
    const { stages, snapshot, options } = this.#parts;
    for (const stage of stages.filter(({ nodes }) => snapshot.ended.includes((nodes[0] as PlanNode).id))) {
      const source = this.#openSource(stage);
      await this.#until(() => source.has !== 'none');
      if ((await source.take()).amount > 0) {
        throw new CheckpointError(
          `The checkpoint ${quote(options.checkpoint as string)} has read a source to its end, and that now has more. Use ` +
            'another name, or deleteCheckpoint() to start afresh.',
        );
      }
      this.#sources.delete(stage);
    }
  }

  async #beginAll(): Promise<void> {
    const { engine, snapshot } = this.#parts;
    const { clock, backend } = engine;
    for (let number = snapshot.epochs; this.#sources.size > 0; number++) {
      const has = (what: EpochSource['has']): boolean =>
        [...this.#sources.values()].some((source) => source.has === what);
      await this.#until(() => this.#open.length < this.#window && (has('some') || has('enough')));
      if (!has('enough')) await sleep(clock, backend.tuning.overheadMs);
      const sources = [...this.#sources];
      const unfinished = sources.filter(([, source]) => source.isMidPiece);
      const taken = new Map<Stage, SourceOutput>();
      for (const [stage, source] of unfinished.length > 0 ? unfinished : sources) {
        taken.set(stage, await source.take());
        if (taken.get(stage)?.isEnd) this.#sources.delete(stage);
      }
      this.#begin(number, {
        taken,
        isWhole: sources.every(([, source]) => !source.isMidPiece),
        isLast: this.#sources.size === 0,
      });
    }
  }

  #begin(number: number, epoch: Epoch): void {
    const { clock, backend } = this.#parts.engine;
    const sourcePieces = new Map([...epoch.taken].map(([stage, { pieces }]) => [stage, pieces]));
    const learn = (epochResult: EpochResult): Epoch['outcome'] => {
      const growth = growthFor(epochResult.cost, backend.tuning, clock.now() - this.#startedAt);
      const grown = [...epoch.taken].map(([stage, { amount }]) =>
        this.#sources.get(stage)?.quota.learn(amount, growth),
      );
      this.#window = grown.includes(true) ? WINDOW.growing : WINDOW.steady;
      return { epochResult };
    };
    this.#open.push(epoch);
    void this.#epochs
      .run(number, sourcePieces, epoch.isLast)
      .then(learn, (error: unknown) => ({ error }))
      .then((outcome) => {
        epoch.outcome = outcome;
        this.#changed.notify();
      });
  }

  /** Moves the snapshot past an epoch, and returns the states that are no longer in it. */
  #advance({ taken }: Epoch, epochResult: EpochResult): EncodedValue[] {
    const { snapshot } = this.#parts;
    const changes = [...epochResult.states];
    for (const [{ nodes }, { position, isEnd, states = [] }] of taken) {
      const { id } = nodes[0] as PlanNode;
      snapshot.positions[id] = position;
      if (isEnd) snapshot.ended.push(id);
      changes.push(...states);
    }
    snapshot.epochs++;
    return changes.flatMap(([slot, value]) => {
      const before = snapshot.states.get(slot);
      snapshot.states.set(slot, value);
      return before === undefined || before === value ? [] : before;
    });
  }

  async #until(isMet: () => boolean): Promise<void> {
    const { stop } = this.#parts;
    while (!stop.aborted && !isMet()) await this.#changed.wait();
    stop.throwIfAborted();
  }
}
