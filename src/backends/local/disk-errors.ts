// The errors of the local backend's folder.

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
