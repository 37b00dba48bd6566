import { openGeneration, purgeIfSuperseded } from '../../map/checkpoint/heads.js';
import type { HeldInput } from '../../map/input.js';
import { executorMemoryMb } from '../../map/plan.js';
import type { Code, Identity } from '../../protocol/archive.js';
import type { ReportScope } from '../../report/report-scope.js';
import { onAbort } from '../../runtime/abort.js';
import type { Activity } from '../../runtime/runtime.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import type { TaskSpec } from '../../tasks/driver/scheduler.js';
import { schedulingOf } from '../../tasks/scheduling-options.js';
import type { Running } from '../ends.js';
import type { Step } from '../graph.js';
import type { RunOptions } from '../options.js';
import { type Node, nodesOf, planStages, widthsFor } from '../plan.js';
import { shapeOf, shippableOf } from '../program.js';
import { StreamCheckpoint } from './checkpoint.js';
import { EpochCoordinator } from './epoch-coordinator.js';
import { StreamTasks } from './tasks.js';

/** Why a run stops with no error: its reader has left or it has finished, and the process is about to end by a signal. */
const [OVER, SILENCED] = [Symbol('over'), Symbol('silenced')];

/** One run of a stream, from the copy of its functions until all that it started has ended. */
export class StreamRun implements Running, Activity {
  readonly checkpoint: string | undefined;
  readonly settled: Promise<void>;
  readonly #session: DriverSession;
  readonly #options: RunOptions;
  readonly #nodes: Node[];
  readonly #inputs = new Map<Node, HeldInput>();
  readonly #route: TaskSpec;
  readonly #stop = new AbortController();
  #reportScope: ReportScope | undefined;
  #settle!: () => void;
  #opening: Promise<{ flow: EpochCoordinator; afterRun(): Promise<void> }> | undefined;

  constructor(session: DriverSession, end: Step, options: RunOptions) {
    this.checkpoint = options.checkpoint;
    this.#session = session;
    this.#options = options;
    this.#nodes = nodesOf(end);
    for (const node of this.#nodes) if (node.step.items) this.#inputs.set(node, node.step.items());
    this.#route = session.parts.mapSpec(
      shippableOf(this.#nodes),
      schedulingOf('task', { ...options, batchSize: 1, maxCostUsd: undefined }, {}),
      options,
    );
    this.settled = new Promise((resolve) => {
      this.#settle = () => resolve();
    });
  }

  get isOver(): boolean {
    return this.#stop.signal.aborted;
  }

  async *batches(): AsyncGenerator<unknown[]> {
    const { signal } = this.#options;
    const stop = this.#stop.signal;
    signal?.throwIfAborted();
    const stopListening = signal && onAbort(signal, () => this.#end(signal.reason));
    try {
      for (const input of this.#inputs.values()) input.begin();
      this.#opening = this.#open();
      yield* (await this.#opening).flow.run();
    } catch (error) {
      // Stopping cancels tasks, whose errors say less than its reason.
      const reason = stop.aborted ? stop.reason : error;
      if (reason === SILENCED) await new Promise(() => {});
      if (reason !== OVER) throw reason;
    } finally {
      stopListening?.();
      this.leave();
      await this.settled;
    }
  }

  leave(): void {
    this.#end(OVER);
  }

  interrupt(reason?: Error): void {
    this.#end(reason ?? SILENCED);
  }

  #end(reason: unknown): void {
    if (this.isOver) return;
    this.#stop.abort(reason);
    this.#reportScope?.hide();
    const closing = this.#opening?.then(({ flow, afterRun }) => flow.close().then(afterRun));
    // What could not be cleared up expires, or goes with the checkpoint.
    void Promise.allSettled([closing])
      .then(() => {
        // A run that never opened has read from its inputs all the same.
        for (const input of this.#inputs.values()) input.close().catch(() => {});
        return this.#reportScope?.finish();
      })
      .then(this.#settle);
  }

  async #open(): Promise<{ flow: EpochCoordinator; afterRun(): Promise<void> }> {
    const [session, options, stop] = [this.#session, this.#options, this.#stop.signal];
    const { host } = session.parts;
    const { checkpoint: name, onCodeChange, concurrency, memoryMb } = options;
    const earlier = name === undefined ? undefined : host.settled(name);
    host.register(this);
    const reportScope = host.report.root.open('stream', 'The stream', options);
    this.#reportScope = reportScope;
    const engine = await host.engine();
    const fresh = {
      epochs: 0,
      shapes: this.#nodes.map(shapeOf),
      widths: widthsFor(concurrency ?? engine.slots.cap),
      positions: {},
      ended: [],
      states: new Map(),
    };
    // A plan that cannot work is refused before the checkpoint is touched.
    planStages(this.#nodes, fresh.widths);
    executorMemoryMb(engine.backend, memoryMb);
    const code: Code & Partial<Identity> = await engine.dispatcher.during(this.#route.ship(engine));
    await earlier;
    stop.throwIfAborted();
    const generation = name === undefined ? undefined : await openGeneration(engine, name, code, onCodeChange);
    const checkpoint = generation === undefined ? undefined : new StreamCheckpoint(engine, name as string, generation);
    const snapshot = (await checkpoint?.claim(fresh.shapes)) ?? fresh;
    const tasks = new StreamTasks(session, engine, { ...this.#route, parent: reportScope }, code);
    return {
      flow: new EpochCoordinator({
        engine,
        tasks,
        inputs: this.#inputs,
        reportScope,
        stages: planStages(this.#nodes, snapshot.widths),
        options,
        snapshot,
        checkpoint,
        stop,
      }),
      async afterRun() {
        if (generation !== undefined) await purgeIfSuperseded(engine, name as string, generation);
        await engine.sweeper.flush();
      },
    };
  }
}
