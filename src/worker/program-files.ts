// Unpacks programs into temporary folders.

import { existsSync } from 'node:fs';
import { mkdir, symlink, writeFile } from 'node:fs/promises';
import { dirname, join, posix } from 'node:path';
import { driverFolderUrl } from '../common/platform.js';
import { BUNDLE_FILE, decodeArchive } from '../protocol/archive.js';
import type { Program } from '../protocol/events.js';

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
