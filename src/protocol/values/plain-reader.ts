// Reads the MessagePack of plain data in one pass, without building its tree. It gives up on any other value, which then
// takes the general way through `fromTree`. `plain-writer.ts` says what plain data is.

import {
  ARRAY16,
  ARRAY32,
  FALSE,
  FIXED_ARRAY,
  FIXED_NEGATIVE,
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
import { firstLayout, type Layout, MOST_LAYOUT_KEYS } from './object-layouts.js';
import { Tag } from './tree.js';

const double = new DataView(new ArrayBuffer(8));
const doubleBytes = new Uint8Array(double.buffer);

/** What {@link readPlain} gives for anything but plain data. No value that can travel is a symbol. */
export const NOT_PLAIN: unique symbol = Symbol('not plain');

/** The keys that were read lately, by a hash of their bytes. The same keys come again and again, in every record. */
const knownKeys: string[] = new Array(1024).fill('');

/** For each length of text that is made sooner from its codes than by a call to Node, room for those codes. */
const textCodes = Array.from({ length: 21 }, (_, size) => Array.from({ length: size }, () => 0));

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
      return parts > 2 * MOST_LAYOUT_KEYS ? readDictionary(bytes, parts / 2) : readRecord(bytes, parts / 2);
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

function readRecord(bytes: Buffer, count: number): unknown {
  const values = new Array<unknown>(count);
  let layout = firstLayout(count);
  for (let at = 0; at < count; at++) {
    if (layout.lastNext !== undefined && skipsKey(bytes, layout.lastNext)) layout = layout.lastNext;
    else {
      const key = readKey(bytes);
      if (typeof key !== 'string' || key === '__proto__') return NOT_PLAIN;
      layout = layout.with(key);
    }
    const value = readValue(bytes);
    if (value === NOT_PLAIN) return value;
    values[at] = value;
  }
  return layout.make(values);
}

/** Moves past the next key if it is the last key of this layout. */
function skipsKey(bytes: Buffer, { keyBytes }: Layout): boolean {
  const { length } = keyBytes;
  const start = position + 1;
  if (length > SHORT_TEXT || bytes[position] !== FIXED_TEXT + length) return false;
  for (let at = 0; at < length; at++) if (bytes[start + at] !== keyBytes[at]) return false;
  position = start + length;
  return true;
}

function readDictionary(bytes: Buffer, count: number): unknown {
  const object: Record<string, unknown> = {};
  for (let at = 0; at < count; at++) {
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
  const start = position;
  position += size;
  const codes = textCodes[size];
  if (codes === undefined) return bytes.toString(undefined, start, position);
  let all = 0;
  for (let at = 0; at < size; at++) {
    const code = bytes[start + at] as number;
    all |= code;
    codes[at] = code;
  }
  return all < 0x80 ? String.fromCharCode.apply(null, codes) : bytes.toString(undefined, start, position);
}

function readInteger(bytes: Buffer, width: number): number {
  let value = 0;
  for (let at = 0; at < width; at++) value = (value << 8) | (bytes[position++] as number);
  return value;
}
