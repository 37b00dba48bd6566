// Opens the checkpoint of a map, and fetches the stored outcomes of its items.

import { LRUCache } from 'lru-cache';
import { fetchPayload, payloadOf } from '../../backends/payloads.js';
import type { Storage } from '../../backends/ports.js';
import { forEachConcurrently } from '../../common/async.js';
import { getOrInsert } from '../../common/collections.js';
import { quote } from '../../common/errors.js';
import { warnOfTrouble } from '../../common/warnings.js';
import { NO_HISTORY } from '../../driver/batch.js';
import { eraseAttempt } from '../../driver/collect.js';
import type { Engine } from '../../driver/engine.js';
import type { Execution } from '../../driver/execution.js';
import { firstIndex, type ItemList, type Outcomes } from '../../driver/items.js';
import type { MapOptions } from '../../options/map-options.js';
import type { MapStats } from '../../options/stats.js';
import { type AttemptAddress, attemptBlobKey, type ExecutionAddress } from '../../protocol/addresses.js';
import type { Identity } from '../../protocol/archive.js';
import { type BatchResults, decodeIndex, decodeResults, OutcomeRank } from '../../protocol/batch-blobs.js';
import { DamagedData } from '../../protocol/blob.js';
import { readAttempt } from '../../protocol/records.js';
import { failureKindAt } from '../../protocol/values/entries.js';
import {
  isUsedByAnother,
  markExecutionEnded,
  readAttempts,
  registerExecution,
  type StoredAttempt,
} from './generation.js';
import { openGeneration, purgeIfSuperseded } from './heads.js';
import { type Hits, type IndexedBatch, type StoredBatch, StoredIndex } from './stored-index.js';

/** Loads the keys of what is to be replayed. Damaged batches are erased, so that their items are computed again. */
export async function loadIndex(engine: Engine, generation: string, replayErrors = false): Promise<StoredIndex> {
  const attempts = await readAttempts(engine, generation);
  const batches = await readIndexes(engine, attempts, (address, error) => discardDamaged(engine, address, error));
  return new StoredIndex(batches, replayErrors ? OutcomeRank.failure : OutcomeRank.success);
}

export async function readIndexes(
  engine: Engine,
  attempts: readonly StoredAttempt[],
  onError: (address: AttemptAddress, error: unknown) => Promise<undefined> | undefined,
): Promise<IndexedBatch[]> {
  const batches = new Array<IndexedBatch | undefined>(attempts.length);
  await forEachConcurrently([...attempts.entries()], async ([nth, attempt]) => {
    if (attempt.row.state === 'revoked') return;
    batches[nth] = await readIndex(engine, attempt).catch((error) => onError(attempt.address, error));
  });
  return batches.filter((batch) => batch !== undefined);
}

async function readIndex({ backend }: Engine, { address, row }: StoredAttempt): Promise<IndexedBatch | undefined> {
  const record = readAttempt(row);
  if (record.state !== 'done' || record.completion.outcomes === 0) return undefined;
  const { outcomes, bytes, first } = record.completion;
  const rows = decodeIndex(await fetchPayload(backend.blobs, payloadOf(record.completion, address, 'index')), address);
  return { batch: { address, outcomes, bytes, first }, rows };
}

const AT_ONCE = 16;

/** Input in another order needs the same blobs again and again, so this much of them is kept. */
const CACHE_BYTES = 128 * 2 ** 20;

interface Cached {
  results: Promise<BatchResults | undefined>;
  /** How many of the batch's outcomes have yet to be replayed. */
  unused: number;
}

/** Fetches stored outcomes as there is room for them, and has their items computed again if they do not read back. */
export class Replayer {
  readonly #execution: Execution;
  readonly #stats: Pick<MapStats, 'replayed'>;
  /** In the order of their first items. */
  readonly #queue = new Set<Hits>();
  readonly #cache = new LRUCache<StoredBatch, Cached>({
    maxSize: CACHE_BYTES,
    sizeCalculation: (_, { bytes }) => Math.min(bytes || 1, CACHE_BYTES),
  });
  readonly #damaged = new Set<StoredBatch>();
  #fetching = 0;

  constructor(execution: Execution, stats: Pick<MapStats, 'replayed'>) {
    this.#execution = execution;
    this.#stats = stats;
  }

  add(hits: readonly Hits[]): void {
    for (const group of hits) this.#queue.add(group);
    this.wake();
  }

  wake(): void {
    const { source } = this.#execution;
    for (const hits of this.#queue) {
      if (this.#fetching >= AT_ONCE || !source.hasRoomFor(firstIndex(hits.items))) return;
      this.#queue.delete(hits);
      this.#replay(hits).catch((error: unknown) => source.fail(error));
    }
  }

  stop(): void {
    this.#queue.clear();
    this.#cache.clear();
  }

  async #replay({ batch, items, rows }: Hits): Promise<void> {
    const execution = this.#execution;
    this.#fetching++;
    execution.fetchingBytes += batch.bytes;
    const results = this.#damaged.has(batch) ? undefined : await this.#results(batch, rows.length);
    this.#fetching--;
    execution.fetchingBytes -= batch.bytes;
    if (results === undefined) execution.resend({ items, history: NO_HISTORY });
    else {
      this.#stats.replayed += items.args.length;
      execution.source.deliver({ ...pickOutcomes(results, items, rows), origin: { address: batch.address, rows } });
    }
    this.wake();
  }

  #results(batch: StoredBatch, using: number): Promise<BatchResults | undefined> {
    const cached = getOrInsert(this.#cache, batch, () => ({ results: this.#fetch(batch), unused: batch.outcomes }));
    cached.unused -= using;
    if (cached.unused === 0) this.#cache.delete(batch);
    return cached.results;
  }

  async #fetch(batch: StoredBatch): Promise<BatchResults | undefined> {
    const { engine } = this.#execution;
    try {
      return await fetchStoredResults(engine.backend, batch.address);
    } catch (error) {
      if (error instanceof DamagedData) this.#damaged.add(batch);
      return discardDamaged(engine, batch.address, error);
    }
  }
}

export async function fetchStoredResults({ blobs }: Storage, address: AttemptAddress): Promise<BatchResults> {
  return decodeResults(await blobs.get(attemptBlobKey(address, 'results')), address);
}

/** Erases an attempt whose stored data is damaged, so that its items are computed again. Any other error is thrown. */
async function discardDamaged(engine: Engine, address: AttemptAddress, error: unknown): Promise<undefined> {
  if (!(error instanceof DamagedData)) throw error;
  engine.warn(`${error.message}. Its items are computed again.`);
  await eraseAttempt(engine, address);
}

/** Copies the wanted entries, so that waiting to be yielded holds no more of the blob than they need. */
export function pickOutcomes({ outcomes, itemAttempt }: BatchResults, items: ItemList, rows: Uint32Array): Outcomes {
  const offsets = new Uint32Array(rows.length);
  const pieces: Buffer[] = [];
  let length = 0;
  let failed = 0;
  let runStart = -1;
  for (let at = 0; at < rows.length; at++) {
    const row = rows[at] as number;
    const start = outcomes.offsets[row] as number;
    const end = outcomes.offsets[row + 1] as number;
    if (failureKindAt(outcomes.bytes, start) !== undefined) failed++;
    offsets[at] = length;
    length += end - start;
    if (runStart < 0) runStart = start;
    if (rows[at + 1] === row + 1) continue;
    pieces.push(outcomes.bytes.subarray(runStart, end));
    runStart = -1;
  }
  return { items, bytes: Buffer.concat(pieces), offsets, failed, attempts: itemAttempt };
}

/** The checkpoint of one map: its stored outcomes, and the registration under which new ones are recorded. */
export class MapCheckpoint {
  readonly generation: string;
  readonly index: StoredIndex;
  readonly #engine: Engine;
  readonly #name: string;
  /** A map that only replays never registers, and writes nothing. */
  #registered: { address: ExecutionAddress; checking: Promise<void> } | undefined;

  private constructor(engine: Engine, name: string, generation: string, index: StoredIndex) {
    this.#engine = engine;
    this.#name = name;
    this.generation = generation;
    this.index = index;
  }

  static async open(
    engine: Engine,
    name: string,
    code: Partial<Identity>,
    options: MapOptions,
  ): Promise<MapCheckpoint> {
    const generation = await openGeneration(engine, name, code, options.onCodeChange);
    const index = await loadIndex(engine, generation, options.replayErrors);
    return new MapCheckpoint(engine, name, generation, index);
  }

  register(address: ExecutionAddress): Promise<void> {
    const registering = registerExecution(this.#engine, address);
    // The execution itself meets and reports any trouble with storage.
    this.#registered = { address, checking: registering.then(() => this.#warnIfShared()).catch(() => {}) };
    return registering;
  }

  async close(): Promise<void> {
    if (this.#registered === undefined) return;
    await this.#registered.checking;
    await markExecutionEnded(this.#engine, this.#registered.address);
    await purgeIfSuperseded(this.#engine, this.#name, this.generation);
  }

  async #warnIfShared(): Promise<void> {
    if (!(await isUsedByAnother(this.#engine, this.generation))) return;
    warnOfTrouble(
      `Another script is at work on the checkpoint ${quote(this.#name)}. Neither sees what the other finishes from now on, ` +
        'so each item that both have is computed twice. Unless they have different items, let one finish first.',
      'FANRAY_CHECKPOINT_IN_USE',
    );
  }
}
