// A series is a job's numbered rows of one kind, each of which holds a JSON value.

import { gunzipSync, gzipSync } from 'node:zlib';
import { fetchPayload, storePayload } from '../../backends/payloads.js';
import type { Blobs, Storage } from '../../backends/ports.js';
import { forEachConcurrently } from '../../common/async.js';
import { newId, rowId } from '../../protocol/addresses.js';
import { decodeBlob, encodeBlob, type PayloadRef } from '../../protocol/blob.js';
import { type JobAddress, type JobSeries, jobBlobKey, jobSeriesKey } from '../../protocol/jobs.js';
import { INLINE_BYTES } from '../../protocol/messages.js';
import { readBody, writeBody } from '../../protocol/rows.js';

/** Another coordinator has written the row that this one meant to, so this one's picture of the job is out of date. */
export class Superseded extends Error {}

export function storeJson(blobs: Blobs, value: unknown, key: string, inlineBytes: number): Promise<PayloadRef> {
  return storePayload(blobs, encodeBlob([gzipSync(JSON.stringify(value), { level: 1 })]), key, inlineBytes);
}

export async function fetchJson<Value>(blobs: Blobs, payload: PayloadRef, what: string): Promise<Value> {
  return JSON.parse(gunzipSync(decodeBlob(await fetchPayload(blobs, payload), what)[0] as Buffer).toString());
}

export class Series<Value> {
  /** The number of the next row to read or to write. */
  next: number;
  readonly #storage: Storage;
  readonly #job: JobAddress;
  readonly #name: JobSeries;
  /** No other writer has this id. */
  readonly #writer = newId(0);

  constructor(storage: Storage, job: JobAddress, name: JobSeries, next = 0) {
    this.#storage = storage;
    this.#job = job;
    this.#name = name;
    this.next = next;
  }

  /** Writes the next row, unless there is one. One call must end before the next begins. */
  async append(value: Value, expiresAt?: number): Promise<void> {
    const { blobs, records } = this.#storage;
    const owner = this.#writer;
    const key = jobBlobKey(this.#job, `${owner}-${this.next}.${this.#name}`);
    const body = writeBody({ payload: await storeJson(blobs, value, key, INLINE_BYTES) });
    const row = { ...jobSeriesKey(this.#job, this.#name, this.next), state: this.#name, owner, body, expiresAt };
    // A write that timed out may have succeeded, so finding our own row there is a win.
    const isWritten = await records.put({ row, condition: { absent: true, states: [this.#name], owner } });
    if (!isWritten) throw new Superseded(`Another coordinator has written ${rowId(row)}`);
    this.next++;
  }

  /** Reads some of the next rows. It gives none only at the end. */
  async read(): Promise<Value[]> {
    const { blobs, records } = this.#storage;
    const keyAt = (number: number): string => jobSeriesKey(this.#job, this.#name, number).sort;
    const { partition } = jobSeriesKey(this.#job, this.#name, 0);
    const range = { partition, between: [keyAt(this.next), keyAt(10 ** 12 - 1)] as [string, string] };
    let page = await records.query(range);
    while (page.rows.length === 0 && page.next !== undefined)
      page = await records.query({ ...range, after: page.next });
    // A query may pass the place of a row just before that is written, and still find the row after it.
    const rows = page.rows.filter(({ sort, state }, at) => sort === keyAt(this.next + at) && state === this.#name);
    const values = new Array<Value>(rows.length);
    await forEachConcurrently([...rows.entries()], async ([at, row]) => {
      const what = `The record ${rowId(row)}`;
      const { payload } = readBody<{ payload: PayloadRef }>(row, what, (body) => body.payload !== undefined);
      values[at] = await fetchJson(blobs, payload, what);
    });
    this.next += rows.length;
    return values;
  }

  async *readToEnd(): AsyncGenerator<Value> {
    for (let values = await this.read(); values.length > 0; values = await this.read()) yield* values;
  }
}
