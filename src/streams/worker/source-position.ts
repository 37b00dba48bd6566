// Where a source stands after an element. A source that advances only after `collect` is saved as it was before that,
// and would collect the element again. So a position also says what has been collected since the state last changed.
import { crc32 } from 'node:zlib';
import { type Frozen, unpackLists } from '../../protocol/values/list.js';

/**
 * How many elements have been collected in one state, with a checksum of them all. The checksum of the first is there
 * once the source has collected several in any one state.
 */
type Repeats = [count: number, sum: number, firstSum?: number];

/** A frozen value never has an array inside it, so this can be told from the bare state that format 1 stored. */
export type Position = [repeats: Repeats, state: Frozen];

/** The last of the positions in a stored list. */
export function readPosition(saved: Buffer): { state: Frozen; repeats: Repeats | undefined } {
  const last = (unpackLists(saved)[0]?.at(-1) ?? null) as Frozen | Position;
  const isPosition = Array.isArray(last) && Array.isArray(last[0]);
  return isPosition
    ? { state: last[1] as Frozen, repeats: last[0] as Repeats }
    : { state: last as Frozen, repeats: undefined };
}

/** Follows what a source collects, and leaves out what it collected before it was resumed. */
export class PositionTracker {
  #state: Frozen | undefined;
  #repeats: Repeats = [0, 0];
  /**
   * Elements that may be repeats. They are held back until that is certain, because a live source may give new elements
   * in the same state.
   */
  #resumed: { repeats: Repeats; held: [Frozen, Position][] } | undefined;

  /** Whether the source has ever collected several elements in one state, as one that reads pages does. */
  #hasPages: boolean;
  /** Whether the source was resumed in a state that it did not collect in again, so that it had advanced already. */
  #hadAdvanced = false;
  readonly #onGap: () => void;

  /** `onGap` is called if the source may have been resumed past the rest of a page. */
  constructor(saved: ReturnType<typeof readPosition> | undefined, onGap: () => void) {
    this.#onGap = onGap;
    this.#hasPages = saved?.repeats?.length === 3;
    this.#state = saved?.state;
    this.#resumed = saved?.repeats && { repeats: saved.repeats, held: [] };
  }

  /** Gives the elements that are to go on, each with the position after it. */
  add(element: Frozen, state: Frozen): [Frozen, Position][] {
    const isSameState = this.#state !== undefined && areEqual(state, this.#state);
    const [count, sum, firstSum = sum] = isSameState ? this.#repeats : [0, 0];
    const own = crc32(Buffer.isBuffer(element) ? element : JSON.stringify(element), sum);
    this.#state = state;
    this.#hasPages ||= count > 0;
    this.#repeats = this.#hasPages ? [count + 1, own, count === 0 ? own : firstSum] : [1, own];
    this.#checkGap(!isSameState);
    const next: [Frozen, Position] = [element, [this.#repeats, state]];
    if (this.#resumed === undefined) return [next];
    const {
      repeats: [total, totalSum, first = totalSum],
      held,
    } = this.#resumed;
    held.push(next);
    const mayBeRepeat = isSameState && (count > 0 || own === first);
    if (mayBeRepeat && held.length < total) return [];
    this.#resumed = undefined;
    return mayBeRepeat && own === totalSum ? [] : held;
  }

  /** Gives the elements that were still held back when the source ended, which therefore were not repeats. */
  end(): [Frozen, Position][] {
    this.#checkGap(true);
    return this.#resumed?.held.splice(0) ?? [];
  }

  #checkGap(hasAdvanced: boolean): void {
    this.#hadAdvanced ||= hasAdvanced && this.#resumed?.held.length === 0;
    if (!this.#hadAdvanced || !this.#hasPages) return;
    this.#hadAdvanced = false;
    this.#onGap();
  }
}

function areEqual(a: Frozen, b: Frozen): boolean {
  if (Buffer.isBuffer(a) && Buffer.isBuffer(b)) return a.equals(b);
  return Array.isArray(a) && Array.isArray(b)
    ? a.length === b.length && a.every((part, at) => part === b[at])
    : a === b;
}
