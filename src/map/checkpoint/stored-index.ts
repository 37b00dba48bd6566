// Finds which items of a map have an outcome in its checkpoint. The outcomes themselves stay in storage.

import { type ItemList, pickItems } from '../../driver/items.js';
import type { AttemptAddress } from '../../protocol/addresses.js';
import { INDEX_ROW_BYTES, KEY_BYTES } from '../../protocol/batch-blobs.js';
import { hashWords, KEY_WORDS } from './keys.js';

/** A completion record that has outcomes to replay. */
export interface StoredBatch {
  address: AttemptAddress;
  outcomes: number;
  bytes: number;
}

/** Items whose outcomes are all in one stored batch. */
export interface Hits {
  batch: StoredBatch;
  items: ItemList;
  /** For each item, which of the batch's outcomes is its own. */
  rows: number[];
}

/** A batch with the rows of its index. */
export interface IndexedBatch {
  batch: StoredBatch;
  rows: Buffer;
}

/** The rank of a row that is never replayed, as it has failed or another row has a better outcome for its key. */
const UNUSED = 0xff;

/** The rows of all the batches are numbered together, from the earliest attempt to the latest. */
export class StoredIndex {
  /** How many stored outcomes no item has asked for yet. */
  unmatched = 0;
  readonly #batches: StoredBatch[];
  /** The first row of each batch, and then the number of rows. */
  readonly #firstRows = [0];
  readonly #keys: Int32Array;
  readonly #ranks: Uint8Array;
  /** A hash table of the rows that are replayed, by their keys. It holds each row's number plus one. */
  readonly #slots: Uint32Array;
  /** The row after the last one that matched. Where the input is as it was, the next item needs no look-up. */
  #expected = 0;

  /** Of several outcomes for one key a success wins, and then the earliest. None ranked after `worstRank` counts. */
  constructor(batches: readonly IndexedBatch[], worstRank: number) {
    let count = 0;
    for (const { rows } of batches) {
      count += rows.length / INDEX_ROW_BYTES;
      this.#firstRows.push(count);
    }
    this.#batches = batches.map(({ batch }) => batch);
    this.#keys = new Int32Array(count * KEY_WORDS);
    this.#ranks = new Uint8Array(count);
    this.#slots = new Uint32Array(2 ** Math.ceil(Math.log2(1.5 * count + 1)));
    for (const [nth, { rows }] of batches.entries()) this.#add(rows, this.#firstRows[nth] as number, worstRank);
  }

  /** Divides items into those to compute and those to replay. */
  match(items: ItemList): { misses: ItemList | undefined; hits: Hits[] } {
    if (this.unmatched === 0) return { misses: items, hits: [] };
    const keys = new Int32Array(items.keys.buffer, items.keys.byteOffset, items.args.length * KEY_WORDS);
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
      return { batch: this.#batches[nth] as StoredBatch, items: pickItems(items, positions), rows };
    });
    return { misses: misses.length > 0 ? pickItems(items, misses) : undefined, hits };
  }

  #add(rows: Buffer, firstRow: number, worstRank: number): void {
    const [keys, ranks, slots] = [this.#keys, this.#ranks, this.#slots];
    const view = new DataView(rows.buffer, rows.byteOffset, rows.length);
    for (let at = 0, row = firstRow; at < rows.length; at += INDEX_ROW_BYTES, row++) {
      const rank = rows[at + KEY_BYTES] as number;
      ranks[row] = UNUSED;
      if (rank > worstRank) continue;
      for (let word = 0; word < KEY_WORDS; word++) keys[row * KEY_WORDS + word] = view.getInt32(at + 4 * word, true);
      const slot = this.#slotOf(keys, row * KEY_WORDS);
      const held = (slots[slot] as number) - 1;
      if (held < 0) this.unmatched++;
      else if ((ranks[held] as number) <= rank) continue;
      else ranks[held] = UNUSED;
      slots[slot] = row + 1;
      ranks[row] = rank;
    }
  }

  /** The row to replay for the key that starts at `key[from]`, or -1. */
  #rowOf(key: Int32Array, from: number): number {
    const expected = this.#expected;
    const isExpected =
      expected < this.#ranks.length && this.#ranks[expected] !== UNUSED && this.#hasKey(expected, key, from);
    const row = isExpected ? expected : (this.#slots[this.#slotOf(key, from)] as number) - 1;
    if (row >= 0) this.#expected = row + 1;
    return row;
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

  #batchOf(row: number): number {
    let [low, high] = [0, this.#batches.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >>> 1;
      if ((this.#firstRows[middle] as number) <= row) low = middle;
      else high = middle - 1;
    }
    return low;
  }
}
