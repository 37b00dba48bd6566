// A value becomes a tree of only those things that MessagePack carries exactly. Whatever is not such a leaf is
// an array that starts with a tag. The numbers are part of the stored format.

import * as errors from '../../common/errors.js';

export const Tag = {
  undefined: 0,
  negativeZero: 1,
  /** Then its decimal digits. */
  bigint: 2,
  /** A string that UTF-8 would alter, as UTF-16LE bytes. */
  utf16: 3,
  /** An object met before, by its number in the order of first meeting. */
  reference: 4,
  /** Then the elements. */
  array: 5,
  /** An array with holes or named properties: its length, then key, value, and so on */
  looseArray: 6,
  /** Then key, value, and so on */
  object: 7,
  nullPrototypeObject: 8,
  date: 9,
  /** Source, flags, lastIndex. */
  regExp: 10,
  url: 11,
  map: 12,
  set: 13,
  /**
   * The name of its class, then its bytes. One that overlaps others has its group, its offset and the group's length
   * too.
   */
  binary: 14,
  /** The name of its nearest known class, then key, whether it is enumerable, value, and so on */
  error: 15,
  /** An object ref, by name. No checkpoint holds one. */
  handle: 16,
  /** An actor's handle, as the text of its address. */
  actor: 17,
  /**
   * An instance of a user's class: the class's id, its definition or null, the branch of the built-in that it extends
   * or null, then key, a {@link Field}, value, and so on
   */
  instance: 18,
  /**
   * An instance that its class holds as a static field, as an enum's member is: the id, the definition, the field's
   * key.
   */
  staticMember: 19,
  /** An instance of a registered class: the name, then what `encode` gave. */
  encoded: 20,
  /**
   * A plain object with properties that are not enumerable: whether it has a prototype, then fields as an instance has.
   */
  withHidden: 21,
  /** Then the primitive inside. */
  boxed: 22,
  /** The type and the bytes, and for a `File` its name and time. */
  blob: 23,
} as const;

export const Field = { hidden: 0, enumerable: 1, private: 2 } as const;

export type Leaf = null | boolean | number | string | Uint8Array;
export type Branch = [tag: number, ...parts: Tree[]];
export type Tree = Leaf | Branch;

export const MAX_VALUE_BYTES = 512 * 2 ** 20;
export const MAX_DEPTH = 1000;

type ViewClass = (new (
  buffer: ArrayBuffer,
  offset?: number,
  length?: number,
) => ArrayBufferView) & { BYTES_PER_ELEMENT?: number };

export const VIEW_CLASSES: Readonly<Record<string, ViewClass>> = {
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
  DataView,
};

/**
 * The classes that every process knows errors by. Any other but the user's own arrives as its nearest ancestor here,
 * with its name.
 */
export const ERROR_CLASSES: ReadonlyMap<string, { prototype: Error }> = new Map(
  [
    ...[Error, EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError, AggregateError],
    ...Object.values(errors).filter((value) => value.prototype instanceof Error),
  ].map((errorClass) => [errorClass.prototype.name, errorClass]),
);

/** UTF-8 replaces a lone surrogate, and some decoders drop a leading byte-order mark. */
export function survivesUtf8(text: string): boolean {
  return text.isWellFormed() && text.charCodeAt(0) !== 0xfeff;
}
