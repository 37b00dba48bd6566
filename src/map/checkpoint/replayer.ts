import { eraseAttempt } from '../../driver/attempt-monitor.js';
import type { Engine } from '../../driver/engine.js';
import { firstIndex, type ItemList } from '../../driver/items.js';
import type { Outcomes } from '../../driver/outcomes.js';
import { attemptBlobKey } from '../../protocol/addresses.js';
import { type BatchResults, openResults } from '../../protocol/batch-blobs.js';
import { failureKindAt } from '../../protocol/values/entries.js';
import { DamagedData } from '../../protocol/version.js';
import type { Hits, StoredBatch } from './stored-index.js';

const AT_ONCE = 16;

/** Shuffled input comes back to the same blobs again and again. */
const CACHE_BYTES = 128 * 2 ** 20;

export interface ReplayHooks {
  hasRoomFor(index: number): boolean;
  deliver(outcomes: Outcomes): void;
  /** The stored outcomes of these items did not read back. */
  recompute(items: ItemList): void;
  fail(error: unknown): void;
}

interface Cached {
  results: Promise<BatchResults | undefined>;
  /** How many of its outcomes have yet to be replayed. */
  unused: number;
}

/** Fetches stored outcomes as there is room for them. */
export class Replayer {
  fetchingBytes = 0;
  readonly #engine: Engine;
  readonly #hooks: ReplayHooks;
  /** In the order of their first items. */
  readonly #queue = new Set<Hits>();
  /** From the least recently used to the most. */
  readonly #cache = new Map<StoredBatch, Cached>();
  readonly #damaged = new Set<StoredBatch>();
  #cachedBytes = 0;
  #fetching = 0;

  constructor(engine: Engine, hooks: ReplayHooks) {
    this.#engine = engine;
    this.#hooks = hooks;
  }

  add(hits: readonly Hits[]): void {
    for (const group of hits) this.#queue.add(group);
    this.wake();
  }

  wake(): void {
    for (const hits of this.#queue) {
      if (this.#fetching >= AT_ONCE || !this.#hooks.hasRoomFor(firstIndex(hits.items))) return;
      this.#queue.delete(hits);
      this.#replay(hits).catch((error: unknown) => this.#hooks.fail(error));
    }
  }

  stop(): void {
    this.#queue.clear();
    this.#cache.clear();
  }

  async #replay({ batch, items, rows }: Hits): Promise<void> {
    this.#fetching++;
    this.fetchingBytes += batch.bytes;
    const results = this.#damaged.has(batch) ? undefined : await this.#results(batch, rows.length);
    this.#fetching--;
    this.fetchingBytes -= batch.bytes;
    if (results === undefined) this.#hooks.recompute(items);
    else this.#hooks.deliver(pickOutcomes(results, items, rows));
    this.wake();
  }

  #results(batch: StoredBatch, using: number): Promise<BatchResults | undefined> {
    const cached = this.#cache.get(batch) ?? { results: this.#fetch(batch), unused: batch.outcomes };
    this.#drop(batch);
    cached.unused -= using;
    if (cached.unused === 0) return cached.results;
    for (const oldest of this.#cache.keys()) {
      if (this.#cachedBytes + batch.bytes <= CACHE_BYTES) break;
      this.#drop(oldest);
    }
    this.#cache.set(batch, cached);
    this.#cachedBytes += batch.bytes;
    return cached.results;
  }

  #drop(batch: StoredBatch): void {
    if (this.#cache.delete(batch)) this.#cachedBytes -= batch.bytes;
  }

  async #fetch(batch: StoredBatch): Promise<BatchResults | undefined> {
    const { address } = batch;
    try {
      return openResults(await this.#engine.backend.blobs.get(attemptBlobKey(address, 'results')), address);
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      this.#engine.warn(`${error.message}. Its items are computed again.`);
      this.#damaged.add(batch);
      await eraseAttempt(this.#engine, address);
      return undefined;
    }
  }
}

/** Copies the wanted entries, so that waiting to be yielded holds no more of the blob than they need. */
function pickOutcomes({ outcomes, itemAttempt }: BatchResults, items: ItemList, rows: readonly number[]): Outcomes {
  const offsets = new Uint32Array(rows.length);
  const pieces: Buffer[] = [];
  let [length, failed, runStart] = [0, 0, -1];
  rows.forEach((row, at) => {
    const [start, end] = [outcomes.offsets[row] as number, outcomes.offsets[row + 1] as number];
    if (failureKindAt(outcomes.bytes, start) !== undefined) failed++;
    offsets[at] = length;
    length += end - start;
    if (runStart < 0) runStart = start;
    if (rows[at + 1] === row + 1) return;
    pieces.push(outcomes.bytes.subarray(runStart, end));
    runStart = -1;
  });
  return { items, bytes: Buffer.concat(pieces), offsets, failed, attempts: itemAttempt };
}
