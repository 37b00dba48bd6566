// The records port, on LMDB files that the driver and its executors all open.

import { isActorPartition } from '../../protocol/actors.js';
import { isAttemptPartition, type RowKey } from '../../protocol/addresses.js';
import { conditionHolds, type Row, type Write } from '../../protocol/rows.js';
import type { Records, RowPage, RowRange } from '../ports.js';
import { diskError } from './disk-errors.js';
import { LmdbFile } from './lmdb-file.js';
import { SharedFile } from './shared-file.js';

const PAGE_ROWS = 1000;

type Listeners = Set<(key: RowKey) => void>;

/**
 * A sync takes up to 20 ms on macOS, so only what must outlast a driver goes to the synced file of the folder. The rows of
 * attempts and their channels concern one driver alone. They go to a scratch file of that driver's, until an attempt
 * becomes a record of a checkpoint. An actor that ends with its driver needs no sync either, but other drivers
 * may call it. So its rows go to a shared file.
 */
export class LmdbRecords implements Records {
  readonly #dir: string;
  readonly #durable: LmdbFile;
  readonly #scratch: LmdbFile | undefined;
  readonly #shared: SharedFile;
  readonly #isGuest: boolean;
  readonly #announcers: Listeners;
  readonly #listeners: Listeners;

  constructor(dir: string, scratchDir?: string, host?: LmdbRecords) {
    this.#dir = dir;
    this.#isGuest = host !== undefined;
    this.#durable = host === undefined ? this.#guard(() => new LmdbFile(dir, true)) : host.#durable;
    this.#scratch = scratchDir === undefined ? undefined : this.#guard(() => new LmdbFile(scratchDir, false));
    this.#shared = host === undefined ? new SharedFile(dir) : host.#shared;
    this.#announcers = host === undefined ? new Set() : host.#announcers;
    this.#listeners = host === undefined ? new Set() : host.#listeners;
  }

  /** The records of a second driver in this process, which can open the folder's file only once. */
  forGuest(scratchDir: string | undefined): LmdbRecords {
    return new LmdbRecords(this.#dir, scratchDir, this);
  }

  get isLost(): boolean {
    return this.#durable.isLost || this.#scratch?.isLost === true || this.#shared.isLost;
  }

  async get(keys: readonly RowKey[]): Promise<Row[]> {
    return this.#guard(() => {
      // A row moves only from an unsynced file to the durable one, so in this order it cannot be missed in both.
      const unsynced = keys.map((key) => this.#unsyncedFor(key)?.read(key));
      return this.#durable.readAll(keys).flatMap((row, at) => row ?? unsynced[at] ?? []);
    });
  }

  async query(range: RowRange): Promise<RowPage> {
    return this.#guard(() => {
      const unsynced = this.#unsyncedFor(range)?.readRange(range, PAGE_ROWS) ?? [];
      const durable = this.#durable.readRange(range, PAGE_ROWS);
      const rows = unsynced.length === 0 ? durable : merged(unsynced, durable).slice(0, PAGE_ROWS);
      return { rows, next: rows.length === PAGE_ROWS ? rows.at(-1)?.sort : undefined };
    });
  }

  async put(write: Write): Promise<boolean> {
    const { partition, sort } = write.row;
    const written = this.#guard(() => {
      const unsynced = write.row.endsWithDriver ? this.#shared.open() : this.#scratchFor(write.row);
      return unsynced ? this.#putUnsynced(write, unsynced) : this.#putDurable(write);
    });
    if (written) for (const announce of this.#announcers) announce({ partition, sort });
    return written;
  }

  watch(listener: (key: RowKey) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  forget(keys: readonly RowKey[]): void {
    for (const key of keys) (this.#scratchFor(key) ?? this.#shared.holding(key) ?? this.#durable).forget(key);
  }

  /** Listens to this process's writes, so that other processes can be told to call their `hint`. */
  onWrite(announce: (key: RowKey) => void): () => void {
    this.#announcers.add(announce);
    return () => this.#announcers.delete(announce);
  }

  /** Tells the watchers that another process has written. */
  hint(key: RowKey): void {
    for (const listener of this.#listeners) listener(key);
  }

  expire(date: number): void {
    this.#guard(() => this.#durable.expire(date));
  }

  async close(): Promise<void> {
    const files = this.#isGuest ? [this.#scratch] : [this.#scratch, this.#durable, this.#shared];
    for (const file of files) file?.close();
  }

  #scratchFor({ partition }: { partition: string }): LmdbFile | undefined {
    return isAttemptPartition(partition) ? this.#scratch : undefined;
  }

  /** The other file in which a partition may have rows. */
  #unsyncedFor(key: { partition: string }): LmdbFile | undefined {
    return isActorPartition(key.partition) ? this.#shared.openIfPresent() : this.#scratchFor(key);
  }

  /** `unsynced` is the row as an unsynced file has it. */
  #putDurable({ row, condition }: Write, unsynced?: Row): boolean {
    return this.#durable.transaction(() => {
      const old = this.#durable.read(row);
      if (!conditionHolds(condition, old ?? unsynced)) return false;
      this.#durable.write(row, old);
      return true;
    });
  }

  /** The unsynced file's lock is held even while the durable file is written, so that the condition covers both. */
  #putUnsynced(write: Write, unsynced: LmdbFile): boolean {
    const { row, condition } = write;
    return unsynced.transaction(() => {
      const old = unsynced.read(row);
      if (row.expiresAt === undefined || this.#durable.has(row)) {
        const written = this.#putDurable(write, old);
        if (written) unsynced.remove(row);
        return written;
      }
      if (!conditionHolds(condition, old)) return false;
      unsynced.write(row, old);
      return true;
    });
  }

  #guard<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw diskError(this.#dir, error);
    }
  }
}

/** A process that died in the middle of moving a row has left it in both files, and the durable one is the newer. */
function merged(unsynced: readonly Row[], durable: readonly Row[]): Row[] {
  const bySort = new Map([...unsynced, ...durable].map((row) => [row.sort, row]));
  return [...bySort.values()].sort((a, b) => (a.sort < b.sort ? -1 : 1));
}
