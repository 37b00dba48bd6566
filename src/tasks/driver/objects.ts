// The driver's objects, which are what refs stand for, and the ways of waiting for them.

import type { Clock } from '../../common/clock.js';
import { WeakTable } from '../../common/collections.js';
import { FanrayError, GetTimeoutError, TaskCancelledError } from '../../common/errors.js';
import { newObjectRef, type ObjectRef, type RefTarget, type Session } from '../session.js';
import type { GeneratorBuffer } from './generator-buffer.js';
import type { EncodedValue } from './value-store.js';

export type Outcome = { value: EncodedValue } | { error: unknown };

/** The task that produces an object. */
export interface Producer {
  readonly name: string;
  readonly stream: GeneratorBuffer;
  readonly end: { error?: unknown } | undefined;
  want(): void;
  watch(watcher: () => void): () => void;
  cancel(reason?: Error, isRecursive?: boolean): Promise<void>;
}

/** What a ref stands for on the driver. It lives for as long as a ref, a task, a value or a worker leads to it. */
export class DriverObject implements RefTarget {
  outcome: Outcome | undefined;
  /** The task that produces the object. It is dropped once there is an outcome, unless it was a generator. */
  task: Producer | undefined;
  readonly #table: ObjectTable;
  #id: string | undefined;
  #ref: ObjectRef | undefined;
  #listeners: Set<() => void> | undefined;

  constructor(table: ObjectTable, id?: string) {
    this.#table = table;
    this.#id = id;
  }

  get session(): Session {
    return this.#table.session;
  }

  get ref(): ObjectRef {
    this.#ref ??= newObjectRef(this);
    return this.#ref;
  }

  name(): string {
    this.#id ??= this.#table.enter(this);
    return this.#id;
  }

  /**
   * Calls back once the object has an outcome, which it must not have yet. Returns a function that cancels the wait.
   */
  want(listener: () => void): () => void {
    this.#listeners ??= new Set();
    this.#listeners.add(listener);
    this.task?.want();
    return () => this.#listeners?.delete(listener);
  }

  settle(outcome: Outcome): void {
    if (this.outcome !== undefined) return;
    this.outcome = outcome;
    const listeners = this.#listeners;
    if (listeners !== undefined) this.#table.notify(listeners);
  }
}

/** Finds objects by the ids that their refs travel under. */
export class ObjectTable {
  readonly session: Session;
  /** Set once the process is about to end by a signal, after which no listener is called. */
  isMuted = false;
  readonly #prefix: string;
  readonly #clock: Clock;
  readonly #objects = new WeakTable<DriverObject>();
  readonly #due: Set<() => void>[] = [];
  #count = 0;

  constructor(session: Session, clock: Clock, prefix: string) {
    this.session = session;
    this.#clock = clock;
    this.#prefix = prefix;
  }

  /** `id` is given by the worker that made it. */
  create(id?: string): DriverObject {
    const object = new DriverObject(this, id);
    return id === undefined ? object : this.#objects.set(id, object);
  }

  enter(object: DriverObject): string {
    const id = `${this.#prefix}-${this.#count++}`;
    this.#objects.set(id, object);
    return id;
  }

  find(id: string): DriverObject {
    return this.#objects.get(id) ?? this.gone();
  }

  /** Stands for an object that this driver does not have. */
  gone(): DriverObject {
    const object = this.create();
    const message =
      'The object of a ref no longer exists. A ref ends with the runtime that made it, and on a worker with the ' +
      "task that has it. A runtime also ends if fanray's folder is deleted or moved. " +
      'Pass refs as arguments, results or captured variables, and keep none in a module.';
    object.settle({ error: new FanrayError(message) });
    return object;
  }

  /**
   * Calls the listeners in a loop and not by recursion, because a failure may run down a chain of tasks of any length.
   */
  notify(listeners: Set<() => void>): void {
    if (this.isMuted || this.#due.push(listeners) > 1) return;
    for (const due of this.#due) {
      for (const listener of due) listener();
      due.clear();
    }
    this.#due.length = 0;
  }

  /** Calls back with all the values, or with the first error. Returns a function that cancels the wait. */
  whenAll(
    objects: readonly DriverObject[],
    timeoutMs: number | undefined,
    callback: (outcome: { values: EncodedValue[] } | { error: unknown }) => void,
  ): () => void {
    return this.#when(objects, objects.length, true, timeoutMs, () => {
      const outcomes = objects.map(({ outcome }) => outcome);
      const failure = outcomes.find((outcome) => outcome !== undefined && 'error' in outcome);
      const missing = outcomes.filter((outcome) => outcome === undefined).length;
      if (failure !== undefined) callback(failure);
      else if (missing === 0)
        callback({ values: outcomes.map((outcome) => (outcome as { value: EncodedValue }).value) });
      else {
        const which = objects.length === 1 ? 'the value was' : `${missing} of the ${objects.length} values were`;
        callback({
          error: new GetTimeoutError(`get: ${which} not ready within its timeoutMs of ${timeoutMs}. The work goes on.`),
        });
      }
    });
  }

  /** Calls back with the positions of the first `count` that have an outcome, or of fewer once the time is up. */
  whenSome(
    objects: readonly DriverObject[],
    count: number,
    timeoutMs: number | undefined,
    callback: (ready: number[]) => void,
  ): () => void {
    return this.#when(objects, count, false, timeoutMs, () => {
      const ready: number[] = [];
      for (let at = 0; at < objects.length && ready.length < count; at++) if (objects[at]?.outcome) ready.push(at);
      callback(ready);
    });
  }

  #when(
    objects: readonly DriverObject[],
    count: number,
    endsOnFailure: boolean,
    timeoutMs: number | undefined,
    callback: () => void,
  ): () => void {
    let missing = count;
    const note = ({ outcome }: DriverObject): void => {
      if (outcome !== undefined) missing = endsOnFailure && 'error' in outcome ? 0 : missing - 1;
    };
    const undo: (() => void)[] = [];
    const stop = (): void => {
      for (const one of undo.splice(0)) one();
    };
    const end = (): void => {
      stop();
      callback();
    };
    for (const object of objects) note(object);
    if (missing <= 0) end();
    else {
      for (const object of objects) {
        if (object.outcome !== undefined) continue;
        undo.push(
          object.want(() => {
            note(object);
            if (missing <= 0) end();
          }),
        );
      }
      if (timeoutMs !== undefined) undo.push(this.#clock.after(timeoutMs, end));
    }
    return stop;
  }
}

/** The one reader of a generator task, on the driver or on behalf of a worker. */
export class ValueReader {
  readonly #object: DriverObject;
  readonly #isFirst: boolean;
  #hasLeft = false;

  constructor(object: DriverObject) {
    const stream = object.task?.stream;
    this.#object = object;
    this.#isFirst = !stream?.hasReader;
    if (stream !== undefined) stream.hasReader = true;
  }

  /** The next values, or nothing at the end. What the generator yielded comes before what it threw. */
  async read(): Promise<EncodedValue[] | undefined> {
    const { task } = this.#object;
    if (!this.#isFirst) {
      throw new FanrayError(
        `The values of a generator task can be read only once. Await its ref for an array of them.`,
      );
    }
    while (task !== undefined && task.end === undefined && task.stream.unread.length === 0) await task.stream.changed();
    if (this.#hasLeft) return undefined;
    if (task !== undefined && task.stream.unread.length > 0) return task.stream.take();
    const end = task?.end ?? this.#object.outcome;
    if (end !== undefined && 'error' in end) throw end.error;
    if (task?.stream.isGenerator) return undefined;
    throw new TypeError('Only the ref of a generator task can be read with `for await`. Await any other.');
  }

  leave(): void {
    const { task } = this.#object;
    this.#hasLeft = true;
    if (this.#isFirst) void task?.cancel(new TaskCancelledError(`${task.name} was cancelled, as its reader left.`));
  }
}
