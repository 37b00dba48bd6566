// The keys of the rows and blobs of maps, tasks and streams. They are part of the stored format.

import { createHash, randomBytes } from 'node:crypto';

/** Where a row lives. Rows of one partition are ordered by `sort`. */
export interface RowKey {
  partition: string;
  sort: string;
}

/** Where the attempts of one execution are recorded. An execution is one map, or one queue of tasks. */
export interface ExecutionAddress {
  id: string;
  /** How many partitions its rows are spread over. */
  partitions: number;
  /** The checkpoint generation that keeps its results. Without one they are scratch. */
  generation?: string;
}

/** One attempt at one batch. An execution numbers its attempts from zero and never reuses a number. */
export interface AttemptAddress {
  execution: ExecutionAddress;
  number: number;
}

/** The bucket's lifecycle rule deletes what is under this prefix within days. */
export const SCRATCH_PREFIX = 'scratch/';

export const CODE_PREFIX = 'code/';

export const CHECKPOINTS_PARTITION = 'checkpoints';

/** A unique id that sorts by the time it was made. */
export function newId(date: number): string {
  return `${Math.floor(date).toString(36).padStart(9, '0')}-${randomBytes(8).toString('hex')}`;
}

export function sha256(data: Uint8Array | string): string {
  return createHash('sha256').update(data).digest('hex');
}

export function rowId({ partition, sort }: RowKey): string {
  return `${partition}/${sort}`;
}

export function isSameRow(a: RowKey, b: RowKey): boolean {
  return a.partition === b.partition && a.sort === b.sort;
}

export function executionPartition(execution: ExecutionAddress, partition: number): string {
  return `run#${execution.id}#${partition}`;
}

export function channelPartition({ execution, number }: AttemptAddress): string {
  return `mail#${execution.id}#${number}`;
}

/** Whether a partition has the rows of attempts, or of their channels. */
export function isAttemptPartition(partition: string): boolean {
  return /^(run|mail)#/.test(partition);
}

/** Ends the id of an execution whose executors run inside its driver. Nothing under such an id outlives that. */
export const IN_DRIVER_SUFFIX = '-in';

export function runsInDriver({ id }: ExecutionAddress): boolean {
  return id.endsWith(IN_DRIVER_SUFFIX);
}

/** Whether a partition has the attempts, or a channel, of such an execution. */
export function isDriversOwn({ partition }: { partition: string }): boolean {
  return isAttemptPartition(partition) && partition.includes(`${IN_DRIVER_SUFFIX}#`);
}

/** Names an attempt in traces and in the ids that its items make. */
export function attemptId({ execution, number }: AttemptAddress): string {
  return `${execution.id}-${number}`;
}

export function attemptRowKey({ execution, number }: AttemptAddress): RowKey {
  return {
    partition: executionPartition(execution, number % execution.partitions),
    sort: String(number).padStart(12, '0'),
  };
}

/** The partition leads the key, so that a wide run spreads over S3's prefixes as it does over DynamoDB's. */
export function attemptBlobKey({ execution, number }: AttemptAddress, part: 'input' | 'results' | 'index'): string {
  const kept = execution.generation !== undefined && part !== 'input';
  const prefix = kept ? `checkpoints/${execution.generation}/` : SCRATCH_PREFIX;
  return `${prefix}${number % execution.partitions}-${execution.id}-${number}.${part}`;
}

export function codeBlobKey(hash: string): string {
  return CODE_PREFIX + hash;
}

export function capturedBlobKey(driver: string, number: number): string {
  return `${SCRATCH_PREFIX}${driver}-${number}.captured`;
}

export function driverRowKey(driver: string): RowKey {
  return { partition: `driver#${driver}`, sort: 'beat' };
}

/** A name is hashed, so it never reaches a key or a path. It is hashed as UTF-16, which keeps lone surrogates apart. */
export function checkpointRowKey(name: string): RowKey {
  return { partition: CHECKPOINTS_PARTITION, sort: sha256(Buffer.from(name, 'utf16le')) };
}

export function generationPartition(generation: string): string {
  return `checkpoint#${generation}`;
}

export function streamRowKey(generation: string): RowKey {
  return { partition: `stream#${generation}`, sort: 'commit' };
}

export function streamBlobPrefix(generation: string): string {
  return `checkpoints/${generation}/stream-`;
}
