// Starts and stops one run of a stream.

import { deferred, onAbort } from '../../common/async.js';
import { executorMemoryMb } from '../../driver/execution-plan.js';
import { openGeneration, purgeIfSuperseded } from '../../map/checkpoint/heads.js';
import type { HeldInput } from '../../map/input.js';
import { schedulingOf } from '../../options/map-options.js';
import type { RunOptions } from '../../options/stream-options.js';
import type { Code, Identity } from '../../protocol/archive.js';
import type { ReportScope } from '../../report/report-scope.js';
import type { Activity } from '../../runtime/runtime.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import type { TaskSpec } from '../../tasks/driver/scheduler.js';
import type { Step, StreamOutput } from '../graph.js';
import { nodesOf, type PlanNode, planStages, widthsFor } from '../plan.js';
import { shippableOf, signatureOf } from '../program.js';
import { StreamCheckpoint } from './checkpoint.js';
import { EpochCoordinator } from './epoch-coordinator.js';
import { StreamTasks } from './tasks.js';

/** The reason for stopping when the stream has finished, or its reader has left. */
const OVER = Symbol('over');

/** The reason for stopping when the process is about to end by a signal. The reader is then told nothing. */
const SILENCED = Symbol('silenced');

/** It lasts from the snapshot of the stream's functions until all its tasks have ended. */
export class StreamRun implements StreamOutput, Activity {
  readonly checkpoint: string | undefined;
  readonly settled: Promise<void>;
  readonly #session: DriverSession;
  readonly #options: RunOptions;
  readonly #nodes: PlanNode[];
  readonly #inputs = new Map<PlanNode, HeldInput>();
  readonly #spec: TaskSpec;
  readonly #stop = new AbortController();
  #scope: ReportScope | undefined;
  readonly #ended = deferred();
  #opening: Promise<{ coordinator: EpochCoordinator; afterRun(): Promise<void> }> | undefined;

  constructor(session: DriverSession, end: Step, options: RunOptions) {
    this.checkpoint = options.checkpoint;
    this.#session = session;
    this.#options = options;
    this.#nodes = nodesOf(end);
    for (const node of this.#nodes) if (node.step.items) this.#inputs.set(node, node.step.items());
    this.#spec = session.parts.mapSpec(
      shippableOf(this.#nodes),
      schedulingOf('task', { ...options, batchSize: 1, maxCostUsd: undefined }),
      options,
    );
    this.settled = this.#ended.promise;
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
      yield* (await this.#opening).coordinator.run();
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
    this.#scope?.hide();
    const closing = this.#opening?.then(({ coordinator, afterRun }) => coordinator.close().then(afterRun));
    // What could not be cleared up expires, or goes with the checkpoint.
    void Promise.allSettled([closing])
      .then(() => {
        // A run that never opened has read from its inputs all the same.
        for (const input of this.#inputs.values()) input.close().catch(() => {});
        return this.#scope?.finish();
      })
      .then(this.#ended.resolve);
  }

  async #open(): Promise<{ coordinator: EpochCoordinator; afterRun(): Promise<void> }> {
    const session = this.#session;
    const options = this.#options;
    const stop = this.#stop.signal;
    const { host } = session.parts;
    const { checkpoint: name, onCodeChange, concurrency, memoryMb } = options;
    const earlier = name === undefined ? undefined : host.settled(name);
    host.register(this);
    const scope = host.report.root.open('stream', 'The stream', options);
    this.#scope = scope;
    const engine = await host.engine();
    const fresh = {
      epochs: 0,
      shapes: this.#nodes.map(signatureOf),
      widths: widthsFor(concurrency ?? engine.slots.cap),
      positions: {},
      ended: [],
      states: new Map(),
    };
    // A plan that cannot work is refused before the checkpoint is touched.
    planStages(this.#nodes, fresh.widths);
    executorMemoryMb(engine.backend, memoryMb);
    const code: Code & Partial<Identity> = await engine.dispatcher.during(this.#spec.ship(engine));
    await earlier;
    stop.throwIfAborted();
    const generation = name === undefined ? undefined : await openGeneration(engine, name, code, onCodeChange);
    const checkpoint = generation === undefined ? undefined : new StreamCheckpoint(engine, name as string, generation);
    const snapshot = (await checkpoint?.claim(fresh.shapes)) ?? fresh;
    const tasks = new StreamTasks(session, engine, { ...this.#spec, parent: scope }, code);
    return {
      coordinator: new EpochCoordinator({
        engine,
        tasks,
        inputs: this.#inputs,
        scope,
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
