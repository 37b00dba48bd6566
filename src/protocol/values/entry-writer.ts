// Encodes values as entries. `entries.ts` has their layout, and reads them.

import { ByteWriter } from './byte-writer.js';
import { comparedCheck } from './compared.js';
import {
  BYTES,
  FAILURE_KINDS,
  type Failure,
  FIRST_FAILURE,
  FLOAT64,
  HEADER_BYTES,
  INT32,
  packMessage,
  TEXT,
  TEXT_BLOCK_BYTES,
  TREE,
} from './entries.js';
import type { Handle } from './handles.js';
import { writePlain } from './plain-writer.js';
import { type HasClass, thrownToTree, tooLarge, toTree, type ValueTree } from './to-tree.js';
import { MAX_VALUE_BYTES, survivesUtf8, Tag } from './tree.js';

const NUMBER_BYTES = 9;
const NO_HEADER = '\0'.repeat(HEADER_BYTES);
const double = new DataView(new ArrayBuffer(8));

/** Encodes values one after another, each as it is at that moment. */
export class EntryWriter {
  readonly #out: ByteWriter;
  readonly #onHandles: ((handles: readonly Handle[]) => void) | undefined;
  readonly #hasClass: HasClass | undefined;
  /** The texts that follow what is in `out`, and the least that their entries will take. */
  #texts: string[] = [];
  #textBytes = 0;

  /** `onHandles` is called with the refs in a value before the value is written, and may throw. */
  constructor(onHandles?: (handles: readonly Handle[]) => void, hasClass?: HasClass, isPooled = false) {
    this.#out = new ByteWriter(isPooled);
    this.#hasClass = hasClass;
    this.#onHandles = onHandles;
  }

  /** About how much has been written. */
  get length(): number {
    return this.#out.length + this.#textBytes;
  }

  /** Appends a value and returns whether it is plain data, or throws an `UnserializableError` and appends nothing. */
  value(value: unknown): boolean {
    if (isShortText(value)) {
      this.#shortText(value);
      return true;
    }
    if (this.#textBytes > 0) this.#writeTexts();
    return typeof value === 'number' ? this.#number(value) : this.#other(value);
  }

  /**
   * Does what `value` does for the numbers or the short texts that follow each other from `from` on, until `to` or until
   * `mostBytes` have been written. Returns where it has stopped.
   */
  primitives(values: ArrayLike<unknown>, from: number, to: number, mostBytes: number): number {
    if (typeof values[from] === 'number') return this.#numbers(values, from, to);
    let at = from;
    for (; at < to && this.length < mostBytes; at++) {
      const value = values[at];
      if (!isShortText(value)) break;
      this.#shortText(value);
    }
    return at;
  }

  tree({ tree, handles }: ValueTree): void {
    this.#writeTexts();
    if (handles.length > 0) this.#onHandles?.(handles);
    if (Array.isArray(tree) && tree[0] === Tag.binary && tree[1] === 'Buffer')
      this.#bytes(BYTES, tree[2] as Uint8Array);
    else this.#bytes(TREE, packMessage(tree));
  }

  /** Appends an entry that is already encoded. */
  entry(entry: Buffer): void {
    this.#writeTexts();
    this.#out.append(entry);
  }

  failure({ kind, detail }: Failure): void {
    const type = FIRST_FAILURE + FAILURE_KINDS.indexOf(kind);
    this.#writeTexts();
    try {
      this.#bytes(type, packMessage(thrownToTree(detail).tree));
    } catch {
      this.#bytes(type, packMessage('something too large to carry'));
    }
  }

  /** Hands over what has been written, and starts afresh. */
  take(): Buffer {
    this.#writeTexts();
    return this.#out.take();
  }

  /** Starts afresh in the same memory, so what it returns is good only until the next write. */
  drain(): Buffer {
    this.#writeTexts();
    return this.#out.drain();
  }

  #other(value: unknown): boolean {
    if (typeof value === 'string' && this.#text(value)) return true;
    const check = comparedCheck();
    if (check === undefined && this.#plain(value)) return true;
    this.tree(toTree(value, check, this.#hasClass));
    return false;
  }

  #plain(value: unknown): boolean {
    const out = this.#out;
    const start = out.length;
    out.reserve(HEADER_BYTES);
    out.length += HEADER_BYTES;
    const isPlain = writePlain(out, value);
    const size = out.length - start - HEADER_BYTES;
    out.length = start;
    if (isPlain) this.#close(TREE, size);
    return isPlain;
  }

  #shortText(text: string): void {
    this.#texts.push(text);
    this.#textBytes += HEADER_BYTES + text.length;
    if (this.#textBytes >= TEXT_BLOCK_BYTES) this.#writeTexts();
  }

  #writeTexts(): void {
    const texts = this.#texts;
    if (texts.length === 0) return;
    this.#texts = [];
    this.#textBytes = 0;
    const block = texts.join(NO_HEADER);
    if (Buffer.byteLength(block) > block.length) for (const text of texts) this.#text(text);
    else {
      this.#out.reserve(HEADER_BYTES + block.length).write(block, this.#out.length + HEADER_BYTES, 'latin1');
      for (const text of texts) this.#close(TEXT, text.length);
    }
  }

  #number(value: number): true {
    const out = this.#out;
    out.length = writeNumber(out.reserve(NUMBER_BYTES), out.length, value);
    return true;
  }

  #numbers(values: ArrayLike<unknown>, from: number, to: number): number {
    this.#writeTexts();
    const out = this.#out;
    const bytes = out.reserve(NUMBER_BYTES * (to - from));
    let [at, end] = [from, out.length];
    for (; at < to; at++) {
      const value = values[at];
      if (typeof value !== 'number') break;
      end = writeNumber(bytes, end, value);
    }
    out.length = end;
    return at;
  }

  #text(text: string): boolean {
    if (text.length > MAX_VALUE_BYTES) throw tooLarge();
    const size = this.#out.writeAhead(text, HEADER_BYTES);
    if (size !== text.length && !survivesUtf8(text)) return false;
    this.#close(TEXT, size);
    return true;
  }

  #bytes(type: number, bytes: Uint8Array): void {
    const out = this.#out;
    if (bytes.length > MAX_VALUE_BYTES) throw tooLarge();
    out.reserve(HEADER_BYTES + bytes.length).set(bytes, out.length + HEADER_BYTES);
    this.#close(type, bytes.length);
  }

  /** Writes the header of an entry whose content is in place, which makes the entry part of what has been written. */
  #close(type: number, size: number): void {
    if (size > MAX_VALUE_BYTES) throw tooLarge();
    const out = this.#out;
    out.bytes[out.length] = type;
    writeInt32(out.bytes, out.length + 1, size);
    out.length += HEADER_BYTES + size;
  }
}

function isShortText(value: unknown): value is string {
  return typeof value === 'string' && value.length < TEXT_BLOCK_BYTES && survivesUtf8(value);
}

/** Returns where the entry ends. */
function writeNumber(bytes: Buffer, at: number, value: number): number {
  if (Object.is(value | 0, value)) {
    bytes[at] = INT32;
    writeInt32(bytes, at + 1, value);
    return at + HEADER_BYTES;
  }
  double.setFloat64(0, value, true);
  bytes[at] = FLOAT64;
  writeInt32(bytes, at + 1, double.getInt32(0, true));
  writeInt32(bytes, at + 5, double.getInt32(4, true));
  return at + NUMBER_BYTES;
}

// A buffer's own methods check their arguments, which takes longer than the rest of a number's way through this file.
function writeInt32(bytes: Buffer, at: number, value: number): void {
  bytes[at] = value;
  bytes[at + 1] = value >> 8;
  bytes[at + 2] = value >> 16;
  bytes[at + 3] = value >> 24;
}

export function entryOf(value: unknown): Buffer {
  const writer = new EntryWriter();
  writer.value(value);
  return writer.take();
}

export function entryOfTree(tree: ValueTree): Buffer {
  const writer = new EntryWriter();
  writer.tree(tree);
  return writer.take();
}

export function failureEntry(failure: Failure): Buffer {
  const writer = new EntryWriter();
  writer.failure(failure);
  return writer.take();
}
