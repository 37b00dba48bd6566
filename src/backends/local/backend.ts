import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism, totalmem } from 'node:os';
import { join } from 'node:path';
import type { Backend, Pace } from '../ports.js';
import { diskError } from './disk-errors.js';
import { FileBlobs } from './file-blobs.js';
import { LmdbRecords } from './lmdb-records.js';
import { ProcessInvoker } from './process-invoker.js';

// Hints end most waits, so the polls are only a backstop.
const PACE: Pace = { batchMs: [50, 1000], overheadMs: 6, spacingMs: 1, pollMs: [100, 500], beatMs: 2000 };

/** The backend that needs no set-up: child processes, files and LMDB, all under `dir`. */
export async function openLocalBackend(dir: string, executorScript: string): Promise<Backend> {
  try {
    const created = mkdirSync(dir, { recursive: true });
    if (created !== undefined) writeFileSync(join(dir, '.gitignore'), '*\n');
    if (!existsSync(join(dir, 'records.mdb-lock'))) checkRoom(dir);
  } catch (error) {
    throw diskError(dir, error);
  }
  const invoker = new ProcessInvoker(executorScript, dir, () => records.hint());
  const records: LmdbRecords = new LmdbRecords(dir, () => invoker.announceWrite());
  const blobs = new FileBlobs(dir);
  records.expire(Date.now());
  await blobs.expire(Date.now());
  return {
    invoker,
    blobs,
    records,
    pace: PACE,
    concurrency: availableParallelism(),
    memorySizesMb: [Math.floor(totalmem() / 2 ** 20)],
    machine: { platform: process.platform, architecture: process.arch, nodeVersion: process.version },
    async close() {
      await invoker.close();
      await records.close();
    },
  };
}

/** LMDB maps a new lock file without writing it first, which on a full disk kills the process with SIGBUS. */
function checkRoom(dir: string): void {
  const probe = join(dir, `${process.pid}.probe`);
  try {
    writeFileSync(probe, Buffer.alloc(512 * 1024));
  } finally {
    rmSync(probe, { force: true });
  }
}
