// What becomes of the outcomes of a map: they are put in order, and a failure is made into an error.

import {
  describeThrown,
  TaskError,
  type TaskErrorDetails,
  TaskTimeoutError,
  WorkerCrashedError,
} from '../common/errors.js';
import type { Outcomes } from '../driver/items.js';
import { type Failure, failureKindAt } from '../protocol/values/entries.js';
import { serializationError } from '../protocol/values/unserializable.js';

/** Outcomes that wait to be yielded. */
export interface Delivery extends Outcomes {
  /** How many of the outcomes have been yielded. */
  taken: number;
  /** Whether the outcome is that of an argument which could not be sent. */
  isUnsendable: boolean;
}

/** Holds outcomes that have arrived, and gives them out in the input's order or in their own. */
export class ReorderBuffer {
  /** The delivery whose next item is the next to yield, if that has arrived. */
  current: Delivery | undefined;
  /** How many items have been yielded. In order, that is also the index of the next. */
  yielded = 0;
  /** One more than the highest index that has arrived. */
  reach = 0;
  readonly #keepOrder: boolean;
  /** The deliveries by the index of their next item. A `Map` also keeps the order in which they arrived. */
  readonly #waiting = new Map<number, Delivery>();

  constructor(keepOrder: boolean) {
    this.#keepOrder = keepOrder;
  }

  add(delivery: Delivery): void {
    this.reach = Math.max(this.reach, (delivery.items.indices.at(-1) ?? -1) + 1);
    this.#wait(delivery);
    this.current ??= this.#next();
  }

  /** How many items of the current delivery are sure to come next, one after another. */
  get readyCount(): number {
    const { items, taken } = this.current as Delivery;
    const left = items.indices.length - taken;
    return !this.#keepOrder || items.indices.at(-1) === this.yielded + left - 1 ? left : 1;
  }

  /** Moves past `count` items that are ready. Returns whether they were the last of their delivery. */
  advance(count: number): boolean {
    const delivery = this.current as Delivery;
    const { indices } = delivery.items;
    this.yielded += count;
    delivery.taken += count;
    const isSpent = delivery.taken === indices.length;
    if (!isSpent && (!this.#keepOrder || indices[delivery.taken] === this.yielded)) return false;
    if (!isSpent) this.#wait(delivery);
    this.current = this.#next();
    return isSpent;
  }

  /** The first failure among the outcomes that wait, as a delivery whose next item it is. */
  findFailure(): Delivery | undefined {
    for (const delivery of this.#waiting.values()) {
      const { bytes, offsets, items } = delivery;
      for (let taken = delivery.taken; delivery.failed > 0 && taken < items.args.length; taken++)
        if (failureKindAt(bytes, offsets[taken] as number) !== undefined) return { ...delivery, taken };
    }
    return undefined;
  }

  clear(): void {
    this.#waiting.clear();
    this.current = undefined;
  }

  #wait(delivery: Delivery): void {
    this.#waiting.set(delivery.items.indices[delivery.taken] as number, delivery);
  }

  #next(): Delivery | undefined {
    const index = this.#keepOrder ? this.yielded : (this.#waiting.keys().next().value ?? -1);
    const delivery = this.#waiting.get(index);
    this.#waiting.delete(index);
    return delivery;
  }
}

export interface FailedItem {
  /** Absent for an item that an earlier format has stored. */
  index: number | undefined;
  arg: unknown;
  attempts: number;
  /** Whether the value that could not be serialized is the argument, and not the result. */
  isUnsendable: boolean;
}

export function itemError(failure: Failure, { isUnsendable, ...item }: FailedItem): TaskError {
  const subject = item.index === undefined ? 'an item' : `item ${item.index}`;
  if (failure.kind !== 'value') return failureError(subject, failure, item);
  const cause = serializationError(`${isUnsendable ? '' : 'result of '}${subject}`, String(failure.detail));
  return new TaskError(cause.message, { ...item, cause });
}

/** The error of an item or a task that threw, timed out or crashed. `subject` names it. */
export function failureError(subject: string, { kind, detail }: Failure, details: TaskErrorDetails): TaskError {
  const { attempts = 0 } = details;
  const failed = `${subject} failed${attempts > 1 ? ` after ${attempts} attempts` : ''}`;
  if (kind === 'timeout') return new TaskTimeoutError(`${failed}: it timed out, as it ${detail}.`, details);
  if (kind === 'crash') return new WorkerCrashedError(`${failed}: ${detail}.`, details);
  return new TaskError(`${failed}: ${describeThrown(detail).slice(0, 10_000)}`, { ...details, cause: detail });
}
