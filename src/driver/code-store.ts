// Uploads what a function needs on workers: its code, and the values that it has captured.

import { LRUCache } from 'lru-cache';
import type { Blobs } from '../backends/ports.js';
import type { Clock } from '../common/clock.js';
import { capturedBlobKey, codeBlobKey } from '../protocol/addresses.js';
import type { Code, CodeBlob } from '../protocol/archive.js';
import type { PayloadRef } from '../protocol/blob.js';
import type { Sweeper } from './sweeper.js';

/** Up to this size, captured values travel in each event and are never stored. */
const INLINE_CAPTURED_BYTES = 16 * 1024;

/** A script often calls the same few functions again, so this many unused blobs are kept for this long. */
const UNUSED = { count: 4, ms: 60_000 };

interface Upload {
  key: string;
  stored: Promise<void>;
  users: number;
  cancelExpiry?: () => void;
}

/** One execution's use of its function's captured values. */
export interface CapturedUse {
  payload?: PayloadRef;
  stored?: Promise<void>;
  /** Uploads again what an executor found missing or damaged. */
  repair?(): Promise<void>;
  release?(): void;
  /** Whether the blob was deleted because the script seemed to have ended. */
  isGone?(): boolean;
}

/**
 * Uploads each set of captured values once, under a key of this driver's own, and deletes it when no execution needs
 * it.
 */
export class CapturedStore {
  readonly #driver: string;
  readonly #blobs: Blobs;
  readonly #clock: Clock;
  readonly #sweeper: Sweeper;
  /** By hash, from the least recently used to the most. */
  readonly #uploads = new Map<string, Upload>();
  #count = 0;

  constructor(driver: string, blobs: Blobs, clock: Clock, sweeper: Sweeper) {
    this.#driver = driver;
    this.#blobs = blobs;
    this.#clock = clock;
    this.#sweeper = sweeper;
  }

  use({ captured, capturedKey, blobs }: Code): CapturedUse {
    const found = blobs.find(({ hash }) => hash === captured);
    if (found === undefined) return {};
    const { hash, blob } = found;
    if (blob.length <= INLINE_CAPTURED_BYTES) return { payload: { bytes: blob.toString('base64') } };
    if (capturedKey !== undefined) return { payload: { key: capturedKey } };
    const upload = this.#uploads.get(hash) ?? this.#upload(hash, blob);
    this.#uploads.delete(hash);
    this.#uploads.set(hash, upload);
    upload.cancelExpiry?.();
    upload.users++;
    const { key, stored } = upload;
    return {
      payload: { key },
      stored,
      repair: () => this.#blobs.put(key, blob),
      isGone: () => this.#uploads.get(hash) !== upload,
      release: () => this.#release(hash, upload),
    };
  }

  /** Forgets every blob, and gives their keys for deleting. */
  takeAll(): string[] {
    return [...this.#uploads].map(([hash, upload]) => this.#forget(hash, upload));
  }

  /** Each upload has a new key, so that a late delete of an earlier upload cannot remove it. */
  #upload(hash: string, blob: Buffer): Upload {
    const key = capturedBlobKey(this.#driver, this.#count++);
    const upload = { key, stored: this.#blobs.put(key, blob), users: 0 };
    upload.stored.catch(() => this.#forget(hash, upload));
    return upload;
  }

  #release(hash: string, upload: Upload): void {
    if (--upload.users > 0 || this.#uploads.get(hash) !== upload) return;
    upload.cancelExpiry = this.#clock.after(UNUSED.ms, () => this.#sweeper.add(this.#forget(hash, upload)), true);
    const unused = [...this.#uploads].filter(([, { users }]) => users === 0);
    for (const old of unused.slice(0, -UNUSED.count)) this.#sweeper.add(this.#forget(...old));
  }

  #forget(hash: string, upload: Upload): string {
    upload.cancelExpiry?.();
    if (this.#uploads.get(hash) === upload) this.#uploads.delete(hash);
    return upload.key;
  }
}

/** Uploads each bundle and archive once. */
export class CodeStore {
  readonly #blobs: Blobs;
  readonly #stored = new LRUCache<string, Promise<void>>({ max: 256 });

  constructor(blobs: Blobs) {
    this.#blobs = blobs;
  }

  async ensure(code: Code): Promise<void> {
    await Promise.all(archivesOf(code).map((archive) => this.#stored.get(archive.hash) ?? this.#store(archive, false)));
  }

  /** Uploads again what an executor found missing or damaged. */
  async repair(code: Code): Promise<void> {
    await Promise.all(archivesOf(code).map((archive) => this.#store(archive, true)));
  }

  #store({ hash, blob }: CodeBlob, overwrite: boolean): Promise<void> {
    const key = codeBlobKey(hash);
    const storing = (async () => {
      if (overwrite || !(await this.#blobs.has(key))) await this.#blobs.put(key, blob);
    })();
    storing.catch(() => this.#stored.delete(hash));
    this.#stored.set(hash, storing);
    return storing;
  }
}

function archivesOf({ blobs, captured }: Code): CodeBlob[] {
  return blobs.filter(({ hash }) => hash !== captured);
}
