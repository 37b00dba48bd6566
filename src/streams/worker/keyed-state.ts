// The state of a `reduce`, in buckets that are decoded only when they are used.

import { type Frozen, packLists, thaw, unpackLists } from '../../protocol/values/list.js';
import { hashOf, type KeyId } from '../keys.js';
import { freezeElement } from '../pieces.js';

/** An epoch decodes and encodes only the buckets that its keys are in. The number is part of the stored format. */
const BUCKETS = 256;

export interface KeyedValue {
  id: KeyId;
  value: unknown;
}

/** The value of each key, in one instance of a `reduce`. */
export class KeyedState {
  readonly #cells = new Map<KeyId, KeyedValue>();
  /** A bucket is `null` while it is empty, encoded until it is used, and then an array of cells. */
  readonly #buckets: (null | Buffer | KeyedValue[])[];

  constructor(saved: Buffer | undefined) {
    this.#buckets = saved ? (unpackLists(saved)[0] as (Buffer | null)[]) : new Array(BUCKETS).fill(null);
  }

  /** Returns the key's cell. For a new key, it stores `first` and returns nothing. */
  find(id: KeyId, first: unknown): KeyedValue | undefined {
    const known = this.#cells.get(id);
    if (known !== undefined) return known;
    const bucket = this.#open((hashOf(id) >>> 16) % BUCKETS);
    const stored = this.#cells.get(id);
    if (stored === undefined) this.#add(bucket, { id, value: first });
    return stored;
  }

  *values(): Generator<unknown> {
    for (let at = 0; at < BUCKETS; at++) for (const { value } of this.#open(at)) yield value;
  }

  save(): Buffer {
    const freezeAll = (cells: KeyedValue[]): Frozen[] =>
      cells.map(({ value }) => freezeElement(value, 'what reduce returned'));
    return packLists([
      this.#buckets.map((bucket) =>
        Array.isArray(bucket) ? packLists([bucket.map(({ id }) => id), freezeAll(bucket)]) : bucket,
      ),
    ]);
  }

  #open(at: number): KeyedValue[] {
    const stored = this.#buckets[at];
    if (Array.isArray(stored)) return stored;
    const cells: KeyedValue[] = [];
    const [ids = [], values = []] = stored ? unpackLists(stored) : [];
    for (const [nth, id] of (ids as KeyId[]).entries()) this.#add(cells, { id, value: thaw(values[nth] as Frozen) });
    this.#buckets[at] = cells;
    return cells;
  }

  #add(bucket: KeyedValue[], cell: KeyedValue): void {
    bucket.push(cell);
    this.#cells.set(cell.id, cell);
  }
}
