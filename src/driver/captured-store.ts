import type { Blobs } from '../backends/ports.js';
import { capturedBlobKey } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import type { Clock } from '../protocol/clock.js';
import type { CapturedPlace } from '../protocol/events.js';
import type { Sweeper } from './sweeper.js';

/** Up to this size, captured values ride in each event and are never stored. */
const INLINE_BYTES = 16 * 1024;

/** A script often calls the same few functions again, so this many blobs stay for a while after their last run. */
const UNUSED = { count: 4, ms: 60_000 };

interface Upload {
  key: string;
  stored: Promise<void>;
  users: number;
  cancelExpiry?: () => void;
}

/** One run's use of its function's captured values. */
export interface CapturedUse {
  place?: CapturedPlace;
  stored?: Promise<void>;
  /** Uploads again what an executor found missing or damaged. */
  repair?(): Promise<void>;
  release?(): void;
  /** Whether the blob has been deleted as the script seemed to end. */
  isGone?(): boolean;
}

/** Uploads each set of captured values once, under a key of this driver's own, and deletes it when no run needs it. */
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

  use({ captured, blobs }: Code): CapturedUse {
    const found = blobs.find(({ hash }) => hash === captured);
    if (found === undefined) return {};
    const { hash, blob } = found;
    if (blob.length <= INLINE_BYTES) return { place: { inline: blob.toString('base64') } };
    const upload = this.#uploads.get(hash) ?? this.#upload(hash, blob);
    this.#uploads.delete(hash);
    this.#uploads.set(hash, upload);
    upload.cancelExpiry?.();
    upload.users++;
    const { key, stored } = upload;
    return {
      place: { key },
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

  /** Each upload has a new key, so that the deleting of an earlier one cannot overtake it. */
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
