import type { Row } from '../../src/protocol/rows.js';
import type { Time } from '../../test/simulation/time.js';
import { PARAMETERS } from './parameters.js';

const { limits, priceUsd } = PARAMETERS;

type Limit = keyof typeof limits;

function bytesOf(rows: readonly Row[]): number {
  return rows.reduce(
    (sum, { partition, sort, owner, body }) => sum + partition.length + sort.length + owner.length + body.length + 45,
    0,
  );
}

/** Counts requests, their price, and how near each second came to each of AWS's limits. */
export class Meter {
  requests = 0;
  usd = 0;
  /** The highest use of each limit in any second, as a share of it. */
  readonly peaks: Partial<Record<Limit, number>> = {};
  readonly #time: Time;
  #second = 0;
  #used = new Map<string, number>();

  constructor(time: Time) {
    this.#time = time;
  }

  invoke(): void {
    this.#request(priceUsd.invoke);
  }

  /** A prefix is taken to be all before a key's last slash, which gives S3 no credit for splitting further. */
  blob(key: string, isWrite: boolean): void {
    this.#request(isWrite ? priceUsd.put : priceUsd.get);
    this.#use(isWrite ? 'prefixWrites' : 'prefixReads', key.slice(0, key.lastIndexOf('/')), 1);
  }

  deletes(keys: readonly string[]): void {
    this.#request(0);
    for (const key of keys) this.#use('prefixWrites', key.slice(0, key.lastIndexOf('/')), 1);
  }

  write(row: Row): void {
    const units = Math.ceil(bytesOf([row]) / 1024);
    this.#request(units * priceUsd.writeUnit);
    this.#use('partitionWrites', row.partition, units);
    this.#use('tableWrites', '', units);
  }

  query(partition: string, rows: readonly Row[]): void {
    this.#request(0);
    this.#read(partition, Math.max(1, Math.ceil(bytesOf(rows) / 4096)));
  }

  gets(keys: readonly { partition: string }[]): void {
    this.requests += Math.ceil(keys.length / 100);
    for (const { partition } of keys) this.#read(partition, 1);
  }

  #read(partition: string, units: number): void {
    this.usd += units * priceUsd.readUnit;
    this.#use('partitionReads', partition, units);
    this.#use('tableReads', '', units);
  }

  #request(usd: number): void {
    this.requests++;
    this.usd += usd;
  }

  #use(limit: Limit, name: string, units: number): void {
    const second = Math.floor(this.#time.now / 1000);
    if (second !== this.#second) [this.#second, this.#used] = [second, new Map()];
    const used = (this.#used.get(limit + name) ?? 0) + units;
    this.#used.set(limit + name, used);
    this.peaks[limit] = Math.max(this.peaks[limit] ?? 0, used / limits[limit]);
  }
}
