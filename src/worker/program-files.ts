// Unpacks programs into temporary folders, and removes the folders that dead processes have left.

import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, rm, stat, symlink, writeFile } from 'node:fs/promises';
import { hostname, tmpdir } from 'node:os';
import { dirname, join, posix } from 'node:path';
import { driverFolderUrl } from '../common/platform.js';
import { isAlive } from '../common/process.js';
import { sha256 } from '../protocol/addresses.js';
import { BUNDLE_FILE, decodeArchive } from '../protocol/archive.js';
import type { Program } from '../protocol/events.js';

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

export type FetchCode = (hash: string) => Promise<Buffer | undefined>;

export interface Unpacked {
  bundlePath: string;
  /** The stand-ins for the program's root and the driver's working folder. */
  root: string;
  cwd: string;
  bytes: number;
}

/** Writes a program's files under `dir`, laid out as they are on the driver, so that relative paths still hold. */
export async function unpack(program: Program, fetch: FetchCode, dir: string): Promise<Unpacked> {
  const rootPath = program.root.replaceAll('\\', '/').replace(':', '');
  // Resolving from `/` first means that no path can lead out of `dir`.
  const place = (path: string): string => join(dir, posix.resolve('/', rootPath, path));
  const unpacked = { bundlePath: place(BUNDLE_FILE), root: place('.'), cwd: place(program.cwd), bytes: 0 };
  await mkdir(unpacked.cwd, { recursive: true });
  for (const hash of program.archives) {
    for (const { path, content, executable } of decodeArchive(await fetch(hash), hash)) {
      await mkdir(dirname(place(path)), { recursive: true });
      const written = path === `${BUNDLE_FILE}.map` ? pointAtSources(content, program.root) : content;
      await writeFile(place(path), written, { mode: executable ? 0o755 : 0o644 });
      unpacked.bytes += content.length;
    }
  }
  // A bundled module that lay outside the root looks for packages only in the folders above itself.
  const [packages, atTop] = [place('node_modules'), join(dir, 'node_modules')];
  if (existsSync(packages) && !existsSync(atTop)) await symlink(packages, atTop, 'junction');
  return unpacked;
}

/** A bundle holds no absolute path, so that it is the same from any folder. Stack traces should show the real ones. */
function pointAtSources(sourceMap: Uint8Array, root: string): string {
  const map = JSON.parse(Buffer.from(sourceMap).toString());
  const base = driverFolderUrl(root);
  return JSON.stringify({ ...map, sources: map.sources.map((source: string) => new URL(source, base).href) });
}
