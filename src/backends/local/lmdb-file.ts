// Rows in one LMDB file.

import type { RowKey } from '../../protocol/addresses.js';
import type { Row } from '../../protocol/rows.js';
import type { RowRange } from '../ports.js';
import { LmdbEnvironment } from './lmdb-environment.js';

// Keys are arrays, which LMDB orders part by part: [ROW, partition, sort], and [EXPIRY, time, partition, sort] for
// each row that expires, so that expiring costs nothing for the rows that stay.
const ROW = 'row';
const EXPIRY = 'expiry';

/** Rows are dropped in the transaction of the next write, or in one of their own once there are this many. */
const MOST_FORGOTTEN = 128;

export class LmdbFile {
  readonly #environment: LmdbEnvironment<Row | true, (string | number)[]>;
  readonly #forgotten: RowKey[] = [];

  constructor(dir: string, isSynced: boolean) {
    this.#environment = new LmdbEnvironment(dir, isSynced);
  }

  get isLost(): boolean {
    return this.#environment.isLost;
  }

  read(key: RowKey): Row | undefined {
    return this.readAll([key])[0];
  }

  readAll(keys: readonly RowKey[]): (Row | undefined)[] {
    return this.#environment.read((db) => keys.map(({ partition, sort }) => db.get([ROW, partition, sort]) as Row));
  }

  has({ partition, sort }: RowKey): boolean {
    return this.#environment.read((db) => db.doesExist([ROW, partition, sort]));
  }

  readRange({ partition, between: [from, to] = ['', '\uffff'], after }: RowRange, limit: number): Row[] {
    const start = [ROW, partition, after ?? from];
    const bounds = { start, exclusiveStart: after !== undefined, end: [ROW, partition, to], inclusiveEnd: true };
    return this.#environment.read((db) => Array.from(db.getRange({ ...bounds, limit }), ({ value }) => value as Row));
  }

  /** No other process writes to the file meanwhile. */
  transaction<T>(work: () => T): T {
    return this.#environment.write(() => {
      for (const key of this.#forgotten.splice(0)) this.remove(key);
      return work();
    });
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
    this.#environment.write((db) => {
      db.putSync([ROW, row.partition, row.sort], row);
      if (old?.expiresAt === row.expiresAt) return;
      if (old?.expiresAt !== undefined) db.removeSync([EXPIRY, old.expiresAt, row.partition, row.sort]);
      if (row.expiresAt !== undefined) db.putSync([EXPIRY, row.expiresAt, row.partition, row.sort], true);
    });
  }

  remove(key: RowKey): void {
    this.#environment.write((db) => {
      const { expiresAt } = this.read(key) ?? {};
      if (expiresAt !== undefined) db.removeSync([EXPIRY, expiresAt, key.partition, key.sort]);
      db.removeSync([ROW, key.partition, key.sort]);
    });
  }

  /** Does for the file what TTL does for the table. */
  expire(date: number): void {
    this.#environment.forgetDeadReaders();
    this.#environment.write((db) => {
      for (const key of [...db.getKeys({ start: [EXPIRY, 0], end: [EXPIRY, date / 1000] })]) {
        db.removeSync(key);
        db.removeSync([ROW, ...key.slice(2)]);
      }
    });
  }

  close(): void {
    this.#environment.close();
  }
}
