// Finds which items of a map have an outcome in its checkpoint. The outcomes themselves stay in storage.

import { isDeepStrictEqual } from 'node:util';
import { fillCounting } from '../../common/collections.js';
import { lastWhere } from '../../common/intervals.js';
import { type ItemList, pickItems, sliceItems } from '../../driver/items.js';
import type { AttemptAddress } from '../../protocol/addresses.js';
import { INDEX_ROW_BYTES, KEY_BYTES, OutcomeRank } from '../../protocol/batch-blobs.js';
import { hashWords, KEY_WORDS } from './keys.js';

/** A completion record that has outcomes to replay. */
export interface StoredBatch {
  address: AttemptAddress;
  outcomes: number;
  bytes: number;
  /** The place in the input of its first item. Formats 1 and 2 do not have it. */
  first?: number;
}

/** Items whose outcomes are all in one stored batch. */
export interface Hits {
  batch: StoredBatch;
  items: ItemList;
  /** For each item, which of the batch's outcomes is its own. */
  rows: Uint32Array;
}

/** A batch with the rows of its index. */
export interface IndexedBatch {
  batch: StoredBatch;
  rows: Buffer;
}

/** The outcomes of one batch that count, as no other batch has a better one for their items. */
export interface CountingRows {
  batch: StoredBatch;
  /** For each of the batch's outcomes, its {@link OutcomeRank}, or a higher number if it does not count. */
  ranks: Uint8Array;
  /** The argument of an outcome's item if that is a number, which is its own key. */
  numberAt(row: number): number | undefined;
}

/** The rank of a row that is never replayed, as it has failed or another row has a better outcome for its key. */
const UNUSED = 0xff;

/** The rows of all the batches are numbered together, from the earliest attempt to the latest, or in the order of their numbers. */
export class StoredIndex {
  /** How many stored outcomes no item has asked for yet. */
  unmatched = 0;
  readonly #batches: StoredBatch[];
  /** The first row of each batch, and then the number of rows. */
  readonly #firstRows = [0];
  readonly #keys: Int32Array;
  readonly #ranks: Uint8Array;
  readonly #keepsLastFailure: boolean;
  /**
   * A hash table of the rows that are replayed, by their keys. It holds each row's number plus one. Where the keys are
   * ascending numbers, as those of a range are, it is empty, and the rows themselves are searched.
   */
  readonly #slots: Uint32Array;
  /** The row after the last one that matched. Where the input is as it was, the next item needs no look-up. */
  #expected = 0;

  /**
   * Of several outcomes for one key a success wins, and then the earliest, or with `keepsLastFailure` the last failure.
   * None ranked after `worstRank` counts.
   */
  constructor(given: readonly IndexedBatch[], worstRank: number, keepsLastFailure = false) {
    this.#keepsLastFailure = keepsLastFailure;
    const ascending = inAscendingOrder(given);
    const batches = ascending ?? given;
    let count = 0;
    for (const { rows } of batches) {
      count += rows.length / INDEX_ROW_BYTES;
      this.#firstRows.push(count);
    }
    this.#batches = batches.map(({ batch }) => batch);
    this.#keys = new Int32Array(count * KEY_WORDS);
    this.#ranks = new Uint8Array(count);
    this.#slots = new Uint32Array(ascending ? 0 : 2 ** Math.ceil(Math.log2(1.5 * count + 1)));
    for (const [nth, { rows }] of batches.entries()) this.#add(rows, this.#firstRows[nth] as number, worstRank);
  }

  get counting(): CountingRows[] {
    return this.#batches.map((batch, nth) => {
      const first = this.#firstRows[nth] as number;
      const numberAt = (row: number): number | undefined => {
        const from = (first + row) * KEY_WORDS;
        return this.#keys[from] === 0 && this.#keys[from + 1] === 0 ? numberOf(this.#keys, from) : undefined;
      };
      return { batch, ranks: this.#ranks.subarray(first, this.#firstRows[nth + 1]), numberAt };
    });
  }

  /** Divides items into those to compute and those to replay. */
  match(items: ItemList): { misses: ItemList | undefined; hits: Hits[] } {
    if (this.unmatched === 0) return { misses: items, hits: [] };
    const keys = new Int32Array(items.keys.buffer, items.keys.byteOffset, items.args.length * KEY_WORDS);
    const inOrder = this.#matchInOrder(items, keys);
    if (inOrder !== undefined) return { misses: undefined, hits: inOrder };
    const misses: number[] = [];
    const groups = new Map<number, { positions: number[]; rows: number[] }>();
    let group = { positions: misses, rows: misses };
    let [from, to] = [0, 0];
    for (let position = 0; position < items.args.length; position++) {
      const row = this.#rowOf(keys, position * KEY_WORDS);
      if (row < 0) {
        misses.push(position);
        continue;
      }
      if (row < from || row >= to) {
        const nth = this.#batchOf(row);
        from = this.#firstRows[nth] as number;
        to = this.#firstRows[nth + 1] as number;
        group = groups.get(nth) ?? { positions: [], rows: [] };
        groups.set(nth, group);
      }
      group.positions.push(position);
      group.rows.push(row - from);
    }
    this.unmatched -= items.args.length - misses.length;
    const hits = [...groups].map(([nth, { positions, rows }]) => {
      return {
        batch: this.#batches[nth] as StoredBatch,
        items: pickItems(items, positions),
        rows: new Uint32Array(rows),
      };
    });
    return { misses: misses.length > 0 ? pickItems(items, misses) : undefined, hits };
  }

  /** Gives nothing unless the items are exactly the next rows, which one comparison of their bytes shows. */
  #matchInOrder(items: ItemList, keys: Int32Array): Hits[] | undefined {
    const first = this.#expected;
    const end = first + items.args.length;
    const stored = this.#keys.subarray(first * KEY_WORDS, end * KEY_WORDS);
    if (!isDeepStrictEqual(keys, stored) || this.#ranks.subarray(first, end).includes(UNUSED)) return undefined;
    const hits: Hits[] = [];
    for (let row = first; row < end; ) {
      const nth = this.#batchOf(row);
      const next = Math.min(end, this.#firstRows[nth + 1] as number);
      const rows = fillCounting(new Uint32Array(next - row), row - (this.#firstRows[nth] as number));
      hits.push({
        batch: this.#batches[nth] as StoredBatch,
        items: sliceItems(items, row - first, next - first),
        rows,
      });
      row = next;
    }
    this.#expected = end;
    this.unmatched -= end - first;
    return hits;
  }

  #batchOf(row: number): number {
    return lastWhere(this.#batches.length, (nth) => (this.#firstRows[nth] as number) <= row);
  }

  #add(rows: Buffer, firstRow: number, worstRank: number): void {
    const [keys, ranks, slots] = [this.#keys, this.#ranks, this.#slots];
    const view = new DataView(rows.buffer, rows.byteOffset, rows.length);
    for (let at = 0, row = firstRow; at < rows.length; at += INDEX_ROW_BYTES, row++) {
      const rank = rows[at + KEY_BYTES] as number;
      ranks[row] = UNUSED;
      for (let word = 0; word < KEY_WORDS; word++) keys[row * KEY_WORDS + word] = view.getInt32(at + 4 * word, true);
      if (rank > worstRank) continue;
      if (slots.length === 0) {
        ranks[row] = rank;
        this.unmatched++;
        continue;
      }
      const slot = this.#slotOf(keys, row * KEY_WORDS);
      const held = (slots[slot] as number) - 1;
      if (held < 0) this.unmatched++;
      else if (!this.#isBetter(rank, ranks[held] as number)) continue;
      else ranks[held] = UNUSED;
      slots[slot] = row + 1;
      ranks[row] = rank;
    }
  }

  #isBetter(rank: number, earlier: number): boolean {
    return rank < earlier || (this.#keepsLastFailure && rank === earlier && rank !== OutcomeRank.success);
  }

  /** The row to replay for the key that starts at `key[from]`, or -1. */
  #rowOf(key: Int32Array, from: number): number {
    const expected = this.#expected;
    const isExpected =
      expected < this.#ranks.length && this.#ranks[expected] !== UNUSED && this.#hasKey(expected, key, from);
    const row = isExpected ? expected : this.#lookUp(key, from);
    if (row >= 0) this.#expected = row + 1;
    return row;
  }

  #lookUp(key: Int32Array, from: number): number {
    if (this.#slots.length > 0) return (this.#slots[this.#slotOf(key, from)] as number) - 1;
    const wanted = numberOf(key, from);
    const row = lastWhere(this.#ranks.length, (one) => numberOf(this.#keys, one * KEY_WORDS) <= wanted);
    return this.#ranks[row] !== UNUSED && this.#hasKey(row, key, from) ? row : -1;
  }

  /** The slot that has the key, or the empty one where it would go. */
  #slotOf(key: Int32Array, from: number): number {
    const slots = this.#slots;
    const mask = slots.length - 1;
    const occurrence = Math.imul(key[from + 4] as number, 0x27d4eb2f);
    let slot = hashWords(key[from + 2] as number, (key[from + 3] as number) ^ occurrence) & mask;
    while (slots[slot] !== 0 && !this.#hasKey((slots[slot] as number) - 1, key, from)) slot = (slot + 1) & mask;
    return slot;
  }

  #hasKey(row: number, key: Int32Array, from: number): boolean {
    for (let word = 0; word < KEY_WORDS; word++)
      if (this.#keys[row * KEY_WORDS + word] !== key[from + word]) return false;
    return true;
  }
}

const double = new DataView(new ArrayBuffer(8));

/** A number's digest is eight zero bytes and then the number. */
function numberOf(key: Int32Array, from: number): number {
  double.setInt32(0, key[from + 2] as number, true);
  double.setInt32(4, key[from + 3] as number, true);
  return double.getFloat64(0, true);
}

/** Sorts the batches by their first numbers. Gives nothing unless each key is then a larger number than the last. */
function inAscendingOrder(batches: readonly IndexedBatch[]): IndexedBatch[] | undefined {
  const first = ({ rows }: IndexedBatch): number => (rows.length > 0 ? rows.readDoubleLE(8) : 0);
  const sorted = batches.toSorted((a, b) => first(a) - first(b));
  let last = Number.NEGATIVE_INFINITY;
  for (const { rows } of sorted) {
    const view = new DataView(rows.buffer, rows.byteOffset, rows.length);
    for (let at = 0; at < rows.length; at += INDEX_ROW_BYTES) {
      const number = view.getFloat64(at + 8, true);
      if (view.getFloat64(at) !== 0 || !(number > last)) return undefined;
      last = number;
    }
  }
  return sorted;
}
