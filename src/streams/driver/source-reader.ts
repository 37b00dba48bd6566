// Runs one instance of a source class, and restarts it from its last state after a fault.

import { TaskCancelledError, TaskError, TaskTimeoutError } from '../../common/errors.js';
import { readEntry, storedKeyOf } from '../../protocol/values/entries.js';
import { packLists, unpackLists } from '../../protocol/values/list.js';
import { ValueReader } from '../../tasks/driver/objects.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import { pack } from '../../tasks/messages.js';
import type { SourceHello, SourceNote, SourceTask } from '../messages.js';
import type { StreamTasks } from './tasks.js';

/** What a source's instance collected between two of its saved states. */
export interface Collected {
  piece: EncodedValue;
  count: number;
  bytes: number;
  /**
   * Gives the source's state after this many elements, if that is known. A source that saves state always has one for
   * the end of a piece.
   */
  stateAfter(count: number): EncodedValue | undefined;
  isEnd: boolean;
}

export interface SourceReaderParts {
  tasks: StreamTasks;
  task: SourceTask;
  name: string;
  /** The state to begin with. */
  state: EncodedValue | undefined;
  /** How many of its tasks in a row may die with nothing collected. */
  crashRetries: number;
}

export class SourceReader {
  readonly #parts: SourceReaderParts;
  #state: EncodedValue | undefined;
  #reader: ValueReader | undefined;
  #hello: SourceHello | undefined;
  #values: EncodedValue[] = [];
  #hasCollected = false;
  #crashes = 0;

  constructor(parts: SourceReaderParts) {
    this.#parts = parts;
    this.#state = parts.state;
  }

  /** Resolves to at least one piece. Between calls, the source can run only a little ahead. */
  async read(): Promise<Collected[]> {
    for (;;) {
      const collected = this.#parse();
      if (collected.length > 0) return collected;
      const { tasks, task, name } = this.#parts;
      this.#reader ??= new ValueReader(tasks.startSource(name, task, this.#state));
      try {
        const values = this.#values.length < 3 ? await this.#reader.read() : undefined;
        if (values === undefined) throw new TaskError(`${name} was interrupted.`);
        this.#values = [...this.#values, ...values.map((value) => tasks.own(value))];
      } catch (error) {
        this.#restart(error);
      }
    }
  }

  /**
   * Takes the complete pieces that have arrived. It stops at a note from another attempt, which means that the engine
   * has run the task again from its start.
   */
  #parse(): Collected[] {
    const collected: Collected[] = [];
    if (this.#hello === undefined && this.#values.length > 0)
      this.#hello = decode(this.#values.shift() as EncodedValue);
    while (this.#values.length >= 3) {
      const [piece, state, last] = this.#values as [EncodedValue, EncodedValue, EncodedValue];
      const { attemptId, count, bytes, isEnd } = decode<SourceNote>(last);
      if (attemptId !== this.#hello?.attemptId) break;
      this.#values.splice(0, 3);
      const stateAfter = count > 0 && this.#hello.isResumable ? statesOf(state, count) : () => undefined;
      this.#state = stateAfter(count) ?? this.#state;
      this.#hasCollected = true;
      this.#crashes = 0;
      collected.push({ piece, count, bytes, isEnd, stateAfter });
    }
    return collected;
  }

  #restart(error: unknown): void {
    const { tasks, name, crashRetries } = this.#parts;
    const isFault = error instanceof TaskError && !(error instanceof TaskCancelledError) && !('cause' in error);
    if (!isFault || (!(error instanceof TaskTimeoutError) && ++this.#crashes > crashRetries)) throw error;
    if (this.#hasCollected && this.#state === undefined) {
      const why =
        error instanceof TaskTimeoutError
          ? "has run for as long as the Lambda function's timeout allows"
          : 'has lost its worker';
      throw new TaskError(
        `${name} ${why}, and cannot go on from where it was. Give it saveState() and loadState(state).`,
        { cause: error },
      );
    }
    this.#reader?.leave();
    tasks.free(this.#values);
    this.#reader = undefined;
    this.#hello = undefined;
    this.#values = [];
  }
}

/**
 * `list` has the state after each of `total` elements, or only after the last. If the list is in a blob, only its last
 * state is used.
 */
function statesOf(list: EncodedValue, total: number): Collected['stateAfter'] {
  const [states = []] = storedKeyOf(list.entry) === undefined ? unpackLists(decode<Buffer>(list)) : [];
  return (count) => {
    if (states.length <= 1) return count === total ? list : undefined;
    return { entry: pack(packLists([states.slice(count - 1, count)]), 'a state').entry, holds: [] };
  };
}

function decode<T>({ entry }: EncodedValue): T {
  return readEntry(entry, 0) as T;
}
