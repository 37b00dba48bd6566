// The records port, on an LMDB file that the driver and its executors all open.

import { statSync } from 'node:fs';
import { join } from 'node:path';
import type { RootDatabase } from 'lmdb';
import { loadPackage } from '../../common/process.js';
import type { RowKey } from '../../protocol/addresses.js';
import { conditionHolds, type Row, type Write } from '../../protocol/rows.js';
import type { Records, RowPage, RowRange } from '../ports.js';
import { diskError } from './disk-errors.js';

const PAGE_ROWS = 1000;

/** Rows are dropped in the transaction of the next write, or in one of their own once there are this many. */
const MOST_FORGOTTEN = 128;

// Keys are arrays, which LMDB orders part by part: [ROW, partition, sort], and [EXPIRY, time, partition, sort] for
// each row that expires, so that expiring costs nothing for the rows that stay.
const ROW = 'row';
const EXPIRY = 'expiry';

type Key = (string | number)[];

export class LmdbRecords implements Records {
  readonly #dir: string;
  readonly #db: RootDatabase<Row | true, Key>;
  readonly #announcers = new Set<(key: RowKey) => void>();
  readonly #listeners = new Set<(key: RowKey) => void>();
  readonly #fileId: bigint | undefined;
  readonly #forgotten: RowKey[] = [];

  constructor(dir: string) {
    this.#dir = dir;
    // Without the sync of the meta page a power cut can undo the last write, but cannot corrupt the file.
    const options = { encoding: 'json', overlappingSync: false, noMetaSync: true, maxReaders: 4096 } as const;
    const { open } = loadPackage<typeof import('lmdb')>('lmdb');
    this.#db = this.#guard(() => open({ path: join(dir, 'records.mdb'), ...options }));
    this.#fileId = this.#findFile();
  }

  /** Whether the file has been deleted or moved. A process that started now would open another. */
  get isLost(): boolean {
    return this.#findFile() !== this.#fileId;
  }

  async get(keys: readonly RowKey[]): Promise<Row[]> {
    return this.#guard(() => {
      this.#db.resetReadTxn();
      return keys.flatMap((key) => this.#read(key) ?? []);
    });
  }

  async put({ row, condition }: Write): Promise<boolean> {
    const written = this.#guard(() =>
      this.#db.transactionSync(() => {
        this.#dropForgotten();
        const old = this.#read(row);
        if (!conditionHolds(condition, old)) return false;
        if (old?.expiresAt !== undefined) this.#db.removeSync([EXPIRY, old.expiresAt, row.partition, row.sort]);
        if (row.expiresAt !== undefined) this.#db.putSync([EXPIRY, row.expiresAt, row.partition, row.sort], true);
        this.#db.putSync([ROW, row.partition, row.sort], row);
        return true;
      }),
    );
    if (written) for (const announce of this.#announcers) announce({ partition: row.partition, sort: row.sort });
    return written;
  }

  async query({ partition, between: [from, to] = ['', '\uffff'], after }: RowRange): Promise<RowPage> {
    return this.#guard(() => {
      this.#db.resetReadTxn();
      const range = this.#db.getRange({
        start: [ROW, partition, after ?? from],
        exclusiveStart: after !== undefined,
        end: [ROW, partition, to],
        inclusiveEnd: true,
        limit: PAGE_ROWS,
      });
      const rows = Array.from(range, ({ value }) => value as Row);
      return { rows, next: rows.length === PAGE_ROWS ? rows.at(-1)?.sort : undefined };
    });
  }

  watch(listener: (key: RowKey) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  forget(keys: readonly RowKey[]): void {
    for (const key of keys) this.#forgotten.push(key);
    if (this.#forgotten.length < MOST_FORGOTTEN) return;
    try {
      this.#db.transactionSync(() => this.#dropForgotten());
    } catch {
      // The rows still expire, and the next write reports what is wrong with the file.
    }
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

  /** Does for the file what TTL does for the table, and frees the reader slots of processes that were killed. */
  expire(date: number): void {
    this.#guard(() => {
      this.#db.readerCheck();
      this.#db.transactionSync(() => {
        for (const key of [...this.#db.getKeys({ start: [EXPIRY, 0], end: [EXPIRY, date / 1000] })]) {
          this.#db.removeSync(key);
          this.#db.removeSync([ROW, ...key.slice(2)]);
        }
      });
    });
  }

  close(): Promise<void> {
    return this.#db.close();
  }

  #findFile(): bigint | undefined {
    try {
      return statSync(join(this.#dir, 'records.mdb'), { bigint: true }).ino;
    } catch {
      return undefined;
    }
  }

  #dropForgotten(): void {
    for (const key of this.#forgotten.splice(0)) {
      const { expiresAt } = this.#read(key) ?? {};
      if (expiresAt !== undefined) this.#db.removeSync([EXPIRY, expiresAt, key.partition, key.sort]);
      this.#db.removeSync([ROW, key.partition, key.sort]);
    }
  }

  #read({ partition, sort }: RowKey): Row | undefined {
    return this.#db.get([ROW, partition, sort]) as Row | undefined;
  }

  #guard<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw diskError(this.#dir, error);
    }
  }
}
