// Turns any value that can travel into one that JSON can hold, where `JSON.stringify` would drop a part of it, or throw.

import { types } from 'node:util';
import { isoTextOf } from './timestamps.js';

/** `JSON.stringify` writes -0 as 0, and a large float with digits that a careful reader takes for an exact integer. */
export function isMisreadAsJson(value: unknown): value is number {
  return Object.is(value, -0) || (Number.isInteger(value) && !Number.isSafeInteger(value));
}

/** Whether it is an instance whose state, if it has any, is out of sight, as that of `Headers` is. */
export function isOpaque(object: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(object);
  return prototype !== null && Object.getPrototypeOf(prototype) !== null && Object.keys(object).length === 0;
}

/** `onChanged` is told of each part that will be read back as something else, and how that part is written.
 * If there is an `asDigits`, it gives what stands for a number that `JSON.stringify` cannot write exactly. */
export function toJson(
  value: unknown,
  onChanged: (how: string) => void = () => {},
  asDigits?: (digits: string) => unknown,
): unknown {
  const outer = new Set<object>();
  const as = (how: string, json: unknown): unknown => {
    onChanged(how);
    return json;
  };
  const fieldsOf = (object: object): object =>
    Object.fromEntries(
      Object.entries(object).flatMap(([key, part]) => (part === undefined ? [] : [[key, convert(part)]])),
    );
  const convertObject = (object: object): unknown => {
    if (Array.isArray(object)) return Array.from(object, convert);
    if (types.isNativeError(object)) {
      const { name, message, cause } = object;
      return fieldsOf({ name, message, cause, ...(object as object) });
    }
    if (types.isDate(object))
      return Number.isNaN(object.getTime()) ? as('an invalid Date as null', null) : isoTextOf(object);
    if (types.isMap(object)) return as('a Map as an array of pairs', Array.from(object, convert));
    if (types.isSet(object)) return as('a Set as an array', Array.from(object, convert));
    if (types.isUint8Array(object) || types.isAnyArrayBuffer(object))
      return as('bytes as base64', Buffer.from(object as Uint8Array).toString('base64'));
    if (types.isDataView(object)) return convert(new Uint8Array(object.buffer, object.byteOffset, object.byteLength));
    if (types.isTypedArray(object)) return Array.from(object as Int8Array, convert);
    if (types.isBoxedPrimitive(object)) return convert(object.valueOf());
    if (types.isPromise(object)) return as('a promise as null, as it was not awaited', null);
    if (types.isRegExp(object) || object instanceof URL) return as('a RegExp or a URL as its text', String(object));
    if (object instanceof Blob)
      return as('a Blob as its size and type, without its bytes', { size: object.size, type: object.type });
    const { toJSON } = object as { toJSON?: unknown };
    if (typeof toJSON === 'function') return convert(toJSON.call(object));
    return isOpaque(object) ? as('an instance with no fields of its own as {}', {}) : fieldsOf(object);
  };
  function convert(part: unknown): unknown {
    if (part === undefined) return as('undefined as null', null);
    if (asDigits && typeof part === 'bigint') return asDigits(String(part));
    if (asDigits && isMisreadAsJson(part)) return asDigits(part === 0 ? '-0.0' : part.toExponential());
    if (typeof part === 'bigint') return as('a BigInt as text', String(part));
    if (typeof part === 'number' && !Number.isFinite(part)) return as('NaN or Infinity as text', String(part));
    if (typeof part === 'function' || typeof part === 'symbol') return as('a function or a symbol as null', null);
    if (typeof part !== 'object' || part === null) return part;
    if (outer.has(part)) return as('a cycle as "[circular]"', '[circular]');
    outer.add(part);
    const json = convertObject(part);
    outer.delete(part);
    return json;
  }
  return convert(value);
}
