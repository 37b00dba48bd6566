// The blobs port, on files.

import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { copyFile, mkdir, readdir, readFile, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { CODE_PREFIX, SCRATCH_PREFIX } from '../../protocol/addresses.js';
import { joined, lengthOf, type Pieces } from '../../protocol/blob.js';
import type { Blobs } from '../ports.js';
import { diskError } from './disk-errors.js';

/** Copying a piece this small costs less than a write of its own. */
const SMALL_PIECE_BYTES = 256 * 1024;

const SCRATCH_LIFE_MS = 7 * 24 * 60 * 60 * 1000;

/** Blobs as files, written under another name and then renamed, so that a reader sees all of one or none. */
export class FileBlobs implements Blobs {
  readonly #dir: string;

  constructor(dir: string) {
    this.#dir = dir;
  }

  async put(key: string, blob: Buffer | Pieces): Promise<void> {
    const isWorthJoining = Buffer.isBuffer(blob) || lengthOf(blob) < blob.length * SMALL_PIECE_BYTES;
    const content = isWorthJoining ? joined(blob) : blob;
    await this.#place(key, (draft) => writeFile(draft, content));
  }

  copy(from: string, to: string): Promise<void> {
    return this.#place(to, (draft) => copyFile(this.pathOf(from), draft));
  }

  async #place(key: string, write: (draft: string) => Promise<void>): Promise<void> {
    // The draft is scratch, so one left by a killed process expires.
    const draft = this.pathOf(`${SCRATCH_PREFIX}${randomUUID()}.draft`);
    try {
      await withFolder(draft, () => write(draft));
      await withFolder(this.pathOf(key), () => rename(draft, this.pathOf(key)));
    } catch (error) {
      await rm(draft, { force: true }).catch(() => {});
      throw diskError(this.#dir, error);
    }
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.#unlessAbsent(readFile(this.pathOf(key)));
  }

  async has(key: string): Promise<boolean> {
    return (await this.#unlessAbsent(stat(this.pathOf(key)))) !== undefined;
  }

  async list(prefix: string): Promise<string[]> {
    const folder = prefix.slice(0, prefix.lastIndexOf('/') + 1);
    const entries = (await this.#unlessAbsent(readdir(this.pathOf(folder), { withFileTypes: true }))) ?? [];
    return entries
      .flatMap((entry) => (entry.isFile() ? folder + entry.name : []))
      .filter((key) => key.startsWith(prefix));
  }

  async delete(keys: readonly string[]): Promise<void> {
    await Promise.all(keys.map((key) => this.#unlessAbsent(rm(this.pathOf(key)))));
  }

  deleteNow(keys: readonly string[]): void {
    for (const key of keys) rmSync(this.pathOf(key), { force: true });
  }

  /**
   * Does for the folder what the lifecycle rule does for the bucket. Old code goes too, as a driver stores it again.
   */
  async expire(date: number): Promise<void> {
    for (const prefix of [SCRATCH_PREFIX, CODE_PREFIX]) {
      for (const name of (await this.#unlessAbsent(readdir(this.pathOf(prefix)))) ?? []) {
        const stats = await this.#unlessAbsent(stat(this.pathOf(prefix + name)));
        if (stats !== undefined && date - stats.mtimeMs > SCRATCH_LIFE_MS) await this.delete([prefix + name]);
      }
    }
  }

  pathOf(key: string): string {
    return join(this.#dir, 'blobs', key);
  }

  async #unlessAbsent<T>(work: Promise<T>): Promise<T | undefined> {
    try {
      return await work;
    } catch (error) {
      if (isAbsent(error)) return undefined;
      throw diskError(this.#dir, error);
    }
  }
}

function isAbsent(error: unknown): boolean {
  return (error as NodeJS.ErrnoException).code === 'ENOENT';
}

async function withFolder(path: string, write: () => Promise<void>): Promise<void> {
  try {
    await write();
  } catch (error) {
    if (!isAbsent(error)) throw error;
    await mkdir(dirname(path), { recursive: true });
    await write();
  }
}
