// The keys by which a checkpoint knows items.
import { KEY_BYTES } from '../../protocol/batch-blobs.js';
import { writeDigest } from '../../protocol/values/digest.js';

export const KEY_WORDS = KEY_BYTES / 4;

const LISTED_AT_ONCE = 4096;

/** Makes each argument's checkpoint key: its digest, then how many equal arguments came before it. */
export class ItemKeys {
  readonly #occurrences = new Occurrences();
  #words = new Uint32Array(64 * KEY_WORDS);
  #view = new DataView(this.#words.buffer);
  #count = 0;
  /** For as long as each argument is a larger number than the last, none can have come before, and they are only listed. */
  #ascending: { numbers: Float64Array[]; count: number; last: number } | undefined = {
    numbers: [],
    count: 0,
    last: Number.NEGATIVE_INFINITY,
  };

  /** `isPlain` says that the argument was found to be plain data, whose digest is quicker to make. */
  add(arg: unknown, isPlain = false): void {
    const from = this.#count * KEY_WORDS;
    if (from === this.#words.length) this.#grow();
    const words = this.#words;
    writeDigest(arg, this.#view, from * 4, isPlain);
    words[from + KEY_WORDS - 1] = this.#isAscending(arg)
      ? 0
      : this.#occurrences.next(words[from + 2] as number, words[from + 3] as number);
    this.#count++;
  }

  /** Counts the arguments that an earlier process has made these keys for. It must be called before `add`. */
  restore(keys: Buffer): void {
    this.#ascending = undefined;
    for (let at = 0; at < keys.length; at += KEY_BYTES)
      this.#occurrences.next(keys.readUInt32LE(at + 8), keys.readUInt32LE(at + 12));
  }

  /** The keys added since the last call, aligned so that they can be read as words. */
  take(): Buffer {
    const keys = this.#words.slice(0, this.#count * KEY_WORDS);
    this.#count = 0;
    return Buffer.from(keys.buffer);
  }

  #isAscending(arg: unknown): boolean {
    const list = this.#ascending;
    if (list === undefined) return false;
    if (typeof arg === 'number' && arg > list.last) {
      if (list.count % LISTED_AT_ONCE === 0) list.numbers.push(new Float64Array(LISTED_AT_ONCE));
      (list.numbers[list.numbers.length - 1] as Float64Array)[list.count++ % LISTED_AT_ONCE] = arg;
      list.last = arg;
      return true;
    }
    this.#ascending = undefined;
    for (const [nth, { buffer }] of list.numbers.entries()) {
      const words = new Uint32Array(buffer, 0, 2 * Math.min(LISTED_AT_ONCE, list.count - nth * LISTED_AT_ONCE));
      for (let at = 0; at < words.length; at += 2) this.#occurrences.next(words[at] as number, words[at + 1] as number);
    }
    return false;
  }

  #grow(): void {
    const grown = new Uint32Array(2 * this.#words.length);
    grown.set(this.#words);
    this.#words = grown;
    this.#view = new DataView(grown.buffer);
  }
}

/** Mixes two words into one whose every bit depends on both. */
export function hashWords(first: number, second: number): number {
  let hash = Math.imul(first, 0x9e3779b1);
  hash = Math.imul(hash ^ (hash >>> 15) ^ second, 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return hash ^ (hash >>> 16);
}

/** Many small tables grow one at a time, so that growing needs little spare memory. */
const SHARD_BITS = 6;

/** These are the high bits of a NaN, which is the one number that is not its own digest. */
const NEVER_A_DIGEST = 0x7ff8_0001;

/**
 * Counts digests by their last eight bytes. Two that agreed only in those would still get keys of their own. At worst,
 * one of the items would be computed again when it came in another order.
 */
class Occurrences {
  readonly #seen: (PairTable | undefined)[] = new Array(2 ** SHARD_BITS).fill(undefined);
  /** Most items occur once, so only those that occur again have a count. */
  readonly #repeats = new PairTable(3);

  /** Returns how often the digest has come before. */
  next(low: number, high: number): number {
    const first = low | 0;
    const second = high ^ NEVER_A_DIGEST;
    const hash = hashWords(first, second);
    const shard = hash >>> (32 - SHARD_BITS);
    this.#seen[shard] ??= new PairTable(2);
    const seen = this.#seen[shard];
    const { size } = seen;
    seen.insert(first, second, hash);
    if (seen.size > size) return 0;
    const countAt = this.#repeats.insert(first, second, hash) + 2;
    return ++(this.#repeats.words[countAt] as number);
  }
}

/**
 * A hash table whose keys are pairs of words, other than two zeros, in one typed array. A `Map` would take several
 * times the memory, and holds only 16 million keys.
 */
class PairTable {
  size = 0;
  words: Int32Array;
  readonly #slotWords: number;
  #mask = 15;

  /** A slot starts with its key. Any further words are the caller's. */
  constructor(slotWords: number) {
    this.#slotWords = slotWords;
    this.words = new Int32Array((this.#mask + 1) * slotWords);
  }

  /** Adds the key if it is new, and returns where its slot starts. */
  insert(first: number, second: number, hash: number): number {
    if (4 * this.size > 3 * this.#mask) this.#grow();
    const { words } = this;
    for (let slot = hash & this.#mask; ; slot = (slot + 1) & this.#mask) {
      const at = slot * this.#slotWords;
      if (words[at] === first && words[at + 1] === second) return at;
      if (words[at] !== 0 || words[at + 1] !== 0) continue;
      words[at] = first;
      words[at + 1] = second;
      this.size++;
      return at;
    }
  }

  #grow(): void {
    const old = this.words;
    this.#mask = 2 * this.#mask + 1;
    this.words = new Int32Array(2 * old.length);
    this.size = 0;
    for (let from = 0; from < old.length; from += this.#slotWords) {
      const first = old[from] as number;
      const second = old[from + 1] as number;
      if (first === 0 && second === 0) continue;
      const to = this.insert(first, second, hashWords(first, second));
      for (let word = 2; word < this.#slotWords; word++) this.words[to + word] = old[from + word] as number;
    }
  }
}
