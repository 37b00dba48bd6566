// Rows in one LMDB file.

import { statSync } from 'node:fs';
import { join } from 'node:path';
import type { RootDatabase } from 'lmdb';
import { loadPackage } from '../../common/process.js';
import type { RowKey } from '../../protocol/addresses.js';
import type { Row } from '../../protocol/rows.js';
import type { RowRange } from '../ports.js';

// Keys are arrays, which LMDB orders part by part: [ROW, partition, sort], and [EXPIRY, time, partition, sort] for
// each row that expires, so that expiring costs nothing for the rows that stay.
const ROW = 'row';
const EXPIRY = 'expiry';

/** Rows are dropped in the transaction of the next write, or in one of their own once there are this many. */
const MOST_FORGOTTEN = 128;

export const MUTEX_FILE = 'records.mutex';

let loaded: typeof import('lmdb') | undefined;

function lmdb(): typeof import('lmdb') {
  loaded ??= loadPackage<typeof import('lmdb')>('lmdb');
  return loaded;
}

type Key = (string | number)[];

export class LmdbFile {
  readonly #path: string;
  readonly #db: RootDatabase<Row | true, Key>;
  /**
   * As the package lmdb opens a file, it sets the shared number of the last transaction to one that it has just read,
   * without a lock. A commit in between is then lost, or the file is corrupted. So each opening and each write holds the
   * write lock of this second file, to which nothing is ever committed. The system frees that lock if its holder dies.
   */
  readonly #mutex: RootDatabase;
  readonly #fileId: bigint | undefined;
  readonly #forgotten: RowKey[] = [];

  /** A file that is not synced may be corrupt after a power cut, so nothing may open it again then. */
  constructor(dir: string, isSynced: boolean) {
    // Without the sync of the meta page a power cut can undo the last write, but cannot corrupt the file.
    const options = { encoding: 'json', overlappingSync: false, noMetaSync: true, maxReaders: 4096 } as const;
    this.#path = join(dir, 'records.mdb');
    const { open } = lmdb();
    this.#mutex = open({ path: join(dir, MUTEX_FILE), ...options, noSync: true });
    this.#db = this.#exclusively(() => open({ path: this.#path, ...options, noSync: !isSynced }));
    this.#fileId = this.#findFile();
  }

  /** Whether the file has been deleted or moved. A process that started now would open another. */
  get isLost(): boolean {
    return this.#findFile() !== this.#fileId;
  }

  /** Lets the next reads see what other processes have written. */
  refresh(): void {
    this.#db.resetReadTxn();
  }

  read({ partition, sort }: RowKey): Row | undefined {
    return this.#db.get([ROW, partition, sort]) as Row | undefined;
  }

  readRange({ partition, between: [from, to] = ['', '\uffff'], after }: RowRange, limit: number): Row[] {
    const start = [ROW, partition, after ?? from];
    const bounds = { start, exclusiveStart: after !== undefined, end: [ROW, partition, to], inclusiveEnd: true };
    return Array.from(this.#db.getRange({ ...bounds, limit }), ({ value }) => value as Row);
  }

  /** No other process writes to the file meanwhile. `write` and `remove` must be called inside this. */
  transaction<T>(work: () => T): T {
    return this.#exclusively(() =>
      this.#db.transactionSync(() => {
        for (const key of this.#forgotten.splice(0)) this.remove(key);
        return work();
      }),
    );
  }

  forget(key: RowKey): void {
    if (this.#forgotten.push(key) < MOST_FORGOTTEN) return;
    try {
      this.transaction(() => {});
    } catch {
      // The rows still expire, and the next write reports what is wrong with the file.
    }
  }

  /** `old` is the row that it replaces. */
  write(row: Row, old: Row | undefined): void {
    this.#db.putSync([ROW, row.partition, row.sort], row);
    if (old?.expiresAt === row.expiresAt) return;
    if (old?.expiresAt !== undefined) this.#db.removeSync([EXPIRY, old.expiresAt, row.partition, row.sort]);
    if (row.expiresAt !== undefined) this.#db.putSync([EXPIRY, row.expiresAt, row.partition, row.sort], true);
  }

  remove(key: RowKey): void {
    const { expiresAt } = this.read(key) ?? {};
    if (expiresAt !== undefined) this.#db.removeSync([EXPIRY, expiresAt, key.partition, key.sort]);
    this.#db.removeSync([ROW, key.partition, key.sort]);
  }

  /** Does for the file what TTL does for the table, and frees the reader slots of processes that were killed. */
  expire(date: number): void {
    for (const file of [this.#db, this.#mutex]) file.readerCheck();
    this.transaction(() => {
      for (const key of [...this.#db.getKeys({ start: [EXPIRY, 0], end: [EXPIRY, date / 1000] })]) {
        this.#db.removeSync(key);
        this.#db.removeSync([ROW, ...key.slice(2)]);
      }
    });
  }

  async close(): Promise<void> {
    await Promise.all([this.#db.close(), this.#mutex.close()]);
  }

  #exclusively<T>(work: () => T): T {
    let result: T | undefined;
    this.#mutex.transactionSync(() => {
      result = work();
      return lmdb().ABORT;
    });
    return result as T;
  }

  #findFile(): bigint | undefined {
    try {
      return statSync(this.#path, { bigint: true }).ino;
    } catch {
      return undefined;
    }
  }
}
