import { eraseAttempt } from '../../driver/attempt-monitor.js';
import type { Engine } from '../../driver/engine.js';
import { type ItemList, pickItems } from '../../driver/items.js';
import { type AttemptAddress, attemptBlobKey } from '../../protocol/addresses.js';
import { INDEX_ROW_BYTES, KEY_BYTES, openIndex, Standing } from '../../protocol/batch-blobs.js';
import { readAttempt } from '../../protocol/records.js';
import { DamagedData } from '../../protocol/version.js';
import { forEachFew, readAttempts, type StoredAttempt } from './generation.js';
import { KEY_WORDS } from './item-keys.js';
import { KeyTable } from './key-table.js';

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

/** Which stored outcome each key has. The outcomes themselves stay in storage until they are wanted. */
export class StoredIndex {
  /** How many stored outcomes no item has asked for yet. */
  unmatched = 0;
  readonly #batches: StoredBatch[] = [];
  /** The values are the batch's number from one, and the row times two plus its standing. */
  readonly #table = new KeyTable(KEY_WORDS, 2);

  static async load(engine: Engine, generation: string, replayErrors: boolean): Promise<StoredIndex> {
    const index = new StoredIndex();
    const attempts = (await readAttempts(engine, generation)).filter(({ row }) => row.state !== 'revoked');
    await forEachFew([...attempts.entries()], async ([number, attempt]) => {
      try {
        await index.#read(engine, number, attempt, replayErrors ? Standing.failure : Standing.success);
      } catch (error) {
        if (!(error instanceof DamagedData)) throw error;
        engine.warn(`${error.message}. Its items are computed again.`);
        await eraseAttempt(engine, attempt.address);
      }
    });
    index.unmatched = index.#table.size;
    return index;
  }

  /** Divides items into those to compute and those to replay. */
  match(items: ItemList): { misses: ItemList | undefined; hits: Hits[] } {
    if (this.unmatched === 0) return { misses: items, hits: [] };
    const keys = new Uint32Array(items.keys.buffer, items.keys.byteOffset, items.args.length * KEY_WORDS);
    const { words } = this.#table;
    const misses: number[] = [];
    const groups = new Map<number, { positions: number[]; rows: number[] }>();
    for (let position = 0; position < items.args.length; position++) {
      const value = this.#table.find(keys, position * KEY_WORDS);
      const number = words[value] as number;
      if (number === 0) {
        misses.push(position);
        continue;
      }
      const group = groups.get(number) ?? { positions: [], rows: [] };
      if (group.rows.length === 0) groups.set(number, group);
      group.positions.push(position);
      group.rows.push((words[value + 1] as number) >>> 1);
      this.unmatched--;
    }
    const hits = [...groups].map(([number, { positions, rows }]) => {
      return { batch: this.#batches[number - 1] as StoredBatch, items: pickItems(items, positions), rows };
    });
    return { misses: misses.length > 0 ? pickItems(items, misses) : undefined, hits };
  }

  async #read(engine: Engine, number: number, { address, row }: StoredAttempt, worst: number): Promise<void> {
    const record = readAttempt(row);
    if (record.state !== 'done' || record.completion.outcomes === 0) return;
    const { outcomes, bytes, index } = record.completion;
    const inline = index === undefined ? undefined : Buffer.from(index, 'base64');
    const rows = openIndex(inline ?? (await engine.backend.blobs.get(attemptBlobKey(address, 'index'))), address);
    this.#batches[number] = { address, outcomes, bytes };
    const key = new Uint32Array(KEY_WORDS);
    const view = new DataView(rows.buffer, rows.byteOffset, rows.length);
    for (let at = 0, nth = 0; at < rows.length; at += INDEX_ROW_BYTES, nth++) {
      const standing = rows[at + KEY_BYTES] as number;
      if (standing > worst) continue;
      for (let word = 0; word < KEY_WORDS; word++) key[word] = view.getUint32(at + 4 * word, true);
      this.#offer(key, number + 1, nth, standing);
    }
  }

  /** Of several outcomes for one key a success wins, and then the earliest, in whatever order they were fetched. */
  #offer(key: Uint32Array, number: number, row: number, standing: number): void {
    const value = this.#table.insert(key, 0);
    const { words } = this.#table;
    const heldNumber = words[value] as number;
    const heldStanding = (words[value + 1] as number) & 1;
    if (heldNumber !== 0 && (heldStanding - standing || heldNumber - number) <= 0) return;
    words[value] = number;
    words[value + 1] = 2 * row + standing;
  }
}
