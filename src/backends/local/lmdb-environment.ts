// Opens an LMDB file so that several processes can share it safely, whatever else the script does in its folder.

import { rmSync, statSync } from 'node:fs';
import { uptime } from 'node:os';
import { join } from 'node:path';
import type { Key, RootDatabase, Transaction } from 'lmdb';
import { systemClock } from '../../common/clock.js';
import { loadPackage } from '../../common/process.js';

export const MUTEX_FILE = 'records.mutex';

// Without the sync of the meta page a power cut can undo the last write, but cannot corrupt the file.
const OPTIONS = { encoding: 'json', overlappingSync: false, noMetaSync: true, maxReaders: 4096 } as const;

/** LMDB's errors for a place in its table of readers that was taken away, and for a lock that was destroyed. */
const LOCK_ERRORS = /MDB_BAD_RSLOT|Invalid argument|Identifier removed/;

let loaded: typeof import('lmdb') | undefined;

function lmdb(): typeof import('lmdb') {
  loaded ??= loadPackage<typeof import('lmdb')>('lmdb');
  return loaded;
}

interface Handles<V, K extends Key> {
  db: RootDatabase<V, K>;
  /**
   * As the package lmdb opens a file, it sets the shared number of the last transaction to one that it has just read,
   * without a lock. A commit in between is then lost, or the file is corrupted. So each opening and each write holds the
   * write lock of this second file, to which nothing is ever committed. The system frees that lock if its holder dies.
   */
  mutex: RootDatabase;
  /** Keeps a place in the mutex's table of readers, by which others can tell that an unsynced file is open. */
  presence: Transaction | undefined;
}

/**
 * A process loses its locks on a file when it closes any descriptor of that, as a script does that reads every file of
 * its working folder. The next process then takes itself for the only one: it resets LMDB's locks as it opens the file, and
 * destroys them as it ends. So after such an error the file is opened again.
 */
export class LmdbEnvironment<V, K extends Key> {
  readonly #dir: string;
  readonly #path: string;
  readonly #isSynced: boolean;
  readonly #fileId: bigint | undefined;
  #handles: Handles<V, K>;
  #isWriting = false;
  /** Two processes may now claim one place in the table of readers. If each kept it, they would take it back for ever. */
  #wasReopened = false;

  /** A file that is not synced may be corrupt after a power cut. So it starts empty after the machine has restarted. */
  constructor(dir: string, isSynced: boolean) {
    this.#dir = dir;
    this.#path = join(dir, 'records.mdb');
    this.#isSynced = isSynced;
    this.#handles = this.#open();
    this.#fileId = this.#findFile();
  }

  /** Whether the file has been deleted or moved. A process that started now would open another. */
  get isLost(): boolean {
    return this.#findFile() !== this.#fileId;
  }

  /** `work` sees all that other processes have written by now. It may be called twice. */
  read<T>(work: (db: RootDatabase<V, K>) => T): T {
    if (this.#isWriting) return work(this.#handles.db);
    return this.#reopeningOnError(() => {
      const { db } = this.#handles;
      db.resetReadTxn();
      const reader = this.#wasReopened ? db.useReadTransaction() : undefined;
      try {
        return work(db);
      } finally {
        if (reader !== undefined) db.resetReadTxn();
        reader?.done();
      }
    });
  }

  /** Runs `work` once, in a transaction of its own or in the one that is open. No other process writes meanwhile. */
  write<T>(work: (db: RootDatabase<V, K>) => T): T {
    if (this.#isWriting) return work(this.#handles.db);
    let hasBegun = false;
    const begin = (): T => {
      hasBegun = true;
      this.#isWriting = true;
      return work(this.#handles.db);
    };
    try {
      return this.#reopeningOnError(
        () => exclusively(this.#handles.mutex, () => this.#handles.db.transactionSync(begin)),
        () => !hasBegun,
      );
    } finally {
      this.#isWriting = false;
    }
  }

  /** Frees the places of processes that were killed in the tables of readers. */
  forgetDeadReaders(): void {
    for (const file of [this.#handles.db, this.#handles.mutex]) file.readerCheck();
  }

  /** The files are closed by the time that this returns, as no write is ever pending. */
  async close(): Promise<void> {
    const { db, mutex, presence } = this.#handles;
    presence?.done();
    await Promise.all([db.close(), mutex.close()]);
  }

  #open(): Handles<V, K> {
    const { open } = lmdb();
    const mutex = open({ path: join(this.#dir, MUTEX_FILE), ...OPTIONS, noSync: true });
    return exclusively(mutex, () => {
      const presence = this.#isSynced ? undefined : mutex.useReadTransaction();
      if (presence !== undefined && isOnlyReader(mutex) && this.#isFromBeforeBoot()) rmSync(this.#path);
      return { mutex, presence, db: open<V, K>({ path: this.#path, ...OPTIONS, noSync: !this.#isSynced }) };
    });
  }

  #reopeningOnError<T>(work: () => T, mayRepeat = (): boolean => true): T {
    try {
      return work();
    } catch (error) {
      if (!LOCK_ERRORS.test((error as Error).message) || !mayRepeat() || this.isLost) throw error;
      this.close().catch(() => {});
      this.#handles = this.#open();
      this.#wasReopened = true;
      return work();
    }
  }

  /** This alone proves nothing, as the time of the boot seems to move when the clock is set. */
  #isFromBeforeBoot(): boolean {
    const stats = statSync(this.#path, { throwIfNoEntry: false });
    return stats !== undefined && stats.mtimeMs < systemClock.date() - 1000 * uptime();
  }

  #findFile(): bigint | undefined {
    try {
      return statSync(this.#path, { bigint: true }).ino;
    } catch {
      return undefined;
    }
  }
}

function exclusively<T>(mutex: RootDatabase, work: () => T): T {
  let result: T | undefined;
  mutex.transactionSync(() => {
    result = work();
    return lmdb().ABORT;
  });
  return result as T;
}

/** LMDB counts the most readers that there have been at once, and starts that count anew when it finds no other process. */
function isOnlyReader(mutex: RootDatabase): boolean {
  return (mutex.getStats() as { numReaders: number }).numReaders === 1;
}
