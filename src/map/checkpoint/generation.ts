import { deleteUnder, readRange, readRow } from '../../backends/ports.js';
import { eraseAttempt } from '../../driver/attempt-monitor.js';
import type { Engine } from '../../driver/engine.js';
import { MAX_PARTITIONS } from '../../driver/run-settings.js';
import {
  type AttemptAddress,
  generationPartition,
  type RunAddress,
  runPartition,
  streamBlobPrefix,
  streamRowKey,
} from '../../protocol/addresses.js';
import { expiryFrom, isCount, type Row, readBody, writeBody } from '../../protocol/rows.js';
import { DamagedData } from '../../protocol/version.js';
import { isAtWork, type Presence, presenceOf } from './other-drivers.js';

const AT_ONCE = 16;

type RegisteredRun = RunAddress & { presence?: Presence };

export interface StoredAttempt {
  address: AttemptAddress;
  row: Row;
}

/** Works through `items` a few at a time. */
export async function forEachFew<T>(items: readonly T[], work: (item: T) => Promise<unknown>): Promise<void> {
  const queue = items.values();
  const lane = async (): Promise<void> => {
    for (const item of queue) await work(item);
  };
  await Promise.all(Array.from({ length: Math.min(AT_ONCE, items.length) }, lane));
}

function registration({ id, partitions, generation }: RunAddress, presence?: Presence): Row {
  const partition = generationPartition(generation as string);
  return { partition, sort: id, state: 'run', owner: '-', body: writeBody({ partitions, presence }) };
}

/** A run registers before it sends anything, so that whoever resumes finds all that its workers record. */
export async function registerRun(engine: Engine, run: RunAddress): Promise<void> {
  await engine.backend.records.put({ row: registration(run, presenceOf(engine)) });
}

export async function noteRunEnded({ backend }: Engine, run: RunAddress): Promise<void> {
  await backend.records.put({ row: registration(run), condition: { absent: false, states: ['run'] } });
}

export async function isUsedByAnother(engine: Engine, generation: string): Promise<boolean> {
  for (const { presence } of await readRuns(engine, generation))
    if (presence !== undefined && (await isAtWork(engine, presence))) return true;
  return false;
}

async function readRuns({ backend }: Engine, generation: string): Promise<RegisteredRun[]> {
  const rows = await readRange(backend.records, { partition: generationPartition(generation) });
  return rows.map((row) => {
    try {
      const what = `The record ${row.partition}/${row.sort}`;
      const { partitions, presence } = readBody<RegisteredRun>(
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

/** The rows of every attempt made under a generation: the oldest run first, and each run's in order. */
export async function readAttempts(engine: Engine, generation: string): Promise<StoredAttempt[]> {
  const runs = await readRuns(engine, generation);
  const attempts = new Map<RunAddress, StoredAttempt[]>();
  await forEachFew(runs, async (run) => {
    // Where the registration is damaged, the partitions that hold rows say what it said.
    const reads = Array.from({ length: run.partitions || MAX_PARTITIONS }, (_, partition) =>
      readRange(engine.backend.records, { partition: runPartition(run, partition) }),
    );
    const partitions = await Promise.all(reads);
    run.partitions ||= partitions.findLastIndex((rows) => rows.length > 0) + 1;
    const stored = partitions.flat().map((row) => ({ address: { run, number: Number(row.sort) }, row }));
    attempts.set(
      run,
      stored.sort((a, b) => a.address.number - b.address.number),
    );
  });
  return runs.flatMap((run) => attempts.get(run) ?? []);
}

/** Removes what a generation stored. It is safe to repeat. */
export async function purgeGeneration(engine: Engine, generation: string): Promise<void> {
  await forEachFew(await readAttempts(engine, generation), ({ address }) => eraseAttempt(engine, address));
  await engine.sweeper.flush();
  const expiresAt = expiryFrom(engine.clock.date());
  const { records, blobs } = engine.backend;
  const stream = await readRow(records, streamRowKey(generation));
  if (stream !== undefined) {
    await records.put({ row: { ...stream, state: 'deleted', owner: '-', expiresAt } });
    await deleteUnder(blobs, streamBlobPrefix(generation));
  }
  await forEachFew(await readRuns(engine, generation), (run) =>
    records.put({ row: { ...registration(run), expiresAt } }),
  );
}
