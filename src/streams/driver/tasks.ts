import type { Engine } from '../../driver/engine.js';
import { newId } from '../../protocol/addresses.js';
import type { Code } from '../../protocol/archive.js';
import { TaskCancelledError } from '../../protocol/errors.js';
import { readEntry, storedKeyOf } from '../../protocol/values/entries.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import type { DriverObject } from '../../tasks/driver/objects.js';
import type { TaskSpec } from '../../tasks/driver/scheduler.js';
import type { Task } from '../../tasks/driver/task.js';
import type { Value } from '../../tasks/driver/value-store.js';
import { type ObjectRef, refTargetOf } from '../../tasks/object-ref.js';
import { pack, packCall } from '../../tasks/packing.js';
import type { SchedulingOptions } from '../../tasks/scheduling-options.js';
import type { SourceJob, StageJob, StageResult } from '../jobs.js';

/** The tasks and the stored values of one run of a stream, which all end with it. */
export class StreamTasks {
  readonly session: DriverSession;
  readonly #spec: TaskSpec;
  readonly #id: string;
  readonly #specs = new Map<string, TaskSpec>();
  readonly #running = new Set<Task>();
  /** Those that have a blob. */
  readonly #values = new Set<Value>();
  #isClosed = false;

  constructor(session: DriverSession, engine: Engine, spec: TaskSpec, code: Code) {
    this.session = session;
    this.#spec = { ...spec, ship: async () => code };
    this.#id = newId(engine.clock.date());
  }

  async runStage(name: string, job: StageJob, inputs: readonly Value[]): Promise<StageResult> {
    const scheduling = { ...this.#spec.scheduling, group: this.#id };
    return (await this.#start(name, scheduling, job, inputs).ref) as StageResult;
  }

  /** A source may never end, so it takes no slot from the steps after it. Its `fetch` may be left running, so its runner is not used again. */
  startSource(name: string, job: SourceJob, state: Value | undefined): DriverObject {
    const own = { group: `${this.#id} sources`, concurrency: 100_000, itemsPerRunner: 1, retries: 0, crashRetries: 0 };
    return this.#start(name, { ...this.#spec.scheduling, ...own }, job, state ? [state] : []);
  }

  /** What a task has `put`. */
  valueOf(ref: ObjectRef): Value {
    const { outcome } = refTargetOf(ref) as DriverObject;
    if (outcome === undefined || 'error' in outcome) throw outcome?.error;
    return this.own(outcome.value);
  }

  async store(bytes: Buffer): Promise<Value> {
    return this.own(await this.session.scheduler.store.store(pack(bytes, "one epoch's elements").entry, []));
  }

  read(value: Value): Promise<Buffer> {
    return this.session.scheduler.store.read(value, (entry) => readEntry(entry, 0) as Buffer);
  }

  own(value: Value): Value {
    if (this.#isClosed) this.free([value]);
    else if (storedKeyOf(value.entry) !== undefined) this.#values.add(value);
    return value;
  }

  free(values: Iterable<Value>): void {
    for (const value of values) {
      this.#values.delete(value);
      this.session.scheduler.store.discard(value);
    }
  }

  /** Resolves once nothing runs. */
  async close(): Promise<void> {
    this.#isClosed = true;
    const running = [...this.#running];
    await Promise.all(running.map((task) => task.cancel(ended())));
    this.free([...this.#values, ...running.flatMap(({ stream }) => stream.unread)]);
  }

  #start(
    name: string,
    scheduling: SchedulingOptions,
    job: StageJob | SourceJob,
    inputs: readonly Value[],
  ): DriverObject {
    if (this.#isClosed) throw ended();
    const { table, scheduler } = this.session;
    const spec = this.#specs.get(name) ?? { ...this.#spec, name, scheduling };
    this.#specs.set(name, spec);
    const needs = inputs.map((value) => {
      const object = table.create();
      object.settle({ value });
      return object;
    });
    const task = scheduler.submit(spec, packCall([job, ...needs.map(({ ref }) => ref)], name), needs);
    if (task.end === undefined) {
      this.#running.add(task);
      task.watch(() => this.#running.delete(task));
    }
    return task.object;
  }
}

function ended(): TaskCancelledError {
  return new TaskCancelledError('Its stream has ended.');
}
