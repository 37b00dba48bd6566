// Keeps two offline stacks from using one folder.

import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { FanrayError, quote } from '../common/errors.js';
import { isAlive } from '../common/process.js';

/** Takes over the lock of a process that has died. Returns a function that gives the lock back. */
export function lockFolder(dir: string): () => void {
  const path = join(dir, 'fanray.pid');
  try {
    writeFileSync(path, String(process.pid), { flag: 'wx' });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    const holder = Number(readFileSync(path, 'utf8'));
    if (holder > 0 && holder !== process.pid && isAlive(holder)) {
      throw new FanrayError(
        `The stack of process ${holder} is using ${quote(dir)}. Stop it, or give another --dir. If that process is ` +
          `no stack, delete ${quote(path)}.`,
      );
    }
    writeFileSync(path, String(process.pid));
  }
  return () => rmSync(path, { force: true });
}
