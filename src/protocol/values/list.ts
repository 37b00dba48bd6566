// A list holds many values as one MessagePack array, which is several times quicker than an entry for each. A primitive
// stands for itself, as does a short array of them, and bytes are the entry of any other value. This is part of the
// stored format.

import { codecExtensions } from './classes.js';
import { packMessage, packr, readEntry } from './entries.js';
import { EntryWriter } from './entry-writer.js';
import { type Leaf, survivesUtf8 } from './tree.js';
import { UnserializableError } from './unserializable.js';

type Primitive = Exclude<Leaf, Uint8Array>;

/** A value as it was at one moment. */
export type Frozen = Primitive | Primitive[] | Buffer;

const SHORT = 16;

/** Encodes values as a stream may carry them. */
export function elementWriter(): EntryWriter {
  return new EntryWriter(
    () => {
      throw new UnserializableError([], 'holds an object ref, which a stream cannot carry');
    },
    // All the steps of a stream are in one bundle, so a worker's classes are known to whoever reads its elements.
    () => codecExtensions.define !== undefined,
  );
}

const writer = elementWriter();

function isPrimitive(value: unknown): value is Primitive {
  if (typeof value === 'string') return survivesUtf8(value);
  return typeof value === 'number' ? !Object.is(value, -0) : typeof value === 'boolean' || value === null;
}

function isShortArray(value: unknown): value is Primitive[] {
  if (!Array.isArray(value) || value.length > SHORT || Object.getPrototypeOf(value) !== Array.prototype) return false;
  for (let at = 0; at < value.length; at++) if (!isPrimitive(value[at])) return false;
  return Reflect.ownKeys(value).length === value.length + 1;
}

/** Takes a copy of a value, or throws an `UnserializableError`. */
export function freeze(value: unknown): Frozen {
  if (isPrimitive(value)) return value;
  if (isShortArray(value)) return value.slice();
  writer.value(value);
  return writer.take();
}

/** Thaw a frozen value only once, because a short array is returned without a copy. */
export function thaw(frozen: Frozen): unknown {
  return Buffer.isBuffer(frozen) ? readEntry(frozen, 0) : frozen;
}

/** About how many bytes it takes in a list. */
export function weightOf(frozen: Frozen): number {
  if (Array.isArray(frozen)) return frozen.reduce((sum: number, part) => sum + weightOf(part), 1);
  return typeof frozen === 'string' || Buffer.isBuffer(frozen) ? frozen.length + 2 : 5;
}

export function packLists(lists: readonly (readonly Frozen[])[]): Buffer {
  return packMessage(lists);
}

export function unpackLists(bytes: Buffer): Frozen[][] {
  return packr.unpack(bytes);
}
