// The places that this process is reading and the files that it is replacing, so that one does not spoil the other.

import { realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { isInS3, wouldList } from './files.js';

const placesRead = new WeakMap<object, string>();

/** Notes the place that an iterable will read, and returns the iterable. */
export function readsFrom<Source extends object>(source: Source, path: string): Source {
  placesRead.set(source, path);
  return source;
}

export function placeReadBy(source: object): string | undefined {
  return placesRead.get(source);
}

class PlacesInUse {
  readonly #uses = new Set<{ path: string }>();

  get paths(): string[] {
    return Array.from(this.#uses, ({ path }) => path);
  }

  /** Gives the function that ends the use. */
  add(path: string): () => void {
    const use = { path };
    this.#uses.add(use);
    return () => void this.#uses.delete(use);
  }
}

export const beingRead = new PlacesInUse();
export const beingWritten = new PlacesInUse();

/** Follows the links in as much of a path as exists. */
async function realPathOf(path: string): Promise<string> {
  if (isInS3(path) || path === dirname(path)) return path;
  return realpath(path).catch(async () => join(await realPathOf(dirname(path)), basename(path)));
}

/** Whether reading a place reads a file like this one, which need not exist, or another whose path starts with `prefix`. */
export async function isReadBy(place: string, file: string, prefix: string): Promise<boolean> {
  const [read, written, start] = (await Promise.all([place, file, prefix].map(realPathOf))) as [string, string, string];
  return read.startsWith(start) || wouldList(read, written);
}
