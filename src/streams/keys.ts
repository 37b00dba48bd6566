import { canonicalText } from '../protocol/values/digest.js';
import { serializationError, UnserializableError } from '../protocol/values/refusal.js';
import { hasEveryClass, toTree } from '../protocol/values/to-tree.js';
import { survivesUtf8 } from '../protocol/values/tree.js';

// A checkpoint holds state by these ids, in the places that their hashes gave. So both are part of the stored format.

/** Equal for keys of equal value, and for no others. */
export type KeyId = string | number;

/** It may yet be a string that cannot be stored. That is slow to check, and is left to `storable`, once for each key. */
export function idOf(key: unknown): KeyId {
  // As in a Map, 0 and -0 are one key.
  if (typeof key === 'number') return key === 0 ? 0 : key;
  return typeof key === 'string' && key.charCodeAt(0) !== 0 ? key : canonicalId(key);
}

export function storable(id: KeyId): KeyId {
  return typeof id === 'number' || id.charCodeAt(0) === 0 || survivesUtf8(id) ? id : canonicalId(id);
}

function canonicalId(key: unknown): string {
  try {
    return `\0${canonicalText(toTree(key, undefined, hasEveryClass))}`;
  } catch (error) {
    throw error instanceof UnserializableError ? serializationError('the key that keyBy gave', error.message) : error;
  }
}

/** FNV-1a over UTF-16 units, with its high bits folded into the low. */
export function hashOf(id: KeyId): number {
  const text = String(id);
  let hash = 0x811c9dc5;
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 15), 0x2c1b3c6d);
  return (hash ^ (hash >>> 13)) >>> 0;
}
