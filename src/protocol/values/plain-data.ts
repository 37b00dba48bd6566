// Plain data is a tree of ordinary objects, dense arrays, dates and primitives, with no getter and no object that occurs
// twice. Most items are of this kind. For them, this file writes and reads the MessagePack of a value's tree in one pass,
// without building the tree. It gives up on any other value, which then takes the general way through `toTree` or
// `fromTree`. Both ways must write the same bytes, as a stream's checkpoint knows elements by those.

import { types } from 'node:util';
import { ByteWriter } from './byte-writer.js';
import { codecOf } from './classes.js';
import { isDense } from './to-tree.js';
import { MAX_VALUE_BYTES, survivesUtf8, Tag } from './tree.js';

/** The first bytes of MessagePack's types. The fixed kinds hold their length in their low bits. */
const FIXED_ARRAY = 0x90;
const FIXED_TEXT = 0xa0;
const NULL = 0xc0;
const FALSE = 0xc2;
const TRUE = 0xc3;
const FLOAT64 = 0xcb;
const UINT8 = 0xcc;
const UINT16 = 0xcd;
const UINT32 = 0xce;
const INT8 = 0xd0;
const INT16 = 0xd1;
const INT32 = 0xd2;
const TEXT8 = 0xd9;
const TEXT16 = 0xda;
const TEXT32 = 0xdb;
const ARRAY16 = 0xdc;
const ARRAY32 = 0xdd;
const FIXED_NEGATIVE = 0xe0;

const MAX_PLAIN_DEPTH = 64;

/** The longest fixed text. A loop copies one sooner than a call to Node does. */
const SHORT_TEXT = 31;

/** So many objects are quicker to search in a list than to keep in a set. */
const FEW_OBJECTS = 16;

/** Reading a descriptor would do the same, in twice the time. */
const { __lookupGetter__: getterOf } = Object.prototype as { __lookupGetter__(key: string): unknown };

const double = new DataView(new ArrayBuffer(8));
const doubleBytes = new Uint8Array(double.buffer);

const KEPT_BYTES = 2 ** 20;

/** It is absent while it is in use, as a getter on an array's index could encode another value. */
let spare: ByteWriter | undefined;

/** Gives nothing if the value is not plain data. The bytes are good only until the next call. */
export function packPlain(value: unknown): Buffer | undefined {
  const out = spare ?? new ByteWriter();
  spare = undefined;
  out.length = 0;
  try {
    return new PlainWriter(out).value(value, 0) ? out.bytes.subarray(0, out.length) : undefined;
  } catch {
    // The general way says where in the value the trouble is.
    return undefined;
  } finally {
    if (out.bytes.length <= KEPT_BYTES) spare = out;
  }
}

class PlainWriter {
  readonly #out: ByteWriter;
  #seen: object[] | Set<object> = [];

  constructor(out: ByteWriter) {
    this.#out = out;
  }

  value(value: unknown, depth: number): boolean {
    if (typeof value === 'string') return this.#text(value);
    if (typeof value === 'number') return this.#number(value);
    if (typeof value === 'boolean') return this.#byte(value ? TRUE : FALSE);
    if (value === null) return this.#byte(NULL);
    if (value === undefined) return this.#branch(Tag.undefined, 0);
    if (typeof value !== 'object' || depth > MAX_PLAIN_DEPTH || types.isProxy(value) || !this.#isNew(value))
      return false;
    const prototype = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return this.#object(value as Record<string, unknown>, depth + 1);
    if (codecOf(prototype) !== undefined) return false;
    if (prototype === Array.prototype) return Array.isArray(value) && this.#array(value, depth + 1);
    if (prototype !== Date.prototype || !types.isDate(value) || Object.keys(value).length > 0) return false;
    return this.#branch(Tag.date, 1) && this.#number(value.getTime());
  }

  #isNew(object: object): boolean {
    const seen = this.#seen;
    if (!Array.isArray(seen)) return seen.size < seen.add(object).size;
    if (seen.includes(object)) return false;
    if (seen.push(object) > FEW_OBJECTS) this.#seen = new Set(seen);
    return true;
  }

  #object(object: Record<string, unknown>, depth: number): boolean {
    if (Object.getOwnPropertySymbols(object).length > 0) return false;
    const keys = Object.getOwnPropertyNames(object);
    this.#branch(Tag.object, 2 * keys.length);
    let count = 0;
    // This loop reads fields quickest. It agrees with `keys` unless a property is hidden or inherited.
    for (const key in object) {
      if (key !== keys[count++] || getterOf.call(object, key) !== undefined) return false;
      if (!this.#text(key) || !this.value(object[key], depth)) return false;
    }
    return count === keys.length && this.#out.length <= MAX_VALUE_BYTES;
  }

  #array(array: unknown[], depth: number): boolean {
    const { length } = array;
    if (!isDense(array)) return false;
    this.#branch(Tag.array, length);
    for (let at = 0; at < length; at++) if (!this.value(array[at], depth)) return false;
    return this.#out.length <= MAX_VALUE_BYTES;
  }

  /** Begins the array of a tag and its `parts`. */
  #branch(tag: number, parts: number): true {
    if (parts < 15) this.#byte(FIXED_ARRAY + parts + 1);
    else if (parts < 0xffff) this.#integer(ARRAY16, parts + 1, 2);
    else this.#integer(ARRAY32, parts + 1, 4);
    return this.#byte(tag);
  }

  #number(value: number): true {
    if (value >>> 0 === value) {
      if (value > 0xffff) return this.#integer(UINT32, value, 4);
      if (value > 0xff) return this.#integer(UINT16, value, 2);
      if (value > 0x7f) return this.#integer(UINT8, value, 1);
      return Object.is(value, -0) ? this.#branch(Tag.negativeZero, 0) : this.#byte(value);
    }
    if ((value | 0) !== value) return this.#double(value);
    if (value < -0x8000) return this.#integer(INT32, value, 4);
    if (value < -0x80) return this.#integer(INT16, value, 2);
    return value < -0x20 ? this.#integer(INT8, value, 1) : this.#byte(0x100 + value);
  }

  #double(value: number): true {
    const out = this.#out;
    const bytes = out.reserve(9);
    double.setFloat64(0, value);
    bytes[out.length++] = FLOAT64;
    for (let at = 0; at < 8; at++) bytes[out.length++] = doubleBytes[at] as number;
    return true;
  }

  #text(text: string): boolean {
    const out = this.#out;
    const { length } = text;
    if (length <= SHORT_TEXT) {
      const bytes = out.reserve(1 + length);
      const start = out.length + 1;
      let all = 0;
      for (let at = 0; at < length; at++) {
        const code = text.charCodeAt(at);
        all |= code;
        bytes[start + at] = code;
      }
      if (all < 0x80) {
        bytes[start - 1] = FIXED_TEXT + length;
        out.length = start + length;
        return true;
      }
    }
    if (out.length + length > MAX_VALUE_BYTES) return false;
    // The header's length is a guess until the text's size is known.
    const guess = textHeaderBytes(length);
    const size = out.writeAhead(text, guess);
    const header = textHeaderBytes(size);
    if (header > guess) {
      const { length: start } = out;
      out.length += guess + size;
      out.reserve(header - guess).copyWithin(start + header, start + guess, out.length);
      out.length = start;
    }
    if (header === 1) this.#byte(FIXED_TEXT + size);
    else this.#integer(header === 2 ? TEXT8 : header === 3 ? TEXT16 : TEXT32, size, header - 1);
    out.length += size;
    return size === length || survivesUtf8(text);
  }

  #byte(byte: number): true {
    const out = this.#out;
    out.reserve(1)[out.length++] = byte;
    return true;
  }

  #integer(type: number, value: number, width: number): true {
    const out = this.#out;
    const bytes = out.reserve(1 + width);
    bytes[out.length++] = type;
    for (let shift = 8 * width - 8; shift >= 0; shift -= 8) bytes[out.length++] = value >>> shift;
    return true;
  }
}

function textHeaderBytes(size: number): number {
  if (size > 0xff) return size > 0xffff ? 5 : 3;
  return size > SHORT_TEXT ? 2 : 1;
}

/** What {@link readPlain} gives for anything but plain data. No value that can travel is a symbol. */
export const NOT_PLAIN: unique symbol = Symbol('not plain');

/** The keys that were read lately, by a hash of their bytes. The same keys come again and again, in every record. */
const knownKeys: string[] = new Array(1024).fill('');

/** Where the reader is. Reading calls no other code, so there is only ever one. */
let position = 0;

export function readPlain(bytes: Buffer, offset: number): unknown {
  position = offset;
  return readValue(bytes);
}

function readValue(bytes: Buffer): unknown {
  const type = bytes[position++] as number;
  if (type < 0x80) return type;
  if (type >= FIXED_TEXT && type < NULL) return readText(bytes, type - FIXED_TEXT);
  if (type >= FIXED_ARRAY && type < FIXED_TEXT) return readBranch(bytes, type - FIXED_ARRAY - 1);
  switch (type) {
    case NULL:
      return null;
    case FALSE:
      return false;
    case TRUE:
      return true;
    case FLOAT64:
      for (let at = 0; at < 8; at++) doubleBytes[at] = bytes[position++] as number;
      return double.getFloat64(0);
    case UINT8:
      return readInteger(bytes, 1);
    case UINT16:
      return readInteger(bytes, 2);
    case UINT32:
      return readInteger(bytes, 4) >>> 0;
    case INT8:
      return (readInteger(bytes, 1) << 24) >> 24;
    case INT16:
      return (readInteger(bytes, 2) << 16) >> 16;
    case INT32:
      return readInteger(bytes, 4);
    case TEXT8:
      return readText(bytes, readInteger(bytes, 1));
    case TEXT16:
      return readText(bytes, readInteger(bytes, 2));
    case TEXT32:
      return readText(bytes, readInteger(bytes, 4));
    case ARRAY16:
      return readBranch(bytes, readInteger(bytes, 2) - 1);
    case ARRAY32:
      return readBranch(bytes, readInteger(bytes, 4) - 1);
    default:
      return type >= FIXED_NEGATIVE ? type - 0x100 : NOT_PLAIN;
  }
}

function readBranch(bytes: Buffer, parts: number): unknown {
  switch (bytes[position++]) {
    case Tag.object:
      return readObject(bytes, parts);
    case Tag.array:
      return readArray(bytes, parts);
    case Tag.undefined:
      return undefined;
    case Tag.negativeZero:
      return -0;
    case Tag.date: {
      const time = readValue(bytes);
      return typeof time === 'number' ? new Date(time) : NOT_PLAIN;
    }
    default:
      return NOT_PLAIN;
  }
}

function readObject(bytes: Buffer, parts: number): unknown {
  const object: Record<string, unknown> = {};
  for (let at = 0; at < parts; at += 2) {
    const key = readKey(bytes);
    if (typeof key !== 'string' || key === '__proto__') return NOT_PLAIN;
    const value = readValue(bytes);
    if (value === NOT_PLAIN) return value;
    object[key] = value;
  }
  return object;
}

function readArray(bytes: Buffer, length: number): unknown {
  const array: unknown[] = [];
  for (let at = 0; at < length; at++) {
    const element = readValue(bytes);
    if (element === NOT_PLAIN) return element;
    array.push(element);
  }
  return array;
}

function readKey(bytes: Buffer): unknown {
  const length = (bytes[position] as number) - FIXED_TEXT;
  if (length < 1 || length > SHORT_TEXT) return readValue(bytes);
  const start = position + 1;
  position = start + length;
  let hash = length;
  for (let at = start; at < position; at++) hash = (hash * 31 + (bytes[at] as number)) & 0xffff;
  const slot = hash % knownKeys.length;
  const known = knownKeys[slot] as string;
  let same = 0;
  if (known.length === length) while (same < length && known.charCodeAt(same) === bytes[start + same]) same++;
  if (same === length) return known;
  const key = bytes.toString(undefined, start, position);
  // Only in ASCII are a key's characters its bytes.
  if (key.length === length && !key.includes('\ufffd')) knownKeys[slot] = key;
  return key;
}

function readText(bytes: Buffer, size: number): string {
  position += size;
  return bytes.toString(undefined, position - size, position);
}

function readInteger(bytes: Buffer, width: number): number {
  let value = 0;
  for (let at = 0; at < width; at++) value = (value << 8) | (bytes[position++] as number);
  return value;
}
