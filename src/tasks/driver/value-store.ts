// Owns the blobs of large values, and deletes each once the garbage collector finds that nothing refers to it.

import { type Clock, Timer } from '../../common/clock.js';
import { BackendError } from '../../common/errors.js';
import type { Engine } from '../../driver/engine.js';
import { DamagedData, encodeBlobPieces } from '../../protocol/blob.js';
import { decodeObject, LARGE_VALUE_BYTES, objectBlobKey } from '../../protocol/messages.js';
import { storedEntry, storedKeyOf } from '../../protocol/values/entries.js';

/**
 * The entry of a value, or of its blob's key. The blob, and the objects of the refs inside the value, last as long as
 * this object.
 */
export interface EncodedValue {
  entry: Buffer;
  holds: readonly unknown[];
}

export interface StoreHost {
  clock: Clock;
  engine(): Promise<Engine>;
  /** Makes the JavaScript engine collect its garbage, which is how a blob is found to be of no more use. */
  collect?(): Promise<void>;
  /** Is called when the store has gained its first blob, or lost its last. */
  onChange(): void;
}

/** The garbage collector does not know a blob's size, so it is made to run this long after a blob is added. */
const COLLECT_MS = 2000;

/** Collecting may take only one part in this many of the driver's time. */
const COLLECT_SHARE = 50;

export class ValueStore {
  readonly #host: StoreHost;
  readonly #keys = new Set<string>();
  readonly #unused = new FinalizationRegistry<string>((key) => this.#delete(key));
  #engine: Engine | undefined;
  #uploads = 0;
  #collectMs = COLLECT_MS;
  readonly #collectTimer: Timer;

  constructor(host: StoreHost) {
    this.#host = host;
    this.#collectTimer = new Timer(host.clock);
  }

  get isEmpty(): boolean {
    return this.#keys.size === 0;
  }

  /** Takes over an entry from a worker, and its blob if it has one. */
  adopt(engine: Engine, entry: Buffer, holds: readonly unknown[]): EncodedValue {
    // A copy, so that one value does not keep its whole batch in memory.
    const value = { entry: Buffer.from(entry), holds };
    const key = storedKeyOf(entry);
    if (key === undefined) return value;
    this.#engine = engine;
    this.#keys.add(key);
    this.#unused.register(value, key);
    this.#host.onChange();
    this.#collectSoon();
    return value;
  }

  /** Uploads an entry if it is large. */
  async store(entry: Buffer, holds: readonly unknown[]): Promise<EncodedValue> {
    if (entry.length <= LARGE_VALUE_BYTES) return { entry, holds };
    const engine = await this.#host.engine();
    const key = objectBlobKey(engine.id, this.#uploads++);
    await engine.dispatcher.during(engine.backend.blobs.put(key, encodeBlobPieces([entry])));
    return this.adopt(engine, storedEntry(key), holds);
  }

  /** Gives `use` the value's own entry, downloaded if need be. */
  async read<T>(value: EncodedValue, use: (entry: Buffer) => T): Promise<T> {
    const key = storedKeyOf(value.entry);
    if (key === undefined) return use(value.entry);
    if (!this.#keys.has(key)) throw new BackendError('The object was freed when its runtime was shut down.');
    const { backend, dispatcher } = this.#engine as Engine;
    const blob = await dispatcher.during(backend.blobs.get(key));
    try {
      // `value` is used after the wait, so that it cannot be collected during it.
      return use(decodeObject(blob, storedKeyOf(value.entry) as string));
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      throw new BackendError(`${error.message}. Check that nothing else changes what is in fanray's bucket or folder.`);
    }
  }

  /** Deletes the blob of a value that has had its one reader. */
  discard({ entry }: EncodedValue): void {
    this.#delete(storedKeyOf(entry) ?? '');
  }

  async clear(): Promise<void> {
    this.#collectTimer.clear();
    for (const key of this.#keys) this.#delete(key);
    await this.#engine?.sweeper.flush();
  }

  /** Deletes the blobs of a process that is exiting. Where the backend cannot do that at once, the blobs expire. */
  clearNow(): void {
    this.#engine?.backend.deleteNow?.([...this.#keys]);
  }

  #delete(key: string): void {
    if (!this.#keys.delete(key)) return;
    this.#engine?.sweeper.add(key);
    if (this.isEmpty) this.#host.onChange();
  }

  #collectSoon(): void {
    const { clock, collect } = this.#host;
    if (collect === undefined) return;
    const run = async (): Promise<void> => {
      const startedAt = clock.now();
      await collect();
      this.#collectMs = Math.max(COLLECT_MS, COLLECT_SHARE * (clock.now() - startedAt));
    };
    this.#collectTimer.setIfClear(this.#collectMs, run, true);
  }
}
