// A file that an executor and its runner both have open. A large body of a frame goes through it, because a pipe takes
// only 64 KiB at a time, and each time has to wait until its reader has nothing else to do.

import { randomUUID } from 'node:crypto';
import { closeSync, ftruncateSync, openSync, readSync, unlinkSync, writevSync } from 'node:fs';
import { join } from 'node:path';
import { lengthOf, type Pieces } from '../protocol/blob.js';

const LARGE_BYTES = 32 * 1024;

/** The file is cut back to this size between assignments. */
export const KEPT_SPOOL_BYTES = 32 * 2 ** 20;

/** Where a body is in the file. */
export type Spooled = [at: number, length: number];

/** Opens a file that has no name, and so goes when both processes have closed it. Without one, the pipe carries everything. */
export function openUnnamedFile(dir: string): number | undefined {
  try {
    const path = join(dir, `.${randomUUID()}`);
    const fd = openSync(path, 'w+', 0o600);
    unlinkSync(path);
    return fd;
  } catch {
    return undefined;
  }
}

/** The arguments of an assignment are written from the start. Once the runner has read them, so are its outcomes. */
export class Spool {
  readonly fd: number;
  #end = 0;
  #size = 0;

  constructor(fd: number) {
    this.fd = fd;
  }

  /** Starts again from the beginning, for a new assignment. */
  rewind(): void {
    this.#end = 0;
  }

  /** Gives nothing if the body is to go through the pipe, because it is small, would end after `limit`, or the disk is full. */
  write(body: Pieces, limit = Number.POSITIVE_INFINITY): Spooled | undefined {
    const length = lengthOf(body);
    try {
      if (length < LARGE_BYTES || this.#end + length > limit || writevSync(this.fd, body, this.#end) < length)
        return undefined;
    } catch {
      return undefined;
    }
    this.#end += length;
    this.#size = Math.max(this.#size, this.#end);
    return [this.#end - length, length];
  }

  /** Reads a body to the start of `target`, and returns that part of it. */
  read([at, length]: Spooled, target: Buffer): Buffer {
    for (let filled = 0; filled < length; ) {
      const count = readSync(this.fd, target, filled, length - filled, at + filled);
      if (count === 0) throw new Error('The file between an executor and its runner was cut short.');
      filled += count;
    }
    this.#size = Math.max(this.#size, at + length);
    return target.subarray(0, length);
  }

  /** Gives back the disk that a very large assignment has taken. */
  trim(): void {
    if (this.#size <= KEPT_SPOOL_BYTES) return;
    ftruncateSync(this.fd);
    this.#size = 0;
  }

  close(): void {
    closeSync(this.fd);
  }
}
