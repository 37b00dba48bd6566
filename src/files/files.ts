// Lists and reads the user's files and S3 objects through one interface.

import { createReadStream, existsSync } from 'node:fs';
import { open, readdir, realpath, stat } from 'node:fs/promises';
import { dirname, join, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { AwsAccess } from '../backends/aws/clients.js';
import type { ObjectPlace, Objects } from '../backends/ports.js';
import { borrowBuffer } from '../common/buffer-pool.js';
import { memoize } from '../common/collections.js';
import { FanrayError, quote } from '../common/errors.js';
import { show } from '../options/rules.js';
import { type Pattern, patternOf, wildcardAt } from './wildcards.js';

/** A long read is made of requests of this size, as a slow reader would let one long response time out. */
const REQUEST_BYTES = 8 * 2 ** 20;

/** A file on this machine, or an object in S3. */
export interface ListedFile {
  /** An absolute path, or an `s3://` URL. */
  path: string;
  /** Its name within the folder or prefix, which stays the same if the folder is moved. */
  name: string;
  /** Absent for a pipe or a device, which can only be read once from its start. */
  size: number | undefined;
  etag?: string;
  requesterPays?: boolean;
}

export function isInS3(path: string): boolean {
  return path.startsWith('s3://');
}

/** A key is taken as it is written, with no percent-decoding. */
export function placeOf(url: string, requesterPays?: boolean): ObjectPlace {
  const [, bucket = '', key = ''] = /^s3:\/\/([^/]*)\/?(.*)$/s.exec(url) ?? [];
  return { bucket, key, requesterPays };
}

/** Checks what a user gave for a file, a folder or a prefix, and makes a path absolute. */
export function pathOf(caller: string, given: unknown): string {
  const text = given instanceof URL ? given.href : given;
  if (typeof text === 'string' && isInS3(text) && placeOf(text).bucket !== '')
    return given instanceof URL ? decodeURIComponent(text) : text;
  if (typeof text === 'string' && text.startsWith('file:')) return fileURLToPath(text);
  if (typeof text === 'string' && text !== '' && !/^\w{2,}:\/\//.test(text)) return resolve(text);
  throw new TypeError(`${caller}: expected a path, a file: URL or s3://bucket/key, but got ${show(text)}.`);
}

/** The AWS SDK is loaded only once something is read from S3. */
const objectsOf = memoize(async (owner: { access?: AwsAccess }): Promise<Objects> => {
  const { S3Objects } = await import('../backends/aws/s3-objects.js');
  return new S3Objects(owner.access ?? {});
});

export class Files {
  readonly #owner: { access?: AwsAccess };

  /** All the instances that have one owner share their connections. */
  constructor(owner: { access?: AwsAccess }) {
    this.#owner = owner;
  }

  objects(): Promise<Objects> {
    return objectsOf(this.#owner);
  }

  /**
   * The file or object at `path`, or else all those that are under it or match it, in the order of their names. Only S3
   * takes `after`.
   */
  list(path: string, requesterPays?: boolean, after?: string): AsyncGenerator<ListedFile> {
    return isInS3(path) ? this.#listObjects(path, requesterPays, after) : listLocal(path);
  }

  /** How much of a long range to read at once. New memory is slow, but a request to S3 is slower. */
  pieceBytes({ path }: ListedFile): number {
    return isInS3(path) ? Number.POSITIVE_INFINITY : 2 ** 20;
  }

  async read(file: ListedFile, from: number, upTo: number): Promise<Buffer> {
    const to = Math.min(upTo, file.size as number);
    if (to <= from) return Buffer.alloc(0);
    if (isInS3(file.path))
      return (await this.objects()).read(placeOf(file.path, file.requesterPays), file.etag as string, from, to);
    const handle = await open(file.path);
    try {
      const { bytesRead, buffer } = await handle.read(
        borrowBuffer(to - from).subarray(0, to - from),
        0,
        to - from,
        from,
      );
      if (bytesRead === to - from) return buffer;
      throw new FanrayError(
        `${quote(file.path)} became shorter while it was being read. Read it once nothing writes to it.`,
      );
    } finally {
      await handle.close();
    }
  }

  async *chunks(file: ListedFile, requestBytes = REQUEST_BYTES): AsyncGenerator<Buffer> {
    if (!isInS3(file.path)) yield* createReadStream(file.path);
    else
      for (let at = 0; at < (file.size as number); at += requestBytes)
        yield await this.read(file, at, at + requestBytes);
  }

  async *#listObjects(path: string, requesterPays: boolean | undefined, after?: string): AsyncGenerator<ListedFile> {
    const objects = await this.objects();
    const place = placeOf(path, requesterPays);
    const exact = place.key === '' || place.key.endsWith('/') ? undefined : await objects.find(place);
    if (after === place.key && exact !== undefined) return;
    const wildcard = exact ? -1 : wildcardAt(place.key);
    const isPattern = wildcard !== -1 && (await objects.list(place)[Symbol.asyncIterator]().next()).done;
    const folder = isPattern ? place.key.lastIndexOf('/', wildcard) + 1 : 0;
    const pattern = isPattern ? await patternOf(place.key.slice(folder)) : undefined;
    const prefix = isPattern ? { ...place, key: place.key.slice(0, wildcard) } : place;
    let count = 0;
    for await (const { url, key, size, etag } of exact ? [exact] : objects.list(prefix, after)) {
      if (pattern?.matches(key.slice(folder)) === false) continue;
      count++;
      yield { path: url, name: key, size, etag, requesterPays };
    }
    if (count === 0 && after === undefined)
      throw new FanrayError(
        `There is no object ${isPattern ? 'that matches' : 'at or under'} ${quote(path)}. Check the bucket's name and the key.`,
      );
  }
}

/** Divides a path with wildcards into the last folder that exists and a pattern. A file that has the very name wins. */
function splitLocalPattern(path: string): [folder: string, pattern: string] | undefined {
  let folder = path;
  while (!existsSync(folder) && folder !== dirname(folder)) folder = dirname(folder);
  const pattern = relative(folder, path).replaceAll(sep, '/');
  return wildcardAt(pattern) === -1 ? undefined : [folder, pattern];
}

/** Whether listing a place would give a file that is yet to be written. */
export async function wouldList(place: string, file: string): Promise<boolean> {
  if (file.startsWith(isInS3(place) ? place : join(place, sep))) return true;
  const wildcard = wildcardAt(place);
  if (wildcard === -1) return false;
  const [own, other] = [place, file].map((path) => path.replaceAll(sep, '/')) as [string, string];
  const folder = own.slice(0, own.lastIndexOf('/', wildcard) + 1);
  return other.startsWith(folder) && (await patternOf(own.slice(folder.length))).matches(other.slice(folder.length));
}

async function* listLocal(path: string): AsyncGenerator<ListedFile> {
  const [folder, text] = splitLocalPattern(path) ?? [];
  if (folder === undefined) return yield* listFolder(path, '', new Set());
  const pattern = await patternOf(text as string);
  let count = 0;
  for await (const file of listFolder(folder, '', new Set(), pattern)) {
    if (!pattern.matches(file.name.slice(1))) continue;
    count++;
    yield file;
  }
  if (count === 0)
    throw new FanrayError(
      `There is no file that matches ${quote(path)}. A relative path starts at the working folder.`,
    );
}

/** `above` holds the real paths of the enclosing folders, so that a link back to one of them is not followed. */
async function* listFolder(
  path: string,
  name: string,
  above: ReadonlySet<string>,
  pattern?: Pattern,
): AsyncGenerator<ListedFile> {
  const stats = await stat(path).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'ENOENT') throw error;
    throw new FanrayError(
      `There is no file or folder at ${quote(path)}. A relative path starts at the working folder.`,
      { cause: error },
    );
  });
  if (!stats.isDirectory()) {
    if (stats.isFile() || name === '') yield { path, name, size: stats.isFile() ? stats.size : undefined };
    return;
  }
  const real = await realpath(path);
  if (above.has(real)) return;
  for (const entry of (await readdir(path)).sort())
    if (!entry.startsWith('.') && pattern?.mayLeadTo(`${name}/${entry}`.slice(1)) !== false)
      yield* listFolder(join(path, entry), `${name}/${entry}`, new Set([...above, real]), pattern);
}
