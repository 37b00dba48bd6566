// Folders that belong to one process, and are removed by another if that dies.

import { createHash } from 'node:crypto';
import { mkdirSync, mkdtempSync } from 'node:fs';
import { readdir, rm, stat } from 'node:fs/promises';
import { hostname, tmpdir } from 'node:os';
import { join } from 'node:path';
import { isAlive } from './process.js';

// Containers can share a folder without seeing each other's processes.
const PREFIX = `fanray-${createHash('sha256').update(hostname()).digest('hex').slice(0, 6)}-`;

/** A new folder in `parent`, named for this process. */
export function newOwnedFolder(parent = tmpdir()): string {
  mkdirSync(parent, { recursive: true });
  return mkdtempSync(join(parent, `${PREFIX}${process.pid}-`));
}

/** Even Lambda keeps its temporary disk when it restarts a runtime that died, and with it that runtime's folders. */
export async function removeOrphanedFolders(parent = tmpdir()): Promise<void> {
  for (const name of await readdir(parent).catch(() => [])) {
    if (!name.startsWith(PREFIX)) continue;
    const path = join(parent, name);
    try {
      if (await isOrphan(path, Number.parseInt(name.slice(PREFIX.length), 10)))
        await rm(path, { recursive: true, force: true });
    } catch {
      // It is another user's, or another process got there first.
    }
  }
}

async function isOrphan(path: string, owner: number): Promise<boolean> {
  if (owner === process.pid) return (await stat(path)).mtimeMs < Date.now() - 1000 * process.uptime();
  return !isAlive(owner);
}
