// Holds each task until its refs are ready, and then puts it in a task queue, from which the engine runs it as any
// item.

import { type Deferred, deferred } from '../../common/async.js';
import type { Clock } from '../../common/clock.js';
import { getOrInsert, WeakTable } from '../../common/collections.js';
import { TaskCancelledError } from '../../common/errors.js';
import { checkResources, type Slots } from '../../driver/capacity.js';
import type { Engine } from '../../driver/engine.js';
import { type Placement, planExecution } from '../../driver/execution-plan.js';
import { SharedLimiters } from '../../driver/limits/shared-limiters.js';
import type { Caller, RequestHandler } from '../../driver/worker-channel.js';
import type { Demand } from '../../options/limits.js';
import type { SchedulingOptions } from '../../options/map-options.js';
import type { Code } from '../../protocol/archive.js';
import type { ReportScope } from '../../report/report-scope.js';
import type { Host } from '../../runtime/runtime.js';
import type { DriverObject, ObjectTable } from './objects.js';
import { Task, type TaskHost } from './task.js';
import { TaskQueue } from './task-queue.js';
import { type EncodedValue, type StoreHost, ValueStore } from './value-store.js';

/** What is shared by the calls of one snapshot of a function that have the same options. */
export interface TaskSpec {
  name: string;
  scheduling: SchedulingOptions;
  depth: number;
  ship(engine: Engine): Promise<Code>;
  /** The objects of the refs that the function has captured. */
  holds: readonly unknown[];
  /**
   * `parent` is the scope of the work that makes the calls, if that is not the script. `scope` is that of the calls.
   */
  parent?: ReportScope;
  scope?: ReportScope;
  shipped?: Promise<[Engine, Code]>;
  taskQueue?: TaskQueue;
  observer?: Placement['observer'];
}

/** A task can start others, which can start others, this many levels down. */
const MAX_NESTING = 64;

export interface SchedulerParts extends Pick<StoreHost, 'collect'> {
  host: Host;
  clock: Clock;
  table: ObjectTable;
  handleRequests(engine: Engine, caller: Caller): RequestHandler;
}

export class Scheduler implements TaskHost {
  readonly store: ValueStore;
  readonly #parts: SchedulerParts;
  readonly #tasks = new Set<Task>();
  readonly #taskQueues = new Map<string, TaskQueue>();
  readonly #pendingIo = new Set<Promise<unknown>>();
  readonly #slots = new WeakTable<Slots>();
  readonly #limiters = new SharedLimiters();
  /** Set while the scheduler is an activity of the runtime, which it is for as long as it has tasks, I/O or blobs. */
  #registration: Deferred<void> | undefined;

  constructor(parts: SchedulerParts) {
    const { host, clock, collect } = parts;
    this.#parts = parts;
    this.store = new ValueStore({ clock, collect, engine: () => host.engine(), onChange: () => this.#review() });
  }

  /** `id` is given by the worker that made the call. */
  submit(spec: TaskSpec, call: EncodedValue, needs: readonly DriverObject[], id?: string, demand?: Demand): Task {
    // The task must hold `call` itself, because that object keeps the blob of large arguments alive.
    const held = spec.holds.length === 0 ? call : { entry: call.entry, holds: [call, spec.holds] };
    spec.scope ??= (spec.parent ?? this.#parts.host.report.root).part('task', spec.name, spec.scheduling);
    return counted(
      spec.scope,
      this.admit(spec.name, held, needs, id, (task) => this.#enqueue(Object.assign(task, { demand }), spec)),
    );
  }

  /** Makes a task, and calls `onReady` once its refs are. If one of those fails, so does the task. */
  admit(
    name: string,
    call: EncodedValue,
    needs: readonly DriverObject[],
    id: string | undefined,
    onReady: (task: Task) => void,
  ): Task {
    const { table } = this.#parts;
    const task = new Task(name, table.create(id), this);
    this.#tasks.add(task);
    if (this.#tasks.size === 1) this.#review();
    const start = (values: EncodedValue[]): void => {
      task.inputs = [call, ...values];
      onReady(task);
    };
    if (needs.length === 0) start([]);
    else {
      task.stopWaiting = table.whenAll(needs, undefined, (outcome) =>
        'error' in outcome ? task.finish(outcome) : start(outcome.values),
      );
    }
    return task;
  }

  put(entry: Buffer, holds: readonly unknown[]): DriverObject {
    const object = this.#parts.table.create();
    const storing = this.store.store(entry, holds).then(
      (value) => object.settle({ value }),
      (error: unknown) => object.settle({ error }),
    );
    this.track(storing);
    return object;
  }

  /** `work` must not reject. */
  track(work: Promise<unknown>): void {
    this.#pendingIo.add(work);
    this.#review();
    void work.then(() => {
      this.#pendingIo.delete(work);
      this.#review();
    });
  }

  onEnd(task: Task): void {
    task.scope?.ended(hasFailed(task));
    task.transport?.remove(task);
    this.#tasks.delete(task);
    if (this.#tasks.size === 0) this.#review();
  }

  /** Says how an execution with these options is called, and which limits it shares with others. */
  place(engine: Engine, { scheduling, depth, observer }: TaskSpec, isTasks: boolean): Placement {
    const {
      group,
      concurrency: cap,
      itemsPerRunner,
      poolId,
      spreads,
      isIndexed,
      sparesTimeouts,
      isBatched,
    } = scheduling;
    if (depth > MAX_NESTING) {
      throw new RangeError(
        `Tasks and maps can be nested ${MAX_NESTING} levels deep, and this one would be deeper. Check that the ` +
          'recursion ends, or start the deeper work from a loop in the script.',
      );
    }
    checkResources(scheduling.resources, engine.capacity.totals);
    const slots =
      group === undefined || cap === undefined
        ? undefined
        : getOrInsert(this.#slots, `${group} ${cap}`, () => ({ cap, used: 0 }));
    return {
      calling: isTasks ? 'task' : spreads ? 'spread' : isIndexed ? 'indexed' : 'item',
      depth,
      itemsPerRunner,
      poolId,
      slots,
      limiter: this.#limiters.find(scheduling, engine),
      sparesTimeouts,
      isBatched,
      observer,
      handleRequests: (caller) => this.#parts.handleRequests(engine, caller),
    };
  }

  #enqueue(task: Task, spec: TaskSpec): void {
    if (spec.taskQueue?.isRetired === false) {
      spec.taskQueue.add(task);
      return;
    }
    spec.shipped ??= this.#parts.host
      .engine()
      .then(async (engine) => [engine, await engine.dispatcher.during(spec.ship(engine))]);
    spec.shipped
      .then(([engine, code]) => {
        if (task.end !== undefined) return;
        if (spec.taskQueue?.isRetired !== false) spec.taskQueue = this.#taskQueueFor(engine, code, spec);
        spec.taskQueue.add(task);
      })
      .catch((error: unknown) => {
        spec.shipped = undefined;
        task.finish({ error });
      });
  }

  #taskQueueFor(engine: Engine, code: Code, spec: TaskSpec): TaskQueue {
    const { scheduling, depth, scope } = spec as Required<TaskSpec>;
    const key = JSON.stringify([code.program, code.captured, scheduling, depth, scope.id]);
    return getOrInsert(this.#taskQueues, key, () => {
      const settings = planExecution(engine, code, scheduling, { ...this.place(engine, spec, true), scope });
      return new TaskQueue(engine, settings, this.store, (stopped) => {
        this.#taskQueues.delete(key);
        this.track(stopped);
      });
    });
  }

  #review(): void {
    if (this.#tasks.size > 0 || this.#pendingIo.size > 0 || !this.store.isEmpty)
      this.#registration ??= this.#register();
    else {
      this.#registration?.resolve();
      this.#registration = undefined;
    }
  }

  #register(): Deferred<void> {
    const registration = deferred();
    const tasks = this.#tasks;
    this.#parts.host.register({
      get isOver() {
        return tasks.size === 0;
      },
      settled: registration.promise,
      interrupt: (reason) => this.#interrupt(reason),
      onExit: () => this.store.clearNow(),
    });
    return registration;
  }

  /** Cancels every task and frees every blob. Without a reason, the process is about to end, and nobody is told. */
  #interrupt(reason: Error | undefined): void {
    const error = reason ?? new TaskCancelledError('The driver is ending.');
    this.#parts.table.isMuted ||= reason === undefined;
    for (const task of this.#tasks) void task.cancel(error);
    for (const taskQueue of this.#taskQueues.values()) taskQueue.retire();
    // Results that were already on their way are freed too.
    this.track(Promise.all(this.#pendingIo).then(() => this.store.clear()));
  }
}

/** Counts a task that has just been admitted, and may have ended already. */
export function counted(scope: ReportScope, task: Task): Task {
  task.number = scope.submitted();
  if (task.end === undefined) task.scope = scope;
  else scope.ended(hasFailed(task));
  return task;
}

/** A task that was cancelled does not count as failed. */
function hasFailed({ end = {} }: Task): boolean {
  return 'error' in end && !(end.error instanceof TaskCancelledError);
}
