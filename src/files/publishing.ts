// Makes a file or an object appear whole, from a draft on this machine's disk.

import { rmSync } from 'node:fs';
import { chmod, link, open, readdir, readFile, realpath, rename, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname } from 'node:path';
import { FanrayError, quote } from '../common/errors.js';
import { newOwnedFolder, removeOrphanedFolders } from '../common/owned-folders.js';
import { type Files, isInS3, placeOf } from './files.js';

/** The folders in which this process has looked for the drafts of one that was killed. */
const swept = new Set<string>();

export interface DraftFolder {
  path: string;
  remove(): void;
}

/** Makes a hidden folder from which a draft can be renamed to `target`. With no target, or one in S3, it is a temporary one. */
export async function newDraftFolder(target?: string): Promise<DraftFolder> {
  const parent = target === undefined || isInS3(target) ? tmpdir() : dirname(await followed(target));
  if (!swept.has(parent)) await removeOrphanedFolders(parent);
  swept.add(parent);
  try {
    const path = newOwnedFolder(parent, true);
    return { path, remove: () => rmSync(path, { recursive: true, force: true }) };
  } catch (cause) {
    throw new FanrayError(
      `Could not write in the folder ${quote(parent)} (${(cause as NodeJS.ErrnoException).code}). Choose another place.`,
      { cause },
    );
  }
}

/** A link stays, and the file that it leads to is replaced. */
function followed(path: string): Promise<string> {
  return realpath(path).catch(() => path);
}

export function alreadyThere(path: string, what = 'exists'): FanrayError {
  return new FanrayError(`${quote(path)} ${what}. Choose another place, or pass \`overwrite: true\` to replace it.`);
}

/** Throws if a file cannot be written there, or must not be. */
export async function checkTarget(files: Files, path: string, overwrite: boolean): Promise<void> {
  const stats = isInS3(path) ? undefined : await stat(path).catch(() => undefined);
  if (stats?.isFile() === false || (isInS3(path) && /^$|\/$/.test(placeOf(path).key)))
    throw new FanrayError(
      `${quote(path)} is a folder or a device, but writeRows() writes one file. Add a name for that, or use a stream's writeRows().`,
    );
  if (overwrite) return;
  if (isInS3(path) ? await (await files.objects()).find(placeOf(path)) : stats) throw alreadyThere(path);
}

/** On this machine the draft must be in a folder that `newDraftFolder` has made for the target. */
export async function publish(files: Files, draft: string, target: string, overwrite: boolean): Promise<void> {
  if (isInS3(target)) {
    await checkTarget(files, target, overwrite);
    return (await files.objects()).write(placeOf(target), draft);
  }
  await sync(draft);
  const path = await followed(target);
  const earlier = overwrite ? await stat(path).catch(() => undefined) : undefined;
  if (earlier !== undefined) await chmod(draft, earlier.mode);
  if (overwrite) await rename(draft, path);
  // Unlike a rename, a link replaces nothing. Some file systems have no links.
  else await link(draft, path).catch(() => checkTarget(files, target, false).then(() => rename(draft, path)));
  // Windows cannot sync a folder.
  await sync(dirname(path), 'r').catch(() => {});
}

async function sync(path: string, flags = 'r+'): Promise<void> {
  const handle = await open(path, flags);
  await handle.sync().finally(() => handle.close());
}

/** The names in a folder, or under a prefix that ends in a slash. A folder that does not exist has none. */
export async function namesIn(files: Files, folder: string): Promise<string[]> {
  const names: string[] = [];
  if (!isInS3(folder))
    return readdir(folder).catch((error: NodeJS.ErrnoException) => {
      if (error.code === 'ENOENT') return [];
      throw new FanrayError(
        `${quote(folder)} cannot be used as a folder (${error.code}). A stream writes its parts into one, so choose another place.`,
      );
    });
  const place = placeOf(folder);
  for await (const { key } of (await files.objects()).list(place)) names.push(key.slice(place.key.length));
  return names;
}

/** Gives the text of a small file, or nothing if there is none. */
export async function textAt(files: Files, path: string): Promise<string | undefined> {
  if (!isInS3(path))
    return readFile(path, 'utf8').catch((error: NodeJS.ErrnoException) =>
      error.code === 'ENOENT' ? undefined : Promise.reject(error),
    );
  const found = await (await files.objects()).find(placeOf(path));
  return found && String(await files.read({ path, name: '', size: found.size, etag: found.etag }, 0, found.size));
}

export async function remove(files: Files, path: string): Promise<void> {
  await (isInS3(path) ? (await files.objects()).delete(placeOf(path)) : rm(path, { force: true }));
}
