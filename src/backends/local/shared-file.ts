// The unsynced file of rows that all the drivers of a folder share. A folder has one only once something is written to it.

import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { systemClock } from '../../common/clock.js';
import type { RowKey } from '../../protocol/addresses.js';
import { checkRoom } from './disk-errors.js';
import { LmdbFile } from './lmdb-file.js';

export class SharedFile {
  readonly #parent: string;
  readonly #dir: string;
  #file: LmdbFile | undefined;

  constructor(parent: string) {
    this.#parent = parent;
    this.#dir = join(parent, 'unsynced');
  }

  get isLost(): boolean {
    return this.#file?.isLost === true;
  }

  open(): LmdbFile {
    if (this.#file !== undefined) return this.#file;
    if (!existsSync(this.#dir)) {
      checkRoom(this.#parent);
      mkdirSync(this.#dir, { recursive: true });
    }
    this.#file = new LmdbFile(this.#dir, false);
    this.#file.expire(systemClock.date());
    return this.#file;
  }

  openIfPresent(): LmdbFile | undefined {
    return this.#file ?? (existsSync(this.#dir) ? this.open() : undefined);
  }

  /** The file, if it is open here and has this row. */
  holding(key: RowKey): LmdbFile | undefined {
    return this.#file?.has(key) ? this.#file : undefined;
  }

  close(): void {
    this.#file?.close();
  }
}
