// A job's input is stored in pages: encoded items with their checkpoint keys, and the outcomes that the checkpoint had.

import { LRUCache } from 'lru-cache';
import type { Storage } from '../../backends/ports.js';
import { fillCounting, getOrInsert } from '../../common/collections.js';
import { countIn, eachInterval, type Intervals, intervalsOf, lastWhere } from '../../common/intervals.js';
import { type ItemList, joinItems, sliceItems } from '../../driver/items.js';
import { ItemKeys } from '../../map/checkpoint/keys.js';
import type { Hits, StoredBatch } from '../../map/checkpoint/stored-index.js';
import { bytesOfEntries } from '../../protocol/batch-blobs.js';
import { DamagedData, decodeBlob, encodeBlobPieces, type Pieces } from '../../protocol/blob.js';
import type { JobAddress } from '../../protocol/jobs.js';
import { entryOffsets } from '../../protocol/values/entries.js';
import { EntryWriter } from '../../protocol/values/entry-writer.js';
import type { InputForm, NumberRange } from './lease.js';
import { Series } from './series.js';
import type { SourcePosition } from './sources.js';

export const PAGE = { items: 16_384, bytes: 4 * 2 ** 20 };

/** A row of the series `input`. This is part of the stored format. */
export interface PageRef {
  first: number;
  count: number;
  /** Absent if the page has nothing to store. */
  key?: string;
  /** Where the source goes on after this page, if a coordinator is reading it. */
  position?: SourcePosition;
  /** The last page has no items, and only says that the input has ended. */
  isLast?: boolean;
}

/** Items whose outcomes are in one batch of the checkpoint, and which of its outcomes they are. */
export interface StoredHits {
  batch: StoredBatch;
  items: Intervals;
  rows: Intervals;
}

interface Page {
  /** Absent for a range. */
  items: ItemList | undefined;
  hits: StoredHits[];
}

/** Without `items`, only the hits are stored. */
export function encodePage(items: ItemList | undefined, hits: readonly Hits[]): Pieces {
  const stored = hits.map(({ batch, items, rows }) => ({
    batch,
    items: intervalsOf(items.indices),
    rows: intervalsOf(rows),
  }));
  const demands = items?.demands ? [Buffer.from(JSON.stringify(items.demands))] : [];
  return encodeBlobPieces([
    Buffer.from(JSON.stringify(stored)),
    ...(items ? [bytesOfEntries(items), items.keys, ...demands] : []),
  ]);
}

/** The items are left encoded, so their `args` are empty. */
function listOf(first: number, bytes: Buffer, keys: Buffer): ItemList {
  const offsets = entryOffsets(bytes);
  const count = offsets.length - 1;
  return {
    indices: fillCounting(new Float64Array(count), first),
    args: new Array(count),
    pieces: [bytes],
    offsets,
    keys,
  };
}

/** Encodes a part of a range just as a map would. */
export function rangeItems({ start, step }: NumberRange, isIndexed: boolean, first: number, count: number): ItemList {
  const [writer, keys] = [new EntryWriter(), new ItemKeys()];
  for (let index = first; index < first + count; index++) {
    const sent = isIndexed ? [start + step * index, index] : start + step * index;
    keys.add(sent, writer.value(sent));
  }
  return listOf(first, writer.take(), keys.take());
}

const CACHED_PAGES = 16;

/** Reads a job's input, which may still be growing. */
export class StoredInput {
  readonly pages: PageRef[] = [];
  /** Absent until the last page is known. */
  total: number | undefined;
  readonly #storage: Storage;
  readonly #form: InputForm;
  readonly #series: Series<PageRef>;
  readonly #cache = new LRUCache<PageRef, Promise<Page>>({ max: CACHED_PAGES });

  constructor(storage: Storage, job: JobAddress, form: InputForm) {
    this.#storage = storage;
    this.#form = form;
    this.#series = new Series(storage, job, 'input');
    this.total = form.range?.count;
  }

  /** Learns of the pages that have been stored since the last call, which must have ended. */
  async refresh(): Promise<void> {
    if (!this.#form.hasPages || this.pages.at(-1)?.isLast) return;
    for await (const page of this.#series.readToEnd()) this.add(page);
  }

  /** Learns of a page that this process has stored. */
  add(page: PageRef): void {
    this.pages.push(page);
    if (page.isLast) this.total = page.first;
  }

  /** The page that has an index, if there is one yet. */
  pageAt(index: number): PageRef | undefined {
    if (!this.#form.hasPages) {
      const count = Math.min(PAGE.items, (this.total as number) - index);
      return count > 0 ? { first: index, count } : undefined;
    }
    const page = this.pages[lastWhere(this.pages.length, (at) => (this.pages[at] as PageRef).first <= index)];
    return page !== undefined && index < page.first + page.count ? page : undefined;
  }

  async hitsIn(page: PageRef): Promise<StoredHits[]> {
    return page.key === undefined ? [] : (await this.#load(page)).hits;
  }

  /** `intervals` ascend, and are not empty. */
  async itemsAt(intervals: Intervals): Promise<ItemList> {
    const { range, isIndexed } = this.#form;
    const lists: ItemList[] = [];
    for (const [first, count] of eachInterval(intervals)) {
      if (range !== undefined) lists.push(rangeItems(range, isIndexed, first, count));
      for (let from = first, to = first; range === undefined && from < first + count; from = to) {
        const page = this.pageAt(from);
        if (page === undefined) throw new DamagedData(`The stored input of ${countIn(intervals)} items is missing`);
        to = Math.min(first + count, page.first + page.count);
        lists.push(sliceItems((await this.#load(page)).items as ItemList, from - page.first, to - page.first));
      }
    }
    return joinItems(lists);
  }

  #load(page: PageRef): Promise<Page> {
    return getOrInsert(this.#cache, page, async () => {
      const key = page.key as string;
      const [hits, bytes, keys, demands] = decodeBlob(await this.#storage.blobs.get(key), `The blob ${key}`);
      return {
        hits: JSON.parse(String(hits)),
        items: bytes && {
          ...listOf(page.first, bytes, keys as Buffer),
          demands: demands && JSON.parse(String(demands)),
        },
      };
    });
  }
}
