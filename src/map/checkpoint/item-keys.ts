import { KEY_BYTES } from '../../protocol/batch-blobs.js';
import { DIGEST_BYTES, writeDigest } from '../../protocol/values/digest.js';
import { KeyTable } from './key-table.js';

export const KEY_WORDS = KEY_BYTES / 4;

/** Makes each argument's checkpoint key: its digest, then how many equal arguments came before it. */
export class ItemKeys {
  readonly #seen = new KeyTable(DIGEST_BYTES / 4, 1);
  #words = new Uint32Array(64 * KEY_WORDS);
  #bytes = Buffer.from(this.#words.buffer);
  #count = 0;

  add(arg: unknown): void {
    const from = this.#count * KEY_WORDS;
    if (from === this.#words.length) this.#grow();
    writeDigest(arg, this.#bytes, from * 4);
    const seen = this.#seen.insert(this.#words, from);
    const before = this.#seen.words[seen] as number;
    this.#seen.words[seen] = before + 1;
    this.#words[from + KEY_WORDS - 1] = before;
    this.#count++;
  }

  /** The keys added since the last call, aligned so that they can be read as words. */
  take(): Buffer {
    const keys = this.#words.slice(0, this.#count * KEY_WORDS);
    this.#count = 0;
    return Buffer.from(keys.buffer);
  }

  #grow(): void {
    const grown = new Uint32Array(2 * this.#words.length);
    grown.set(this.#words);
    this.#words = grown;
    this.#bytes = Buffer.from(grown.buffer);
  }
}
