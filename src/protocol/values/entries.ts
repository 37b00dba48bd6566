// An entry is one argument or outcome: a type byte, then a number, or a 32-bit length and that many bytes.
// Numbers, strings and buffers, the commonest items, skip MessagePack. The types are part of the stored format.

import { Packr } from 'msgpackr/pack';
import { lengthOf } from '../blob.js';
import { fromTree, type Postponed } from './from-tree.js';
import { type Revive, Stored } from './handles.js';
import { NOT_PLAIN, readPlain } from './plain-reader.js';

export const INT32 = 0;
export const FLOAT64 = 1;
export const TEXT = 2;
export const TREE = 3;
export const BYTES = 4;
// No checkpoint holds these two: the key of a blob that has the entry, and entries inside an entry.
const STORED = 5;
const LIST = 6;
export const FIRST_FAILURE = 16;
// `final` is a throw that must not be retried, and `later` one by which a service has asked for a pause.
export const FAILURE_KINDS = ['throw', 'timeout', 'crash', 'value', 'final', 'later'] as const;

export type FailureKind = (typeof FAILURE_KINDS)[number];

/** How an item failed. `detail` is what was thrown, or for a timeout, a crash and a value a text that says what happened. */
export interface Failure {
  kind: FailureKind;
  detail: unknown;
}

export const packr = new Packr({ useRecords: false });
export const HEADER_BYTES = 5;
const double = new DataView(new ArrayBuffer(8));
const KEPT_PACK_BYTES = 8 * 2 ** 20;

/**
 * A call to Node costs more than copying a line of text. So texts that follow each other are encoded and decoded in
 * blocks of about this size, if they are all ASCII. A decoded text then shares its block, as one from `split` does.
 */
export const TEXT_BLOCK_BYTES = 8192;

export function packMessage(value: unknown): Buffer {
  const packed = packr.pack(value);
  // msgpackr would hold on to a buffer the size of the largest value that it has ever packed.
  if (packed.length > KEPT_PACK_BYTES) packr.useBuffer(Buffer.allocUnsafeSlow(8192));
  return packed;
}

// This is several times as quick as a buffer's own method, which checks its arguments.
function readInt32(bytes: Buffer, at: number): number {
  return (
    (bytes[at] as number) |
    ((bytes[at + 1] as number) << 8) |
    ((bytes[at + 2] as number) << 16) |
    ((bytes[at + 3] as number) << 24)
  );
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
  return type === FLOAT64 ? offset + 9 : offset + 5 + (readInt32(bytes, offset + 1) >>> 0);
}

/** Where each entry starts, and then where the last one ends. */
export function entryOffsets(bytes: Buffer, count = countEntries(bytes)): Uint32Array {
  const offsets = new Uint32Array(count + 1);
  for (let at = 0, offset = 0; at < count; at++) {
    offset = entryEnd(bytes, offset);
    offsets[at + 1] = offset;
  }
  return offsets;
}

function countEntries(bytes: Buffer): number {
  let count = 0;
  for (let offset = 0; offset < bytes.length; offset = entryEnd(bytes, offset)) count++;
  return count;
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
      return readInt32(bytes, offset + 1);
    case FLOAT64:
      double.setInt32(0, readInt32(bytes, offset + 1), true);
      double.setInt32(4, readInt32(bytes, offset + 5), true);
      return double.getFloat64(0, true);
    case TEXT:
      return bytes.toString(undefined, offset + 5, entryEnd(bytes, offset));
    default:
      return readComposite(bytes, offset, revive, postponed);
  }
}

/** Does what {@link readEntry} does for an entry that holds a buffer, but gives a view of the entry and no copy. */
export function viewOfBytes(entry: Buffer): Buffer {
  return entry[0] === BYTES ? entry.subarray(HEADER_BYTES, entryEnd(entry, 0)) : (readEntry(entry, 0) as Buffer);
}

/** Reads the entries of one buffer, and is quicker than {@link readEntry} if they are asked for in order. */
export class EntryReader {
  readonly #bytes: Buffer;
  readonly #revive: Revive | undefined;
  readonly #blockBytes: number;
  /** The entries from `from` up to `to` are texts. `block` has their bytes as characters, if they are all ASCII. */
  #from = 0;
  #to = 0;
  #block: string | undefined;

  /** For texts that will all be kept, `areKept` makes the blocks so large that the garbage collector never moves them. */
  constructor(bytes: Buffer, revive?: Revive, areKept = false) {
    this.#blockBytes = areKept ? 32 * TEXT_BLOCK_BYTES : TEXT_BLOCK_BYTES;
    this.#bytes = bytes;
    this.#revive = revive;
  }

  read(offset: number): unknown {
    const bytes = this.#bytes;
    if (bytes[offset] !== TEXT) return readEntry(bytes, offset, this.#revive);
    if (offset < this.#from || offset >= this.#to) this.#decodeBlock(offset);
    const start = offset + HEADER_BYTES;
    const end = entryEnd(bytes, offset);
    return this.#block?.slice(start - this.#from, end - this.#from) ?? bytes.toString(undefined, start, end);
  }

  /** Reads the entries at `offsets` into `values`, from the index `first` on. */
  readInto(values: unknown[], first: number, offsets: Uint32Array): void {
    const at = readNumbers(this.#bytes, offsets, values, first);
    for (let nth = at; nth < offsets.length; nth++) values[first + nth] = this.read(offsets[nth] as number);
  }

  #decodeBlock(from: number): void {
    const bytes = this.#bytes;
    // In UTF-8 each character from 128 on takes one more byte. In a block of ASCII texts, only their lengths have such.
    let extraBytes = 0;
    let count = 0;
    let to = from;
    for (; bytes[to] === TEXT && entryEnd(bytes, to) - from <= this.#blockBytes; to = entryEnd(bytes, to), count++)
      for (let at = 1; at < HEADER_BYTES; at++) extraBytes += (bytes[to + at] as number) >> 7;
    const block = count > 1 ? bytes.toString('latin1', from, to) : undefined;
    this.#block = block !== undefined && Buffer.byteLength(block) === block.length + extraBytes ? block : undefined;
    this.#from = from;
    this.#to = to;
  }
}

/** Reads up to the first entry that is no number, and returns how many it has read. In a loop of its own, none is boxed. */
function readNumbers(bytes: Buffer, offsets: Uint32Array, values: unknown[], first: number): number {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let nth = 0;
  for (; nth < offsets.length; nth++) {
    const offset = offsets[nth] as number;
    const type = bytes[offset];
    if (type === INT32) values[first + nth] = view.getInt32(offset + 1, true);
    else if (type === FLOAT64) values[first + nth] = view.getFloat64(offset + 1, true);
    else break;
  }
  return nth;
}

function readComposite(bytes: Buffer, offset: number, revive?: Revive, postponed?: Postponed[]): unknown {
  switch (bytes[offset]) {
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
    default: {
      const plain = readPlain(bytes, offset + 5);
      if (plain !== NOT_PLAIN) return plain;
      return fromTree(packr.unpack(bytes.subarray(offset + 5, entryEnd(bytes, offset))), revive, postponed);
    }
  }
}
