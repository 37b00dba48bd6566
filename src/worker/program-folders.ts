import { mkdir, mkdtemp, readdir, rm, stat } from 'node:fs/promises';
import { hostname, tmpdir } from 'node:os';
import { join } from 'node:path';
import { sha256 } from '../protocol/addresses.js';
import { isAlive } from '../protocol/processes.js';

// Containers can share a temporary folder without seeing each other's processes.
const PREFIX = `fanray-${sha256(hostname()).slice(0, 6)}-`;

/** A folder to unpack a program in, named for the process that owns it. */
export async function newProgramFolder(): Promise<string> {
  await mkdir(tmpdir(), { recursive: true });
  return mkdtemp(join(tmpdir(), `${PREFIX}${process.pid}-`));
}

/** Lambda keeps its temporary disk when it restarts a runtime that died, and with it that runtime's programs. */
export async function removeOrphanedFolders(): Promise<void> {
  for (const name of await readdir(tmpdir()).catch(() => [])) {
    if (!name.startsWith(PREFIX)) continue;
    const path = join(tmpdir(), name);
    try {
      if (await isOrphan(path, Number.parseInt(name.slice(PREFIX.length), 10)))
        await rm(path, { recursive: true, force: true });
    } catch {
      // It is another user's, or another executor got there first.
    }
  }
}

async function isOrphan(path: string, owner: number): Promise<boolean> {
  if (owner === process.pid) return (await stat(path)).mtimeMs < Date.now() - 1000 * process.uptime();
  return !isAlive(owner);
}
