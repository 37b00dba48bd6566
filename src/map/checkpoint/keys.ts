// The keys by which a checkpoint knows items, and the compact table that holds them.
import { KEY_BYTES } from '../../protocol/batch-blobs.js';
import { DIGEST_BYTES, writeDigest } from '../../protocol/values/digest.js';

const FIRST_SLOTS = 1024;

/**
 * A hash table from keys of a few 32-bit words to values of a few more, in one typed array. A `Map` of strings would
 * take several times the memory, and holds only 16 million keys.
 */
export class KeyTable {
  size = 0;
  /** Each slot is a key and then its value. A slot whose first word of value is zero is empty. */
  words: Uint32Array;
  readonly #keyWords: number;
  readonly #slotWords: number;
  #mask = FIRST_SLOTS - 1;

  constructor(keyWords: number, valueWords: number) {
    this.#keyWords = keyWords;
    this.#slotWords = keyWords + valueWords;
    this.words = new Uint32Array(FIRST_SLOTS * this.#slotWords);
  }

  /** Where in `words` the value of the key that starts at `key[from]` is, or would be. */
  find(key: Uint32Array, from: number): number {
    const { words } = this;
    const keyWords = this.#keyWords;
    let hash = 0;
    for (let word = 0; word < keyWords; word++) {
      hash = Math.imul(hash ^ (key[from + word] as number), 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    hash = Math.imul(hash, 0x85ebca6b);
    for (let slot = (hash ^ (hash >>> 16)) & this.#mask; ; slot = (slot + 1) & this.#mask) {
      const at = slot * this.#slotWords;
      if (words[at + keyWords] === 0) return at + keyWords;
      let word = 0;
      while (word < keyWords && words[at + word] === key[from + word]) word++;
      if (word === keyWords) return at + keyWords;
    }
  }

  /** As `find`, but adds the key if it is new. The caller must then make its first word of value other than zero. */
  insert(key: Uint32Array, from: number): number {
    if (this.size > 0.7 * this.#mask) this.#grow();
    const value = this.find(key, from);
    if (this.words[value] !== 0) return value;
    this.size++;
    for (let word = 0; word < this.#keyWords; word++)
      this.words[value - this.#keyWords + word] = key[from + word] as number;
    return value;
  }

  #grow(): void {
    const old = this.words;
    this.#mask = 2 * this.#mask + 1;
    this.words = new Uint32Array(2 * old.length);
    for (let from = 0; from < old.length; from += this.#slotWords) {
      if (old[from + this.#keyWords] === 0) continue;
      const to = this.find(old, from) - this.#keyWords;
      for (let word = 0; word < this.#slotWords; word++) this.words[to + word] = old[from + word] as number;
    }
  }
}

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
