// Folders that belong to one process, and are removed by another if that dies.

import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readlinkSync } from 'node:fs';
import { readdir, rm, stat } from 'node:fs/promises';
import { hostname, tmpdir } from 'node:os';
import { join } from 'node:path';
import { isAlive } from './process.js';

const NAME = /^\.?fanray-([0-9a-f]{6})-(\d+)-/;
const PID_NAMESPACE = '/proc/self/ns/pid';

/** Nothing shows whether another machine's process is alive, so its folder is left until it has been unused this long. */
const UNUSED_MS = 7 * 24 * 3_600_000;

/**
 * Containers can share a folder, and even a host name, without seeing each other's processes. In the temporary folder
 * only the name counts, so that a Lambda runtime which was restarted finds the folders of the one before it.
 */
function machineId(parent: string): string {
  const namespace = parent !== tmpdir() && existsSync(PID_NAMESPACE) ? readlinkSync(PID_NAMESPACE) : '';
  return createHash('sha256')
    .update(hostname() + namespace)
    .digest('hex')
    .slice(0, 6);
}

/** A new folder in `parent`, named for this process. */
export function newOwnedFolder(parent = tmpdir(), isHidden = false): string {
  mkdirSync(parent, { recursive: true });
  return mkdtempSync(join(parent, `${isHidden ? '.' : ''}fanray-${machineId(parent)}-${process.pid}-`));
}

export async function removeOrphanedFolders(parent = tmpdir()): Promise<void> {
  const own = machineId(parent);
  for (const name of await readdir(parent).catch(() => [])) {
    const [, machine, pid] = NAME.exec(name) ?? [];
    if (machine === undefined) continue;
    const path = join(parent, name);
    try {
      if (await (machine === own ? isOrphan(path, Number(pid)) : isUnused(path)))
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

async function isUnused(path: string): Promise<boolean> {
  const all = await Promise.all(['.', ...(await readdir(path))].map((name) => stat(join(path, name))));
  return all.every(({ mtimeMs }) => mtimeMs < Date.now() - UNUSED_MS);
}
