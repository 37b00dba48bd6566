// Keeps the rows of the attempts whose executors are inside the driver, as no other process reads those.

import { getOrInsert } from '../../common/collections.js';
import { isDriversOwn, type RowKey } from '../../protocol/addresses.js';
import { conditionHolds, type Row, type Write } from '../../protocol/rows.js';
import type { Records, RowPage, RowRange } from '../ports.js';

type Port = Required<Omit<Records, 'watch'>>;

/** All other rows are passed on to `stored`. */
export class InDriverRecords implements Port {
  readonly #stored: Port;
  readonly #partitions = new Map<string, Map<string, Row>>();

  constructor(stored: Port) {
    this.#stored = stored;
  }

  async get(keys: readonly RowKey[]): Promise<Row[]> {
    const own = keys.flatMap(({ partition, sort }) => this.#partitions.get(partition)?.get(sort) ?? []);
    const others = keys.filter((key) => !isDriversOwn(key));
    return others.length === 0 ? own : [...own, ...(await this.#stored.get(others))];
  }

  async query(range: RowRange): Promise<RowPage> {
    if (!isDriversOwn(range)) return this.#stored.query(range);
    const { partition, between: [from, to] = ['', '\uffff'] } = range;
    const rows = [...(this.#partitions.get(partition)?.values() ?? [])].filter(
      ({ sort }) => sort >= from && sort <= to,
    );
    return { rows: rows.sort((a, b) => (a.sort < b.sort ? -1 : 1)) };
  }

  async put(write: Write): Promise<boolean> {
    const { row, condition } = write;
    if (!isDriversOwn(row)) return this.#stored.put(write);
    if (!conditionHolds(condition, this.#partitions.get(row.partition)?.get(row.sort))) return false;
    getOrInsert(this.#partitions, row.partition, () => new Map()).set(row.sort, row);
    return true;
  }

  forget(keys: readonly RowKey[]): void {
    for (const { partition, sort } of keys) {
      const rows = this.#partitions.get(partition);
      if (rows?.delete(sort) && rows.size === 0) this.#partitions.delete(partition);
    }
    this.#stored.forget(keys.filter((key) => !isDriversOwn(key)));
  }
}
