// Lists of encoded items, and the queue in which they wait for a batch.

import { concatArrays } from '../common/collections.js';
import { intervalsOf } from '../common/intervals.js';
import type { Demand } from '../options/limits.js';
import type { AttemptAddress } from '../protocol/addresses.js';
import { type BatchInput, bytesOfEntries, type EntryPieces, KEY_BYTES } from '../protocol/batch-blobs.js';
import type { Failure } from '../protocol/values/entries.js';
import { failureEntry } from '../protocol/values/entry-writer.js';

/** Items in the order of their input, each as it was given and as it travels. */
export interface ItemList extends EntryPieces {
  /** Each item's position in the input. */
  indices: Float64Array;
  args: unknown[];
  /** Each item's checkpoint key. Empty without a checkpoint. */
  keys: Buffer;
  /** What each item needs of the limits, if those have keys or weights. */
  demands?: Demand[];
}

/** Pieces this small cost more to keep apart than to copy. */
const SMALL_PIECE_BYTES = 16 * 1024;

const LONG_LIST_ITEMS = 16_384;

export function firstIndex(items: ItemList): number {
  return items.indices[0] as number;
}

export function encodedLength({ offsets }: ItemList): number {
  return (offsets[offsets.length - 1] as number) - (offsets[0] as number);
}

export function batchInputOf(items: ItemList): BatchInput {
  return { args: items, keys: items.keys, indices: items.keys.length === 0 ? [] : intervalsOf(items.indices) };
}

/** Shares memory with `items`. */
export function sliceItems(items: ItemList, from: number, to = items.args.length): ItemList {
  if (from === 0 && to === items.args.length) return items;
  return {
    indices: items.indices.subarray(from, to),
    args: items.args.slice(from, to),
    pieces: items.pieces,
    offsets: items.offsets.subarray(from, to + 1),
    keys: items.keys.subarray(from * KEY_BYTES, to * KEY_BYTES),
    demands: items.demands?.slice(from, to),
  };
}

/** The items at `positions`, which ascend. */
export function pickItems(items: ItemList, positions: readonly number[]): ItemList {
  const runs: ItemList[] = [];
  for (let from = 0, to = 1; from < positions.length; to++) {
    if (to < positions.length && positions[to] === (positions[to - 1] as number) + 1) continue;
    runs.push(sliceItems(items, positions[from] as number, (positions[to - 1] as number) + 1));
    from = to;
  }
  return joinItems(runs);
}

export function joinItems(lists: readonly ItemList[]): ItemList {
  if (lists.length === 1) return lists[0] as ItemList;
  const count = lists.reduce((sum, list) => sum + list.args.length, 0);
  const indices = new Float64Array(count);
  const offsets = new Uint32Array(count + 1);
  let at = 0;
  for (const list of lists) {
    indices.set(list.indices, at);
    shiftInto(offsets.subarray(at), list.offsets);
    at += list.args.length;
  }
  const args = concatArrays(lists.map((list) => list.args));
  const all = lists.flatMap((list) => bytesOfEntries(list));
  const pieces = (offsets[count] as number) < all.length * SMALL_PIECE_BYTES ? [Buffer.concat(all)] : all;
  const demands = lists[0]?.demands && concatArrays(lists.map((list) => list.demands ?? []));
  return { indices, args, pieces, offsets, keys: Buffer.concat(lists.map(({ keys }) => keys)), demands };
}

/** Copies offsets, so that they go on from the one that `target` starts with. */
function shiftInto(target: Uint32Array, offsets: Uint32Array): void {
  const shift = (target[0] as number) - (offsets[0] as number);
  for (let at = 1; at < offsets.length; at++) target[at] = (offsets[at] as number) + shift;
}

/** Splits into at most `pieces` lists of about the same length. */
export function splitItems(items: ItemList, pieces: number): ItemList[] {
  const count = items.args.length;
  const size = Math.ceil(count / pieces);
  const lists: ItemList[] = [];
  for (let from = 0; from < count; from += size) lists.push(sliceItems(items, from, Math.min(count, from + size)));
  return lists;
}

/** Items that wait for their first batch. */
export class Backlog {
  count = 0;
  bytes = 0;
  readonly #lists: ItemList[] = [];

  get firstIndex(): number | undefined {
    return this.#lists[0]?.indices[0];
  }

  push(items: ItemList): void {
    this.#lists.push(items);
    this.count += items.args.length;
    this.bytes += encodedLength(items);
  }

  /**
   * Takes up to `count` items and `maxBytes`, but always at least one item. With `mayBeFewer`, a long list that is half
   * a batch by itself is joined to no other, which would copy it.
   */
  take(count: number, maxBytes: number, mayBeFewer = false): ItemList {
    const staysApart = (list: ItemList | undefined): boolean =>
      mayBeFewer && list !== undefined && list.args.length >= Math.max(LONG_LIST_ITEMS, count / 2);
    const taken: ItemList[] = [];
    let items = 0;
    let bytes = 0;
    let whole = 0;
    for (const list of this.#lists) {
      if (items > 0 && (staysApart(list) || staysApart(taken[0]))) break;
      const sizeOf = (length: number): number => (list.offsets[length] as number) - (list.offsets[0] as number);
      let length = Math.min(list.args.length, count - items);
      while (length > (items === 0 ? 1 : 0) && bytes + sizeOf(length) > maxBytes) length--;
      if (length > 0) taken.push(sliceItems(list, 0, length));
      items += length;
      bytes += sizeOf(length);
      if (length < list.args.length) {
        this.#lists[whole] = sliceItems(list, length);
        break;
      }
      whole++;
    }
    this.#lists.splice(0, whole);
    this.count -= items;
    this.bytes -= bytes;
    return joinItems(taken);
  }
}

/** Items with their final outcomes. */
export interface Outcomes {
  items: ItemList;
  /** The encoded outcomes. `offsets` says where each item's outcome starts. */
  bytes: Buffer;
  offsets: Uint32Array;
  failed: number;
  /** How many attempts were charged to each of these items. */
  attempts: number;
  /** The attempt that has stored them. `rows` are given if they are replayed, and say which of its outcomes they are. */
  origin?: { address: AttemptAddress; rows?: Uint32Array };
  /** By an item's index, the objects of the refs in its result. Holding them here keeps them alive. */
  holds?: ReadonlyMap<number, readonly unknown[]>;
}

/** The outcomes of items that have all failed alike, without an executor reporting it. */
export function failedOutcome(items: ItemList, failure: Failure, attempts: number): Outcomes {
  const [entry, failed] = [failureEntry(failure), items.args.length];
  const offsets = Uint32Array.from(items.indices, (_, at) => at * entry.length);
  return { items, bytes: Buffer.alloc(failed * entry.length, entry), offsets, failed, attempts };
}
