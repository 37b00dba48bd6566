// One call of a remote function or of an actor's method, from its submission to its end.

import { FanrayError, TaskCancelledError, TaskError } from '../../common/errors.js';
import { failureError } from '../../map/results.js';
import type { Demand } from '../../options/limits.js';
import { failureKindAt, listEntry, readEntry } from '../../protocol/values/entries.js';
import { serializationError } from '../../protocol/values/unserializable.js';
import type { ReportScope } from '../../report/report-scope.js';
import { midSentence } from '../../shipping/names.js';
import { GeneratorBuffer } from './generator-buffer.js';
import type { DriverObject, Outcome, Producer } from './objects.js';
import type { EncodedValue, ValueStore } from './value-store.js';

/** A task or a map that is still going. */
export interface Cancellable {
  /** All the work that its parent has started, which is cancelled together. */
  siblings: Set<Cancellable> | undefined;
  /** Whether it goes on when its parent fails, as a call of an actor does. */
  readonly outlivesFailure?: boolean;
  cancel(reason: Error): Promise<void>;
}

/** Takes a task to a worker once its refs are ready. It is a task queue, or the client of an actor's replica. */
export interface TaskTransport {
  /** The task is being cancelled. Resolves once it no longer runs. */
  drop(task: Task, isRecursive: boolean): Promise<void> | undefined;
  /** The task has ended, in whatever way. */
  remove(task: Task): void;
}

export interface TaskHost {
  store: ValueStore;
  onEnd(task: Task): void;
  /** Registers work that must end before the driver counts as idle. */
  track(work: Promise<unknown>): void;
}

export class Task implements Cancellable, Producer {
  readonly name: string;
  readonly object: DriverObject;
  /** The scope that counts the task, and its number there, from zero. */
  scope: ReportScope | undefined;
  number = 0;
  siblings: Set<Cancellable> | undefined;
  /** The work that its present attempt has started. */
  children: Set<Cancellable> | undefined;
  /** It was cancelled, but not recursively. */
  sparesChildren = false;
  /**
   * The arguments, and then the values of their refs. They are set once those are ready, and dropped when the task
   * ends.
   */
  inputs: readonly EncodedValue[] | undefined;
  transport: TaskTransport | undefined;
  demand: Demand | undefined;
  outlivesFailure = false;
  /** Whether a batch has taken it from its queue. */
  isSent = false;
  end: { error?: unknown } | undefined;
  /** Stops it waiting for its refs. */
  stopWaiting: (() => void) | undefined;
  readonly #host: TaskHost;
  #stream: GeneratorBuffer | undefined;
  #watchers: Set<() => void> | undefined;
  #isWanted = false;

  constructor(name: string, object: DriverObject, host: TaskHost) {
    this.name = name;
    this.object = object;
    this.#host = host;
    object.task = this;
  }

  get stream(): GeneratorBuffer {
    if (this.#stream === undefined) {
      this.#stream = new GeneratorBuffer();
      if (this.#isWanted) this.#stream.gather();
    }
    return this.#stream;
  }

  /** Someone waits for its value, which for a generator is all that it yields. */
  want(): void {
    if (this.#isWanted) return;
    this.#isWanted = true;
    this.#stream?.gather();
    if (this.end !== undefined) this.#gather();
  }

  /** Calls back at the end of the task, which must not have come yet. Returns a function that cancels the wait. */
  watch(watcher: () => void): () => void {
    this.#watchers ??= new Set();
    this.#watchers.add(watcher);
    return () => this.#watchers?.delete(watcher);
  }

  finish(given: Outcome): void {
    if (this.end !== undefined) return;
    const stream = this.#stream;
    const outcome =
      'value' in given && stream !== undefined && stream.yielded < stream.accepted ? this.#fellShort() : given;
    this.end = 'error' in outcome ? outcome : {};
    this.inputs = undefined;
    this.stopWaiting?.();
    this.stopWaiting = undefined;
    this.#leaveSiblings('value' in outcome);
    if (stream === undefined) this.object.task = undefined;
    if ('error' in outcome || !stream?.isGenerator) this.object.settle(outcome);
    else if (this.#isWanted) this.#gather();
    stream?.wake();
    this.#host.onEnd(this);
    for (const watcher of this.#watchers ?? []) watcher();
  }

  async cancel(
    reason: Error = new TaskCancelledError(`${this.name} was cancelled.`),
    isRecursive = true,
  ): Promise<void> {
    if (this.end !== undefined) return;
    this.sparesChildren = !isRecursive;
    const stopped = [this.transport?.drop(this, isRecursive)];
    this.finish({ error: reason });
    if (isRecursive) for (const child of this.children ?? []) stopped.push(child.cancel(reason));
    const all = Promise.all(stopped);
    this.#host.track(all);
    await all;
  }

  /** What a finished task has left running passes to its own parent, so that cancelling that one still reaches it. */
  #leaveSiblings(hasSucceeded: boolean): void {
    const { siblings } = this;
    this.siblings = undefined;
    siblings?.delete(this);
    if (siblings === undefined || !hasSucceeded) return;
    for (const child of this.children ?? []) {
      child.siblings = siblings;
      siblings.add(child);
      // Whoever was given this task's ref can reach those that it has returned.
      if (this.outlivesFailure && child instanceof Task) child.outlivesFailure = true;
    }
    this.children = undefined;
  }

  #fellShort(): Outcome {
    const { yielded, accepted } = this.stream;
    const message =
      `${this.name} failed: it yielded ${accepted} values, and then only ${yielded} when it was tried again. ` +
      'A generator that may be tried again must yield the same values each time.';
    return { error: new TaskError(message) };
  }

  #gather(): void {
    const { object, stream } = this;
    const { store } = this.#host;
    if (object.outcome !== undefined) return;
    const values = [...stream.unread];
    const gather = async (): Promise<EncodedValue> => {
      if (values.length < stream.accepted)
        throw new FanrayError(
          `The values of ${midSentence(this.name)} were read with \`for await\`, so it cannot be awaited too.`,
        );
      const entries = await Promise.all(values.map((value) => store.read(value, (entry) => entry)));
      return store.store(
        Buffer.concat(listEntry(entries)),
        values.flatMap(({ holds }) => holds),
      );
    };
    this.#host.track(
      gather().then(
        (value) => object.settle({ value }),
        (error: unknown) => object.settle({ error }),
      ),
    );
  }
}

/** Gives the outcome of a task from the entry that a worker sent. `adopt` takes over the entry of a result. */
export function outcomeOf(name: string, entry: Buffer, attempts: number, adopt: () => EncodedValue): Outcome {
  const kind = failureKindAt(entry, 0);
  if (kind === undefined) return { value: adopt() };
  const detail = readEntry(entry, 0);
  if (kind === 'value') return { error: serializationError(`result of ${midSentence(name)}`, String(detail)) };
  return { error: failureError(name, { kind, detail }, { attempts }) };
}
