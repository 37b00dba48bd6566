// The errors of the local backend's folder.

import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BackendError, describeThrown, quote } from '../../common/errors.js';

// LMDB reports the system's error by number, and `fs` by name.
const FULL = new Set<unknown>(['ENOSPC', 'EDQUOT', 28]);

/** Says what went wrong with fanray's folder, and the way out. */
export function diskError(dir: string, error: unknown): BackendError {
  if (error instanceof BackendError) return error;
  const isFull = FULL.has((error as { code?: unknown }).code) || /No space left/.test(describeThrown(error));
  const message = isFull
    ? `The disk that holds ${quote(dir)} is full. Free some space, or set FANRAY_DIR to a folder on another disk. ` +
      'Results already in a checkpoint are kept.'
    : `Cannot use ${quote(dir)} as fanray's folder (${describeThrown(error)}). ` +
      'Set FANRAY_DIR, or the `dir` option of init(), to a folder that you can write.';
  return new BackendError(message, { cause: error });
}

export function lostError(dir: string): BackendError {
  return new BackendError(
    `Fanray's folder ${quote(dir)} was deleted or moved while work was running, and its checkpoints and actors with it. ` +
      'The next call starts a new one. Set FANRAY_DIR to a place that nothing cleans.',
  );
}

/** LMDB maps a new lock file without writing it first, which on a full disk kills the process with SIGBUS. */
export function checkRoom(dir: string): void {
  const probe = join(dir, `${process.pid}.probe`);
  try {
    writeFileSync(probe, Buffer.alloc(512 * 1024));
  } finally {
    rmSync(probe, { force: true });
  }
}
