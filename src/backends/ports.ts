// The three ports through which the engine uses a backend, and some helpers on top of them.

import type { Clock } from '../common/clock.js';
import { BackendError } from '../common/errors.js';
import type { WaitRange } from '../common/polling-loop.js';
import { type RowKey, rowId } from '../protocol/addresses.js';
import type { BatchResults, EntryPieces } from '../protocol/batch-blobs.js';
import type { Pieces } from '../protocol/blob.js';
import type { WorkEvent } from '../protocol/events.js';
import type { Grant } from '../protocol/grants.js';
import type { JobEvent } from '../protocol/jobs.js';
import type { Row, Write } from '../protocol/rows.js';

/** A batch whose executor is inside its driver. Nothing of it is stored, checked or copied on the way. */
export interface SharedBatch {
  grant?: Grant;
  readonly args: EntryPieces;
  /** The executor sets this before it completes the attempt. */
  results?: BatchResults;
}

export interface InvokeOptions {
  memoryMb?: number;
  /** A backend that can see the invocation end calls this then, with an error if sending it again would not help. */
  onEnd?(error?: Error): void;
  /** Is given in place of the event's input, if the execution runs in the driver. */
  shared?: SharedBatch;
}

/** Starts executors. An event may arrive twice, late or never. */
export interface Invoker {
  /** Resolves once the event is queued. */
  invoke(event: WorkEvent, options?: InvokeOptions): Promise<void>;
}

/** Whole blobs by key, strongly consistent. */
export interface Blobs {
  put(key: string, blob: Buffer | Pieces): Promise<void>;
  get(key: string): Promise<Buffer | undefined>;
  has(key: string): Promise<boolean>;
  /** Copies a blob without passing it through this process. */
  copy(from: string, to: string): Promise<void>;
  /**
   * The keys that start with `prefix` and have no further slash, in any order. It is for cleaning up, never for
   * polling.
   */
  list(prefix: string): Promise<string[]>;
  /** Where the blobs are files, the path of one. */
  pathOf?(key: string): string;
  /** Keys that are absent are no error. */
  delete(keys: readonly string[]): Promise<void>;
}

/** Rows of one partition, in order. Both bounds are inclusive. */
export interface RowRange {
  partition: string;
  between?: [from: string, to: string];
  /** The `next` of the page before. */
  after?: string;
}

/** A page may be short or empty and still have a `next`. */
export interface RowPage {
  rows: Row[];
  next?: string;
}

/** Small rows, read consistently and written on single-row conditions. */
export interface Records {
  /** The rows that exist, in any order. */
  get(keys: readonly RowKey[]): Promise<Row[]>;
  /** Resolves to whether the condition held. */
  put(write: Write): Promise<boolean>;
  query(range: RowRange): Promise<RowPage>;
  /** Listens for hints that another process has written a row. Returns a function that stops listening. */
  watch?(listener: (key: RowKey) => void): () => void;
  /**
   * Drops rows that have been read for the last time. A backend whose events can come twice lets them expire instead.
   */
  forget?(keys: readonly RowKey[]): void;
}

export interface Storage {
  blobs: Blobs;
  records: Records;
}

/** Storage with the clock that dates its rows. */
export interface TimedStorage extends Storage {
  clock: Clock;
}

export interface ObjectPlace {
  bucket: string;
  key: string;
  requesterPays?: boolean;
}

/** An object in one of your buckets. */
export interface S3Object {
  /** `s3://bucket/key`, as `lines` takes it. */
  url: string;
  /** The name of its bucket. */
  bucket: string;
  /** Its key within the bucket. */
  key: string;
  /** Its length in bytes. */
  size: number;
  /** The tag that S3 changes whenever the content changes. */
  etag: string;
  /** When it was last written. */
  lastModified: Date;
}

/** The user's own objects, which belong to no backend. */
export interface Objects {
  /** Lists the objects whose keys start with the place's key, in order, from after the key `after`. */
  list(place: ObjectPlace, after?: string): AsyncIterable<S3Object>;
  find(place: ObjectPlace): Promise<S3Object | undefined>;
  /** Rejects if the object is no longer the one with that `etag`. */
  read(place: ObjectPlace, etag: string, from: number, to: number): Promise<Buffer>;
  /** Uploads a file of this machine. The object appears whole or not at all. */
  write(place: ObjectPlace, file: string): Promise<void>;
  delete(place: ObjectPlace): Promise<void>;
}

/** The delays and sizes that suit a backend. */
export interface BackendTuning {
  /** Automatic batches grow from the first duration to the second as a run goes on. */
  batchMs: [first: number, most: number];
  /** A batch shorter than this is mostly overhead. */
  overheadMs: number;
  /** The shortest average time between batches that leaves the driver time for all else. */
  spacingMs: number;
  /** The wait between polls grows from the first to the second while nothing changes. */
  pollMs: WaitRange;
  heartbeatMs: number;
  /** The least time between two packets of one channel. */
  messageMs: number;
  /** The same range as `pollMs`, for an actor and its callers. They may be in processes that no hint reaches. */
  actorPollMs: WaitRange;
}

/** What the executors run on, in the words of `process` and of npm. */
export interface Machine {
  platform: string;
  architecture: string;
  nodeVersion: string;
  /** Absent where the workers share the driver's own machine, whose installed packages suit them. */
  libc?: string;
  /** Whether it is the driver's own machine, where workers inherit the environment. */
  isOwn?: boolean;
  /** The variables that workers read from AWS, so that the script's own values are not sent. */
  secrets?: readonly string[];
}

export interface Backend extends Storage {
  invoker: Invoker;
  /** Starts a coordinator for a job, which outlives this process. Its event too may arrive twice, late or never. */
  invokeCoordinator(event: JobEvent): Promise<void>;
  tuning: BackendTuning;
  /** The cap when the user names none. */
  concurrency: number;
  /** How many executors can exist at once, where that is known, and how the user can get more. */
  workerLimit?: { count: number; remedy: string };
  /** The memory of each size of executor. */
  memorySizesMb: readonly number[];
  machine: Machine;
  /** Whether its workers can read the driver's files. Such work is free. */
  isOnThisMachine?: boolean;
  /** Whether executors can run inside the driver's process, so that a worker is only one process. */
  hasExecutorsInDriver?: boolean;
  /** Deletes blobs synchronously, for a process that is exiting. */
  deleteNow?(keys: readonly string[]): void;
  /** Whether its storage has been taken away, so that it must be opened again. */
  isLost?(): boolean;
  close(): Promise<void>;
}

/** A request that failed in a way that may pass: throttled, timed out, cut off. A write may still have happened. */
export class TransientError extends BackendError {}

/** A request that got no answer at all. From an endpoint that has never answered, it means a mistaken address. */
export class UnansweredError extends TransientError {}

/** Reads a range to its end, page by page. */
export async function readRange(records: Records, range: RowRange): Promise<Row[]> {
  const rows: Row[] = [];
  let after: string | undefined;
  do {
    const page = await records.query({ ...range, after });
    for (const row of page.rows) rows.push(row);
    after = page.next;
  } while (after !== undefined);
  return rows;
}

export async function deleteUnder(blobs: Blobs, prefix: string): Promise<void> {
  await blobs.delete(await blobs.list(prefix));
}

export async function readRow(records: Records, key: RowKey): Promise<Row | undefined> {
  return (await records.get([key]))[0];
}

/** The rows at these keys, in the same order, with `undefined` where there is none. */
export async function readRows(records: Records, keys: readonly RowKey[]): Promise<(Row | undefined)[]> {
  const rows = new Map((keys.length === 0 ? [] : await records.get(keys)).map((row) => [rowId(row), row]));
  return keys.map((key) => rows.get(rowId(key)));
}

/** The rows before the first that is missing. */
export function untilGap(rows: readonly (Row | undefined)[]): Row[] {
  return rows.slice(0, rows.includes(undefined) ? rows.indexOf(undefined) : undefined) as Row[];
}

/**
 * Writes `row`, whose owner is new, if the stored row is still as `before` says. Resolves to the row that is stored
 * then.
 */
export async function swapRow(
  records: Records,
  row: Row,
  before: { state: string; owner?: string } | undefined,
): Promise<Row | undefined> {
  const condition = {
    absent: before?.owner === undefined,
    states: [before?.state ?? row.state],
    owner: before?.owner ?? row.owner,
  };
  // A write that timed out may have succeeded, and then its repeat fails.
  return (await records.put({ row, condition })) ? row : readRow(records, { partition: row.partition, sort: row.sort });
}
