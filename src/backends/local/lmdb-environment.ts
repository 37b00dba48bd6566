// Reads and writes an LMDB file that several processes share, and goes on after this one has lost its locks.

import { statSync } from 'node:fs';
import { join } from 'node:path';
import type { Key, RootDatabase } from 'lmdb';
import { quote } from '../../common/errors.js';
import { warnOfTrouble } from '../../common/warnings.js';
import { closeHandles, type Handles, isLockError, openHandles, writeExclusively } from './lmdb-handles.js';

let hasWarned = false;

/**
 * A process loses its locks on a file when it closes any descriptor of that file, as a script does that reads everything in
 * its working folder. The next process then takes itself for the only one: it resets LMDB's locks as it opens the file, and
 * destroys them as it ends. The script may well do that again. So after the first error from a lock, the file is opened for
 * each use, which takes the locks anew, and then closed, which leaves nothing that a reset could spoil.
 */
export class LmdbEnvironment<V, K extends Key> {
  readonly #dir: string;
  readonly #path: string;
  readonly #isSynced: boolean;
  readonly #fileId: bigint | undefined;
  #kept: Handles<V, K> | 'opened for each use' | 'closed';
  /** Is set during a write. */
  #writing: RootDatabase<V, K> | undefined;

  /** A file that is not synced starts empty after the machine has restarted. */
  constructor(dir: string, isSynced: boolean) {
    this.#dir = dir;
    this.#path = join(dir, 'records.mdb');
    this.#isSynced = isSynced;
    this.#kept = openHandles(this.#path, isSynced);
    this.#fileId = this.#findFile();
  }

  /** Whether the file has been deleted or moved. A process that started now would open another. */
  get isLost(): boolean {
    return this.#findFile() !== this.#fileId;
  }

  /** `work` sees all that other processes have written by now. It may be called twice. */
  read<T>(work: (db: RootDatabase<V, K>) => T): T {
    if (this.#writing !== undefined) return work(this.#writing);
    return this.#use(({ db }) => {
      db.resetReadTxn();
      // Otherwise a range would begin the transaction, and would end at once, with no error, if that failed.
      const reader = db.useReadTransaction();
      try {
        return work(db);
      } finally {
        reader.done();
      }
    });
  }

  /** Runs `work` once, in a transaction of its own or in the one that is open. No other process writes meanwhile. */
  write<T>(work: (db: RootDatabase<V, K>) => T): T {
    if (this.#writing !== undefined) return work(this.#writing);
    const write = (handles: Handles<V, K>): T =>
      writeExclusively(handles, () => {
        this.#writing = handles.db;
        return work(handles.db);
      });
    try {
      return this.#use(write);
    } finally {
      this.#writing = undefined;
    }
  }

  /** Frees the places of processes that were killed in the tables of readers. */
  forgetDeadReaders(): void {
    this.#use(({ db, mutex }) => [db.readerCheck(), mutex.readerCheck()]);
  }

  close(): void {
    if (typeof this.#kept === 'object') closeHandles(this.#kept);
    this.#kept = 'closed';
  }

  #use<T>(work: (handles: Handles<V, K>) => T): T {
    if (typeof this.#kept === 'object') {
      try {
        return work(this.#kept);
      } catch (error) {
        if (!isLockError(error) || this.#writing !== undefined) throw error;
        this.close();
        this.#kept = 'opened for each use';
        this.#warn();
      }
    }
    if (this.#kept === 'closed' || this.isLost) throw new Error('its file of records was closed or deleted');
    const handles = openHandles<V, K>(this.#path, this.#isSynced);
    try {
      return work(handles);
    } finally {
      closeHandles(handles);
    }
  }

  #warn(): void {
    if (hasWarned) return;
    hasWarned = true;
    warnOfTrouble(
      `fanray has lost its locks in ${quote(this.#dir)}, most likely because a script has read the files there. It goes ` +
        'on more slowly. Leave its folder out of what the script reads, or set FANRAY_DIR to a folder somewhere else.',
    );
  }

  #findFile(): bigint | undefined {
    try {
      return statSync(this.#path, { bigint: true }).ino;
    } catch {
      return undefined;
    }
  }
}
