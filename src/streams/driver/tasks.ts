// Runs a stream's stages and sources as ordinary tasks.

import { TaskCancelledError } from '../../common/errors.js';
import { warn } from '../../common/warnings.js';
import type { Engine } from '../../driver/engine.js';
import { Files, isInS3 } from '../../files/files.js';
import type { RowsHost } from '../../files/rows/settings.js';
import { type FileTask, runFileTask } from '../../files/rows/tasks.js';
import type { SchedulingOptions } from '../../options/map-options.js';
import { newId } from '../../protocol/addresses.js';
import type { Code } from '../../protocol/archive.js';
import { storedKeyOf, viewOfBytes } from '../../protocol/values/entries.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import type { DriverObject } from '../../tasks/driver/objects.js';
import type { TaskSpec } from '../../tasks/driver/scheduler.js';
import type { Task } from '../../tasks/driver/task.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import { pack, packCall } from '../../tasks/messages.js';
import { type ObjectRef, refTargetOf } from '../../tasks/session.js';
import type { SourceTask, StageResult, StageTask, StreamWork } from '../messages.js';

/** The tasks and the stored values of one run of a stream, which all end with it. */
export class StreamTasks {
  readonly session: DriverSession;
  readonly host: RowsHost;
  /** Whether workers are on this machine. */
  readonly areHere: boolean;
  readonly #spec: TaskSpec;
  readonly #id: string;
  readonly #specs = new Map<string, TaskSpec>();
  readonly #running = new Set<Task>();
  /** The values that have a blob, which must be deleted when the stream ends. */
  readonly #values = new Set<EncodedValue>();
  #isClosed = false;

  constructor(session: DriverSession, engine: Engine, spec: TaskSpec, code: Code) {
    this.session = session;
    this.host = { files: new Files(session), warn };
    this.areHere = engine.backend.isOnThisMachine === true;
    this.#spec = { ...spec, ship: async () => code };
    this.#id = newId(engine.clock.date());
  }

  async runStage(name: string, task: StageTask, inputs: readonly EncodedValue[]): Promise<StageResult> {
    const scheduling = { ...this.#spec.scheduling, group: this.#id };
    return (await this.#start(name, scheduling, task, inputs).ref) as StageResult;
  }

  /**
   * Whether workers can read and write a place themselves. Workers on this machine do not get the region and the
   * credentials that were passed to `init`.
   */
  isShared(path: string): boolean {
    const { region, credentials } = this.session.access ?? {};
    return isInS3(path) ? !this.areHere || (region ?? credentials) === undefined : this.areHere;
  }

  async runOnFile(task: FileTask, where: 'driver' | 'worker', input?: EncodedValue): Promise<unknown> {
    if (where === 'driver') return runFileTask(this.host, task, input && (await this.read(input)));
    const scheduling = { ...this.#spec.scheduling, group: this.#id };
    return this.#start(`The stream's ${task.kind} of a file`, scheduling, task, input ? [input] : []).ref;
  }

  /**
   * A source may never end, so it takes no slot from the later steps. Its `fetch` may be left running, so its runner is
   * not reused.
   */
  startSource(name: string, task: SourceTask, state: EncodedValue | undefined): DriverObject {
    const own = { group: `${this.#id} sources`, concurrency: 100_000, itemsPerRunner: 1, retries: 0, crashRetries: 0 };
    return this.#start(name, { ...this.#spec.scheduling, ...own }, task, state ? [state] : []);
  }

  /** Gives a value that a task has stored with `put`. */
  valueOf(ref: ObjectRef): EncodedValue {
    const { outcome } = refTargetOf(ref) as DriverObject;
    if (outcome === undefined || 'error' in outcome) throw outcome?.error;
    return this.own(outcome.value);
  }

  async store(bytes: Buffer): Promise<EncodedValue> {
    return this.own(await this.session.scheduler.store.store(pack(bytes, "one epoch's elements").entry, []));
  }

  /** The caller must not change the bytes. */
  read(value: EncodedValue): Promise<Buffer> {
    return this.session.scheduler.store.read(value, viewOfBytes);
  }

  own(value: EncodedValue): EncodedValue {
    if (this.#isClosed) this.free([value]);
    else if (storedKeyOf(value.entry) !== undefined) this.#values.add(value);
    return value;
  }

  free(values: Iterable<EncodedValue>): void {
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

  #start(name: string, scheduling: SchedulingOptions, work: StreamWork, inputs: readonly EncodedValue[]): DriverObject {
    if (this.#isClosed) throw ended();
    const { table, scheduler } = this.session;
    const spec = this.#specs.get(name) ?? { ...this.#spec, name, scheduling };
    this.#specs.set(name, spec);
    const needs = inputs.map((value) => {
      const object = table.create();
      object.settle({ value });
      return object;
    });
    const task = scheduler.submit(spec, packCall([work, ...needs.map(({ ref }) => ref)], name), needs);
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
