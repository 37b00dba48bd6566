// The backend on this machine: child processes, files and LMDB.

import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { availableParallelism, totalmem } from 'node:os';
import { dirname, join } from 'node:path';
import { systemClock } from '../../common/clock.js';
import { makeIgnoredFolder } from '../../common/ignored-folder.js';
import { newOwnedFolder, removeOrphanedFolders } from '../../common/owned-folders.js';
import { checkHost, launching } from '../../common/process.js';
import type { Backend, BackendTuning, Invoker } from '../ports.js';
import { startDetached } from './detached.js';
import { checkRoom, diskError, lostError } from './disk-errors.js';
import { FileBlobs } from './file-blobs.js';
import { MUTEX_FILE } from './lmdb-handles.js';
import { LmdbRecords } from './lmdb-records.js';
import { ProcessInvoker } from './process-invoker.js';

// Hints end most waits, so the polls are only a backstop.
const TUNING: BackendTuning = {
  batchMs: [50, 1000],
  overheadMs: 6,
  spacingMs: 1,
  pollMs: [100, 500],
  heartbeatMs: 2000,
  messageMs: 0,
  actorPollMs: [3, 100],
};

/** An executor and its runner take about 100 MB together, and the machine has other things to do. */
const MEMORY_PER_WORKER = 192 * 2 ** 20;

/** How many workers may exist on this machine at once, counting those that wait for others. */
export function localWorkerLimit(): number {
  return Math.max(16, Math.floor(totalmem() / MEMORY_PER_WORKER));
}

/** Each driver has a folder in this one, for the rows that end with it. */
const RUNNING = 'running';

export interface LocalStorage {
  dir: string;
  scratchDir: string | undefined;
  blobs: FileBlobs;
  records: LmdbRecords;
  close(): Promise<void>;
}

export async function openLocalStorage(dir: string): Promise<LocalStorage> {
  checkHost('starts its workers as processes of Node.js');
  try {
    makeIgnoredFolder(dir);
  } catch (error) {
    throw diskError(dir, error);
  }
  await removeOrphanedFolders(join(dir, RUNNING));
  const storage = openFiles(dir);
  storage.records.expire(systemClock.date());
  await storage.blobs.expire(systemClock.date());
  return storage;
}

/** `host` is given in a process that has the folder open already, as an executor does for a detached actor's driver. */
export function openFiles(dir: string, host?: LmdbRecords): LocalStorage {
  const scratchDir = newScratchFolder(dir);
  const records = host?.forGuest(scratchDir) ?? new LmdbRecords(dir, scratchDir);
  const close = async (): Promise<void> => {
    await records.close();
    // On Windows this fails while an executor has the file open, and a later driver then removes the folder.
    if (scratchDir !== undefined) await rm(scratchDir, { recursive: true }).catch(() => {});
  };
  return { dir, scratchDir, blobs: new FileBlobs(dir), records, close };
}

/** On a full disk a driver does without one, as it may be about to delete a checkpoint. All its rows are then synced. */
function newScratchFolder(dir: string): string | undefined {
  try {
    checkRoom(dir);
    return newOwnedFolder(join(dir, RUNNING));
  } catch (error) {
    const isFull = /^(ENOSPC|EDQUOT)$/.test((error as NodeJS.ErrnoException).code ?? '');
    if (isFull && existsSync(join(dir, `${MUTEX_FILE}-lock`))) return undefined;
    throw diskError(dir, error);
  }
}

/** Builds a backend whose executors are processes. */
export function localBackend(storage: LocalStorage, executorScript: string): Backend {
  const { dir, scratchDir, records } = storage;
  const invoker = new ProcessInvoker([...launching(executorScript), dir, scratchDir ?? ''], (key) => records.hint(key));
  const stopAnnouncing = records.onWrite((key) => invoker.announceWrite(key));
  return {
    ...withInvoker(storage, invoker),
    invokeCoordinator: (event) =>
      startDetached([join(dirname(executorScript), 'local-job.cjs'), dir, JSON.stringify(event)]),
    async close() {
      await invoker.close();
      stopAnnouncing();
      await storage.close();
    },
  };
}

/** Builds a backend from open storage and an invoker. Closing it closes neither. */
export function withInvoker(
  { dir, blobs, records }: LocalStorage,
  invoker: Invoker,
): Omit<Backend, 'invokeCoordinator'> {
  return {
    invoker: {
      invoke: (event, options) => (records.isLost ? Promise.reject(lostError(dir)) : invoker.invoke(event, options)),
    },
    isLost: () => records.isLost,
    blobs,
    records,
    tuning: TUNING,
    isOnThisMachine: true,
    concurrency: availableParallelism(),
    workerLimit: { count: localWorkerLimit(), remedy: 'use a machine with more memory' },
    deleteNow: (keys) => blobs.deleteNow(keys),
    memorySizesMb: [Math.floor(totalmem() / 2 ** 20)],
    machine: { platform: process.platform, architecture: process.arch, nodeVersion: process.version, isOwn: true },
    close: async () => {},
  };
}
