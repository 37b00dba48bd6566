// Opens and closes an LMDB file, and works around the faults of the package lmdb in doing so beside other processes.

import { rmSync, statSync } from 'node:fs';
import { uptime } from 'node:os';
import { dirname, join } from 'node:path';
import type { Key, RootDatabase, RootDatabaseOptionsWithPath, Transaction } from 'lmdb';
import { backoffMs, systemClock } from '../../common/clock.js';
import { loadPackage } from '../../common/process.js';

export const MUTEX_FILE = 'records.mutex';

// Without the sync of the meta page a power cut can undo the last write, but cannot corrupt the file.
const OPTIONS = { encoding: 'json', overlappingSync: false, noMetaSync: true, maxReaders: 4096, isRoot: true } as const;

const NOT_LOCKED = 'its locks are broken, as they are after a script with several threads has read the files there';

/** The errors for a place in LMDB's table of readers that was taken away, and for a lock that was destroyed. */
const LOCK_ERRORS = new RegExp(`MDB_BAD_RSLOT|Invalid argument|Identifier removed|${NOT_LOCKED}`);

const OPEN_TRIES = 12;

let loaded: typeof import('lmdb') | undefined;

function lmdb(): typeof import('lmdb') {
  loaded ??= loadPackage<typeof import('lmdb')>('lmdb');
  return loaded;
}

export interface Handles<V, K extends Key> {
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

export function isLockError(error: unknown): boolean {
  return error instanceof Error && LOCK_ERRORS.test(error.message);
}

/**
 * The last process to close a file destroys its locks, and one that is opening it at that moment does not make them again.
 * That one must close the file and try again, as must any other that has joined it meanwhile.
 */
export function openHandles<V, K extends Key>(path: string, isSynced: boolean): Handles<V, K> {
  for (let tries = 1; ; tries++) {
    try {
      return tryToOpen(path, isSynced);
    } catch (error) {
      if (tries === OPEN_TRIES || !isLockError(error)) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, backoffMs(tries, 2, 500, systemClock.random()));
    }
  }
}

/** The files are closed by the time that this returns, as no write is ever pending. */
export function closeHandles({ db, mutex, presence }: Partial<Handles<unknown, Key>>): void {
  presence?.done();
  for (const file of [db, mutex]) file?.close().catch(() => {});
}

/** Runs `work` in a transaction, while no other process writes to the file or opens it. */
export function writeExclusively<T>({ db, mutex }: Handles<unknown, Key>, work: () => T): T {
  return holding(mutex, () => transaction(db, work));
}

function tryToOpen<V, K extends Key>(path: string, isSynced: boolean): Handles<V, K> {
  const mutex = openFile({ path: join(dirname(path), MUTEX_FILE), noSync: true });
  let presence: Transaction | undefined;
  try {
    return holding(mutex, () => {
      presence = isSynced ? undefined : mutex.useReadTransaction();
      // An unsynced file may be corrupt after a power cut. Either sign alone could be false while the file is in use: the
      // first after a process has lost its locks, and the second after the clock was set.
      if (!isSynced && isOnlyReader(mutex) && isFromBeforeBoot(path)) rmSync(path);
      return { mutex, presence, db: openFile({ path, noSync: !isSynced }) as RootDatabase<V, K> };
    });
  } catch (error) {
    closeHandles({ mutex, presence });
    throw error;
  }
}

/**
 * If the lock is broken, lmdb's own `open` prints a line, throws, and leaves the file open with no way to close it. This
 * takes the same steps, some of which lmdb does not document, so `package.json` names one exact version of it.
 */
function openFile(options: RootDatabaseOptionsWithPath): RootDatabase {
  type Store = { new (name: null, options: object): RootDatabase; prototype: RootDatabase };
  const Store = lmdb().openAsClass({ ...OPTIONS, ...options }) as unknown as Store;
  try {
    holding(Store.prototype, () => {});
    return new Store(null, { ...OPTIONS, ...options });
  } catch (error) {
    void Store.prototype.close.call({ isRoot: true });
    throw error;
  }
}

/** lmdb ignores a failure to begin a transaction, and would run `work` without the lock. */
function transaction<T>(file: RootDatabase, work: () => T): T {
  return file.transactionSync(() => {
    if (file.getWriteTxnId() === 0) throw new Error(NOT_LOCKED);
    return work();
  });
}

/** Runs `work` with the file's write lock, and commits nothing. */
function holding<T>(file: RootDatabase, work: () => T): T {
  let result: T | undefined;
  transaction(file, () => {
    result = work();
    return lmdb().ABORT;
  });
  return result as T;
}

/** LMDB counts the most readers that there have been at once, and starts that count anew when it finds no other process. */
function isOnlyReader(mutex: RootDatabase): boolean {
  return (mutex.getStats() as { numReaders: number }).numReaders === 1;
}

function isFromBeforeBoot(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  return stats !== undefined && stats.mtimeMs < systemClock.date() - 1000 * uptime();
}
