// A generation holds the results of one checkpoint. Each execution that adds to it registers there first.

import { deleteUnder, readRange, readRow } from '../../backends/ports.js';
import { forEachConcurrently } from '../../common/async.js';
import { hasEnded, type ProcessId, thisProcess } from '../../common/process.js';
import { eraseAttempt } from '../../driver/collect.js';
import type { Engine } from '../../driver/engine.js';
import { MAX_PARTITIONS } from '../../driver/execution-plan.js';
import {
  type AttemptAddress,
  driverRowKey,
  type ExecutionAddress,
  executionPartition,
  generationPartition,
  streamBlobPrefix,
  streamRowKey,
} from '../../protocol/addresses.js';
import { DamagedData } from '../../protocol/blob.js';
import { DRIVER_HEARTBEAT_MS } from '../../protocol/events.js';
import { jobBlobPrefix, jobLeaseKey } from '../../protocol/jobs.js';
import { expiryFrom, isCount, type Row, readBody, writeBody } from '../../protocol/rows.js';

/** What an execution's registration says of its driver, until the execution ends. This is part of the stored format. */
interface Presence extends ProcessId {
  driver: string;
  date: number;
}

function presenceOf({ id, clock }: Engine): Presence {
  return { driver: id, ...thisProcess(), date: Math.floor(clock.date()) };
}

/** A driver that was killed leaves its presence behind, but its process is gone and its heartbeats have stopped. */
async function isDriverActive(engine: Engine, other: Presence): Promise<boolean> {
  const own = presenceOf(engine);
  if ((other.host === own.host && other.pid === own.pid) || hasEnded(other)) return false;
  const row = await readRow(engine.backend.records, driverRowKey(other.driver));
  const { date = 0 } = row === undefined ? {} : readBody<{ date?: number }>(row, "A driver's heartbeat", () => true);
  return own.date - Math.max(date, other.date) < 2 * DRIVER_HEARTBEAT_MS;
}

type RegisteredExecution = ExecutionAddress & { presence?: Presence };

export interface StoredAttempt {
  address: AttemptAddress;
  row: Row;
}

function registration({ id, partitions, generation }: ExecutionAddress, presence?: Presence): Row {
  const partition = generationPartition(generation as string);
  return { partition, sort: id, state: 'run', owner: '-', body: writeBody({ partitions, presence }) };
}

/** An execution registers before it sends anything, so that whoever resumes finds all that its workers record. */
export async function registerExecution(engine: Engine, execution: ExecutionAddress): Promise<void> {
  await engine.backend.records.put({ row: registration(execution, presenceOf(engine)) });
}

export async function markExecutionEnded({ backend }: Engine, execution: ExecutionAddress): Promise<void> {
  await backend.records.put({ row: registration(execution), condition: { absent: false, states: ['run'] } });
}

export async function isUsedByAnother(engine: Engine, generation: string): Promise<boolean> {
  for (const { presence } of await readExecutions(engine, generation))
    if (presence !== undefined && (await isDriverActive(engine, presence))) return true;
  return false;
}

export async function readExecutions({ backend }: Engine, generation: string): Promise<RegisteredExecution[]> {
  const rows = await readRange(backend.records, { partition: generationPartition(generation) });
  return rows.map((row) => {
    try {
      const what = `The record ${row.partition}/${row.sort}`;
      const { partitions, presence } = readBody<RegisteredExecution>(
        row,
        what,
        (body) => isCount(body.partitions) && body.partitions > 0,
      );
      return { id: row.sort, partitions, generation, presence };
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      return { id: row.sort, partitions: 0, generation };
    }
  });
}

/** The rows of every attempt made under a generation, from the oldest execution to the newest. */
export async function readAttempts(engine: Engine, generation: string): Promise<StoredAttempt[]> {
  const executions = await readExecutions(engine, generation);
  const attempts = new Map<ExecutionAddress, StoredAttempt[]>();
  await forEachConcurrently(executions, async (execution) => {
    // If the registration is damaged, the number of partitions is found from those that hold rows.
    const reads = Array.from({ length: execution.partitions || MAX_PARTITIONS }, (_, partition) =>
      readRange(engine.backend.records, { partition: executionPartition(execution, partition) }),
    );
    const partitions = await Promise.all(reads);
    execution.partitions ||= partitions.findLastIndex((rows) => rows.length > 0) + 1;
    const stored = partitions.flat().map((row) => ({ address: { execution, number: Number(row.sort) }, row }));
    attempts.set(
      execution,
      stored.sort((a, b) => a.address.number - b.address.number),
    );
  });
  return executions.flatMap((execution) => attempts.get(execution) ?? []);
}

/** Removes what a generation stored. It is safe to repeat. */
export async function purgeGeneration(engine: Engine, generation: string): Promise<void> {
  await purgeJobs(engine, generation);
  await forEachConcurrently(await readAttempts(engine, generation), ({ address }) => eraseAttempt(engine, address));
  await engine.sweeper.flush();
  const expiresAt = expiryFrom(engine.clock.date());
  const { records, blobs } = engine.backend;
  const stream = await readRow(records, streamRowKey(generation));
  if (stream !== undefined) {
    await records.put({ row: { ...stream, state: 'deleted', owner: '-', expiresAt } });
    await deleteUnder(blobs, streamBlobPrefix(generation));
  }
  await forEachConcurrently(await readExecutions(engine, generation), (execution) =>
    records.put({ row: { ...registration(execution), expiresAt } }),
  );
}

/** The lease is replaced first, which stops a job that is running. */
async function purgeJobs({ backend: { records, blobs }, clock }: Engine, generation: string): Promise<void> {
  const lease = jobLeaseKey(generation);
  const rows = await readRange(records, { partition: lease.partition });
  if (rows.length === 0) return;
  const tombstone = { state: 'deleted', owner: '-', body: writeBody({}), expiresAt: expiryFrom(clock.date()) };
  await records.put({ row: { ...lease, ...tombstone } });
  const lasting = rows.filter(({ state }) => state !== 'deleted');
  await forEachConcurrently(lasting, (row) => records.put({ row: { ...row, ...tombstone } }));
  await deleteUnder(blobs, jobBlobPrefix(generation));
}
