// An entry is one argument or outcome: a type byte, then a number, or a 32-bit length and that many bytes.
// Numbers, strings and buffers, the commonest items, skip MessagePack. The types are part of the stored format.

import { Packr } from 'msgpackr/pack';
import { lengthOf } from '../blob.js';
import { comparedCheck } from './compared.js';
import { fromTree, type Postponed } from './from-tree.js';
import { type Handle, type Revive, Stored } from './handles.js';
import { type HasClass, thrownToTree, tooLarge, toTree, type ValueTree } from './to-tree.js';
import { MAX_VALUE_BYTES, survivesUtf8, Tag } from './tree.js';

const INT32 = 0;
const FLOAT64 = 1;
const TEXT = 2;
const TREE = 3;
const BYTES = 4;
// No checkpoint holds these two: the key of a blob that has the entry, and entries inside an entry.
const STORED = 5;
const LIST = 6;
const FIRST_FAILURE = 16;
const FAILURE_KINDS = ['throw', 'timeout', 'crash', 'value'] as const;

export type FailureKind = (typeof FAILURE_KINDS)[number];

/** How an item failed. `detail` is what was thrown for `throw`, and otherwise a text that says what happened. */
export interface Failure {
  kind: FailureKind;
  detail: unknown;
}

export const packr = new Packr({ useRecords: false });
const FIRST_CAPACITY = 256;
const KEPT_PACK_BYTES = 8 * 2 ** 20;

export function packMessage(value: unknown): Buffer {
  const packed = packr.pack(value);
  // msgpackr would hold on to a buffer the size of the largest value that it has ever packed.
  if (packed.length > KEPT_PACK_BYTES) packr.useBuffer(Buffer.allocUnsafeSlow(8192));
  return packed;
}

/** Encodes values one after another, each as it is at that moment. */
export class EntryWriter {
  #buffer = Buffer.allocUnsafe(FIRST_CAPACITY);
  #length = 0;
  readonly #onHandles: ((handles: readonly Handle[]) => void) | undefined;
  readonly #hasClass: HasClass | undefined;

  /** `onHandles` is called with the refs in a value before the value is written, and may throw. */
  constructor(onHandles?: (handles: readonly Handle[]) => void, hasClass?: HasClass) {
    this.#hasClass = hasClass;
    this.#onHandles = onHandles;
  }

  get length(): number {
    return this.#length;
  }

  /** Appends a value, or throws an `UnserializableError` and appends nothing. */
  value(value: unknown): void {
    if (typeof value === 'number') this.#number(value);
    else if (typeof value === 'string' && survivesUtf8(value)) this.#text(value);
    else this.tree(toTree(value, comparedCheck(), this.#hasClass));
  }

  tree({ tree, handles }: ValueTree): void {
    if (handles.length > 0) this.#onHandles?.(handles);
    if (Array.isArray(tree) && tree[0] === Tag.binary && tree[1] === 'Buffer')
      this.#bytes(BYTES, tree[2] as Uint8Array);
    else this.#bytes(TREE, packMessage(tree));
  }

  /** Appends an entry that is already encoded. */
  entry(entry: Buffer): void {
    this.#reserve(entry.length);
    this.#length += entry.copy(this.#buffer, this.#length);
  }

  failure({ kind, detail }: Failure): void {
    const type = FIRST_FAILURE + FAILURE_KINDS.indexOf(kind);
    try {
      this.#bytes(type, packMessage(thrownToTree(detail).tree));
    } catch {
      this.#bytes(type, packMessage('something too large to carry'));
    }
  }

  /** Hands over what has been written, and starts afresh. */
  take(): Buffer {
    const written = this.#buffer.subarray(0, this.#length);
    this.#buffer = this.#buffer.subarray(this.#length);
    this.#length = 0;
    return written;
  }

  #number(value: number): void {
    this.#reserve(9);
    const buffer = this.#buffer;
    const isInt32 = Object.is(value | 0, value);
    buffer[this.#length] = isInt32 ? INT32 : FLOAT64;
    this.#length = isInt32
      ? buffer.writeInt32LE(value, this.#length + 1)
      : buffer.writeDoubleLE(value, this.#length + 1);
  }

  #text(text: string): void {
    const start = this.#open(TEXT, Buffer.byteLength(text));
    this.#buffer.write(text, start);
  }

  #bytes(type: number, bytes: Uint8Array): void {
    const start = this.#open(type, bytes.length);
    this.#buffer.set(bytes, start);
  }

  /** Writes an entry's header, and returns where its `length` bytes go. */
  #open(type: number, length: number): number {
    if (length > MAX_VALUE_BYTES) throw tooLarge();
    this.#reserve(5 + length);
    this.#buffer[this.#length] = type;
    const start = this.#buffer.writeUInt32LE(length, this.#length + 1);
    this.#length = start + length;
    return start;
  }

  #reserve(bytes: number): void {
    if (this.#length + bytes <= this.#buffer.length) return;
    const grown = Buffer.allocUnsafe(Math.max(FIRST_CAPACITY, 2 * this.#length + bytes));
    this.#buffer.copy(grown, 0, 0, this.#length);
    this.#buffer = grown;
  }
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

/** An entry that leads to the blob with this key. */
export function storedEntry(key: string): Buffer {
  return Buffer.concat(wrapped(STORED, [Buffer.from(key)]));
}

/** The key of the blob that an entry leads to, if it does. */
export function storedKeyOf(entry: Buffer): string | undefined {
  return entry[0] === STORED ? entry.toString('utf8', 5) : undefined;
}

/** The pieces of one entry that holds these entries, and reads as an array of their values. */
export function listEntry(entries: readonly Buffer[]): Buffer[] {
  return wrapped(LIST, entries);
}

function wrapped(type: number, pieces: readonly Buffer[]): Buffer[] {
  const header = Buffer.allocUnsafe(5);
  header[0] = type;
  header.writeUInt32LE(lengthOf(pieces), 1);
  return [header, ...pieces];
}

export function entryAt(bytes: Buffer, offset: number): Buffer {
  return bytes.subarray(offset, entryEnd(bytes, offset));
}

export function splitEntries(bytes: Buffer): Buffer[] {
  const entries: Buffer[] = [];
  for (let offset = 0; offset < bytes.length; offset = entryEnd(bytes, offset)) entries.push(entryAt(bytes, offset));
  return entries;
}

function entryEnd(bytes: Buffer, offset: number): number {
  const type = bytes[offset];
  if (type === INT32) return offset + 5;
  return type === FLOAT64 ? offset + 9 : offset + 5 + bytes.readUInt32LE(offset + 1);
}

/** Where each entry starts, and then where the last one ends. */
export function entryOffsets(bytes: Buffer): Uint32Array {
  let count = 0;
  for (let offset = 0; offset < bytes.length; offset = entryEnd(bytes, offset)) count++;
  const offsets = new Uint32Array(count + 1);
  for (let at = 0, offset = 0; at < count; at++) {
    offset = entryEnd(bytes, offset);
    offsets[at + 1] = offset;
  }
  return offsets;
}

/** The kind of failure that an entry holds, or nothing if it holds a value. */
export function failureKindAt(bytes: Buffer, offset: number): FailureKind | undefined {
  const type = bytes[offset] as number;
  return type < FIRST_FAILURE ? undefined : FAILURE_KINDS[type - FIRST_FAILURE];
}

/** An entry's value, or the detail of its failure. */
export function readEntry(bytes: Buffer, offset: number, revive?: Revive, postponed?: Postponed[]): unknown {
  switch (bytes[offset]) {
    case INT32:
      return bytes.readInt32LE(offset + 1);
    case FLOAT64:
      return bytes.readDoubleLE(offset + 1);
    case TEXT:
      return bytes.toString('utf8', offset + 5, entryEnd(bytes, offset));
    case BYTES:
      return Buffer.from(bytes.subarray(offset + 5, entryEnd(bytes, offset)));
    case STORED:
      return new Stored(bytes.toString('utf8', offset + 5, entryEnd(bytes, offset)));
    case LIST: {
      const values: unknown[] = [];
      for (let at = offset + 5, end = entryEnd(bytes, offset); at < end; at = entryEnd(bytes, at))
        values.push(readEntry(bytes, at, revive));
      return values;
    }
    default:
      return fromTree(packr.unpack(bytes.subarray(offset + 5, entryEnd(bytes, offset))), revive, postponed);
  }
}
