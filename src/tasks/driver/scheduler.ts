import { checkResources, type Slots } from '../../driver/capacity.js';
import type { Engine } from '../../driver/engine.js';
import { RateLimit } from '../../driver/rate-limit.js';
import type { RunSettings } from '../../driver/run-settings.js';
import { type Placement, planRun } from '../../map/plan.js';
import type { Code } from '../../protocol/archive.js';
import type { Clock } from '../../protocol/clock.js';
import { TaskCancelledError } from '../../protocol/errors.js';
import type { ReportScope } from '../../report/report-scope.js';
import type { Host } from '../../runtime/runtime.js';
import { MAX_NESTING, type SchedulingOptions } from '../scheduling-options.js';
import { Lifetime } from './lifetime.js';
import type { DriverObject, ObjectTable } from './objects.js';
import { Task, type TaskHost } from './task.js';
import { TaskQueue } from './task-queue.js';
import { type StoreHost, type Value, ValueStore } from './value-store.js';
import { WeakTable } from './weak-table.js';

/** What the calls of one copy of a function with the same options share. */
export interface TaskSpec {
  name: string;
  scheduling: SchedulingOptions;
  depth: number;
  ship(engine: Engine): Promise<Code>;
  /** What the function has captured refs to. */
  holds: readonly unknown[];
  /** What its calls are part of, if that is not just the run, and what they are reported as. */
  parent?: ReportScope;
  reportScope?: ReportScope;
  shipped?: Promise<[Engine, Code]>;
  taskQueue?: TaskQueue;
}

export interface SchedulerParts extends Pick<StoreHost, 'collect'> {
  host: Host;
  clock: Clock;
  table: ObjectTable;
  answer(engine: Engine): RunSettings['answer'];
}

/** Holds each task until its refs are ready, and then puts it in a task queue, from where the engine runs it as any item. */
export class Scheduler {
  readonly store: ValueStore;
  readonly #parts: SchedulerParts;
  readonly #lifetime: Lifetime;
  readonly #taskHost: TaskHost;
  readonly #tasks = new Set<Task>();
  readonly #taskQueues = new Map<string, TaskQueue>();
  readonly #slots = new WeakTable<Slots>();
  readonly #rates = new WeakTable<RateLimit>();

  constructor(parts: SchedulerParts) {
    const { host, clock, collect } = parts;
    this.#parts = parts;
    this.store = new ValueStore({ clock, collect, engine: () => host.engine(), onChange: () => lifetime.review() });
    const lifetime = new Lifetime(host, this.store, {
      isBusy: () => this.#tasks.size > 0,
      interrupt: (reason, isSilent) => {
        parts.table.isMuted ||= isSilent;
        for (const task of this.#tasks) void task.cancel(reason);
        for (const taskQueue of this.#taskQueues.values()) taskQueue.retire();
      },
    });
    this.#lifetime = lifetime;
    this.#taskHost = {
      store: this.store,
      track: (work) => lifetime.track(work),
      onEnd: (task) => {
        task.reportScope?.ended(hasFailed(task));
        task.transport?.remove(task);
        this.#tasks.delete(task);
        if (this.#tasks.size === 0) lifetime.review();
      },
    };
  }

  /** `id` is given by the worker that made the call. */
  submit(spec: TaskSpec, call: Value, needs: readonly DriverObject[], id?: string): Task {
    // `call` itself is among what it holds, as that is what keeps its blob.
    const held = spec.holds.length === 0 ? call : { entry: call.entry, holds: [call, spec.holds] };
    spec.reportScope ??= (spec.parent ?? this.#parts.host.report.root).part('task', spec.name, spec.scheduling);
    return counted(
      spec.reportScope,
      this.admit(spec.name, held, needs, id, (task) => this.#enqueue(task, spec)),
    );
  }

  /** Makes a task, and calls `onReady` once its refs are. If one of those fails, so does the task. */
  admit(
    name: string,
    call: Value,
    needs: readonly DriverObject[],
    id: string | undefined,
    onReady: (task: Task) => void,
  ): Task {
    const { table } = this.#parts;
    const task = new Task(name, table.create(id), this.#taskHost);
    this.#tasks.add(task);
    if (this.#tasks.size === 1) this.#lifetime.review();
    const start = (values: Value[]): void => {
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
    this.#lifetime.track(storing);
    return object;
  }

  /** Where a run with these options stands among the others. */
  place(
    engine: Engine,
    scheduling: SchedulingOptions,
    depth: number,
    isTasks: boolean,
  ): Omit<Placement, 'reportScope'> {
    const { group, concurrency: cap, rateLimit, itemsPerRunner, keeper, spreads, isIndexed } = scheduling;
    if (depth > MAX_NESTING) {
      throw new RangeError(
        `Tasks and maps can be nested ${MAX_NESTING} levels deep, and this one would be deeper. Check that the ` +
          'recursion ends, or start the deeper work from a loop in the script.',
      );
    }
    checkResources(scheduling.resources, engine.capacity.totals);
    const shared = <T extends object>(
      table: WeakTable<T>,
      limit: number | undefined,
      make: (limit: number) => T,
    ): T | undefined =>
      group === undefined || limit === undefined
        ? undefined
        : (table.get(`${group} ${limit}`) ?? table.set(`${group} ${limit}`, make(limit)));
    return {
      calling: isTasks ? 'task' : spreads ? 'spread' : isIndexed ? 'indexed' : 'item',
      depth,
      itemsPerRunner,
      keeper,
      slots: shared(this.#slots, cap, (cap) => ({ cap, used: 0 })),
      rate: shared(this.#rates, rateLimit, (perSecond) => new RateLimit(perSecond, engine.clock)),
      answer: this.#parts.answer(engine),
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
    const { scheduling, depth, reportScope } = spec as Required<TaskSpec>;
    const key = JSON.stringify([code.program, code.captured, scheduling, depth, reportScope.id]);
    const known = this.#taskQueues.get(key);
    if (known !== undefined) return known;
    const taskQueue = new TaskQueue(
      planRun(engine, code, scheduling, { ...this.place(engine, scheduling, depth, true), reportScope }),
      {
        engine,
        store: this.store,
        onRetired: (stopped) => {
          this.#taskQueues.delete(key);
          this.#lifetime.track(stopped);
        },
      },
    );
    this.#taskQueues.set(key, taskQueue);
    return taskQueue;
  }
}

/** Counts a task that has just been admitted, and may have ended already. */
export function counted(reportScope: ReportScope, task: Task): Task {
  task.number = reportScope.submitted();
  if (task.end === undefined) task.reportScope = reportScope;
  else reportScope.ended(hasFailed(task));
  return task;
}

/** One that was cancelled is no longer waited for, and did not fail. */
function hasFailed({ end = {} }: Task): boolean {
  return 'error' in end && !(end.error instanceof TaskCancelledError);
}
