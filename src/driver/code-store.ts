import type { Blobs } from '../backends/ports.js';
import { codeBlobKey } from '../protocol/addresses.js';
import type { Code, CodeBlob } from '../protocol/archive.js';

const REMEMBERED = 256;

/** Uploads each bundle and archive once. */
export class CodeStore {
  readonly #blobs: Blobs;
  readonly #stored = new Map<string, Promise<void>>();

  constructor(blobs: Blobs) {
    this.#blobs = blobs;
  }

  async ensure(code: Code): Promise<void> {
    await Promise.all(archivesOf(code).map((one) => this.#stored.get(one.hash) ?? this.#store(one, false)));
  }

  /** Uploads again what an executor found missing or damaged. */
  async repair(code: Code): Promise<void> {
    await Promise.all(archivesOf(code).map((one) => this.#store(one, true)));
  }

  #store({ hash, blob }: CodeBlob, overwrite: boolean): Promise<void> {
    const key = codeBlobKey(hash);
    const storing = (async () => {
      if (overwrite || !(await this.#blobs.has(key))) await this.#blobs.put(key, blob);
    })();
    storing.catch(() => this.#stored.delete(hash));
    this.#stored.set(hash, storing);
    if (this.#stored.size > REMEMBERED) this.#stored.delete(this.#stored.keys().next().value as string);
    return storing;
  }
}

function archivesOf({ blobs, captured }: Code): CodeBlob[] {
  return blobs.filter(({ hash }) => hash !== captured);
}
