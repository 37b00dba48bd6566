// Plain data is a tree of ordinary objects, dense arrays, dates and primitives, with no getter and no object that occurs
// twice. Most items are of this kind. For them, this file writes the MessagePack of a value's tree in one pass, without
// building the tree. It gives up on any other value, which then takes the general way through `toTree`. Both ways must
// write the same bytes, as a stream's checkpoint knows elements by those.

import { types } from 'node:util';
import type { ByteWriter } from './byte-writer.js';
import { codecOf } from './classes.js';
import {
  ARRAY16,
  ARRAY32,
  FALSE,
  FIXED_ARRAY,
  FIXED_TEXT,
  FLOAT64,
  INT8,
  INT16,
  INT32,
  NULL,
  SHORT_TEXT,
  TEXT8,
  TEXT16,
  TEXT32,
  TRUE,
  UINT8,
  UINT16,
  UINT32,
} from './message-pack.js';
import { isDense } from './to-tree.js';
import { MAX_VALUE_BYTES, survivesUtf8, Tag } from './tree.js';

const MAX_PLAIN_DEPTH = 64;

/** So many objects are quicker to search in a list than to keep in a set. */
const FEW_OBJECTS = 16;

const { isProxy } = types;

const double = new DataView(new ArrayBuffer(8));
const doubleBytes = new Uint8Array(double.buffer);

/** Appends a value and returns true if it is plain data. Otherwise it may have appended a part of it. */
export function writePlain(out: ByteWriter, value: unknown): boolean {
  try {
    return new PlainWriter(out).value(value, 0);
  } catch {
    // The general way says where in the value the trouble is.
    return false;
  }
}

class PlainWriter {
  readonly #out: ByteWriter;
  /** The value is too large once the output is longer than this. */
  readonly #limit: number;
  #seen: object[] | Set<object> = [];

  constructor(out: ByteWriter) {
    this.#out = out;
    this.#limit = out.length + MAX_VALUE_BYTES;
  }

  value(value: unknown, depth: number): boolean {
    if (typeof value === 'string') return this.#text(value);
    if (typeof value === 'number') return this.#number(value);
    if (typeof value === 'boolean') return this.#byte(value ? TRUE : FALSE);
    if (value === null) return this.#byte(NULL);
    if (value === undefined) return this.#branch(Tag.undefined, 0);
    if (typeof value !== 'object' || depth > MAX_PLAIN_DEPTH || isProxy(value) || !this.#isNew(value)) return false;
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
    for (let at = 0; at < keys.length; at++) {
      const key = keys[at] as string;
      // This calls no getter. The descriptor of one has no `writable`.
      const field = Object.getOwnPropertyDescriptor(object, key);
      if (field?.enumerable !== true || field.writable === undefined) return false;
      if (!this.#text(key) || !this.value(field.value, depth)) return false;
    }
    return this.#out.length <= this.#limit;
  }

  #array(array: unknown[], depth: number): boolean {
    const { length } = array;
    if (!isDense(array)) return false;
    this.#branch(Tag.array, length);
    for (let at = 0; at < length; at++) if (!this.value(array[at], depth)) return false;
    return this.#out.length <= this.#limit;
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
    if (out.length + length > this.#limit) return false;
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
