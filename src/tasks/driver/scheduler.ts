import { checkResources, type Slots } from '../../driver/capacity.js';
import type { Engine } from '../../driver/engine.js';
import { RateLimit } from '../../driver/rate-limit.js';
import type { RunSettings } from '../../driver/run-settings.js';
import { type Placement, planRun } from '../../map/plan.js';
import type { Code } from '../../protocol/archive.js';
import type { Clock } from '../../protocol/clock.js';
import { TaskCancelledError } from '../../protocol/errors.js';
import type { Subject } from '../../report/subject.js';
import type { Host } from '../../runtime/runtime.js';
import { MAX_NESTING, type Terms } from '../terms.js';
import { Lane } from './lane.js';
import { Lifetime } from './lifetime.js';
import type { DriverObject, ObjectTable } from './objects.js';
import { Task, type TaskHost } from './task.js';
import { type StoreHost, type Value, ValueStore } from './value-store.js';
import { WeakTable } from './weak-table.js';

/** The way to a lane, for calls of one copy of a function on the same terms. */
export interface Route {
  name: string;
  terms: Terms;
  depth: number;
  ship(engine: Engine): Promise<Code>;
  /** What the function has captured refs to. */
  holds: readonly unknown[];
  /** What its calls are part of, if that is not just the run, and what they are reported as. */
  parent?: Subject;
  subject?: Subject;
  shipped?: Promise<[Engine, Code]>;
  lane?: Lane;
}

export interface SchedulerParts extends Pick<StoreHost, 'collect'> {
  host: Host;
  clock: Clock;
  table: ObjectTable;
  answer(engine: Engine): RunSettings['answer'];
}

/** Holds each task until its refs are ready, and then puts it in a lane, from where the engine runs it as any item. */
export class Scheduler {
  readonly store: ValueStore;
  readonly #parts: SchedulerParts;
  readonly #lifetime: Lifetime;
  readonly #taskHost: TaskHost;
  readonly #tasks = new Set<Task>();
  readonly #lanes = new Map<string, Lane>();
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
        for (const lane of this.#lanes.values()) lane.retire();
      },
    });
    this.#lifetime = lifetime;
    this.#taskHost = {
      store: this.store,
      track: (work) => lifetime.track(work),
      onEnd: (task) => {
        task.subject?.ended(hasFailed(task));
        task.lane?.remove(task);
        this.#tasks.delete(task);
        if (this.#tasks.size === 0) lifetime.review();
      },
    };
  }

  /** `id` is given by the worker that made the call. */
  submit(route: Route, call: Value, needs: readonly DriverObject[], id?: string): Task {
    // `call` itself is among what it holds, as that is what keeps its blob.
    const held = route.holds.length === 0 ? call : { entry: call.entry, holds: [call, route.holds] };
    route.subject ??= (route.parent ?? this.#parts.host.report.root).part('task', route.name, route.terms);
    return counted(
      route.subject,
      this.admit(route.name, held, needs, id, (task) => this.#enqueue(task, route)),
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

  /** Where a run on these terms stands among the others. */
  place(engine: Engine, terms: Terms, depth: number, isTasks: boolean): Omit<Placement, 'subject'> {
    const { group, concurrency: cap, rateLimit, itemsPerRunner, keeper, spreads, isIndexed } = terms;
    if (depth > MAX_NESTING) {
      throw new RangeError(
        `Tasks and maps can be nested ${MAX_NESTING} levels deep, and this one would be deeper. Check that the ` +
          'recursion ends, or start the deeper work from a loop in the script.',
      );
    }
    checkResources(terms.resources, engine.capacity.totals);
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

  #enqueue(task: Task, route: Route): void {
    if (route.lane?.isRetired === false) {
      route.lane.add(task);
      return;
    }
    route.shipped ??= this.#parts.host
      .engine()
      .then(async (engine) => [engine, await engine.dispatcher.during(route.ship(engine))]);
    route.shipped
      .then(([engine, code]) => {
        if (task.end !== undefined) return;
        if (route.lane?.isRetired !== false) route.lane = this.#laneFor(engine, code, route);
        route.lane.add(task);
      })
      .catch((error: unknown) => {
        route.shipped = undefined;
        task.finish({ error });
      });
  }

  #laneFor(engine: Engine, code: Code, route: Route): Lane {
    const { terms, depth, subject } = route as Required<Route>;
    const key = JSON.stringify([code.program, code.captured, terms, depth, subject.id]);
    const known = this.#lanes.get(key);
    if (known !== undefined) return known;
    const lane = new Lane(planRun(engine, code, terms, { ...this.place(engine, terms, depth, true), subject }), {
      engine,
      store: this.store,
      onRetired: (stopped) => {
        this.#lanes.delete(key);
        this.#lifetime.track(stopped);
      },
    });
    this.#lanes.set(key, lane);
    return lane;
  }
}

/** Counts a task that has just been admitted, and may have ended already. */
export function counted(subject: Subject, task: Task): Task {
  task.number = subject.submitted();
  if (task.end === undefined) task.subject = subject;
  else subject.ended(hasFailed(task));
  return task;
}

/** One that was cancelled is no longer waited for, and did not fail. */
function hasFailed({ end = {} }: Task): boolean {
  return 'error' in end && !(end.error instanceof TaskCancelledError);
}
