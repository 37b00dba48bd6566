import type { Outcomes } from '../driver/outcomes.js';

/** Outcomes that wait to be yielded. */
export interface Delivery extends Outcomes {
  /** How many of them have been. */
  taken: number;
  /** Whether it is an argument that could not be sent, and not the outcome of running one. */
  isRefusal: boolean;
}

/** Holds outcomes that have arrived, and gives them out in the input's order or in their own. */
export class ReorderBuffer {
  /** The delivery whose next item is the next to yield, if that has arrived. */
  current: Delivery | undefined;
  /** How many items have been yielded. In order, that is also the index of the next. */
  yielded = 0;
  readonly #keepOrder: boolean;
  /** By the index of each one's next item. A map also remembers the order of arrival. */
  readonly #waiting = new Map<number, Delivery>();

  constructor(keepOrder: boolean) {
    this.#keepOrder = keepOrder;
  }

  add(delivery: Delivery): void {
    this.#wait(delivery);
    this.current ??= this.#next();
  }

  /** Moves past the current item. Returns whether that was the last of its delivery. */
  advance(): boolean {
    const delivery = this.current as Delivery;
    const { indices } = delivery.items;
    this.yielded++;
    const isSpent = ++delivery.taken === indices.length;
    if (!isSpent && (!this.#keepOrder || indices[delivery.taken] === this.yielded)) return false;
    if (!isSpent) this.#wait(delivery);
    this.current = this.#next();
    return isSpent;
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
