// Gives each key an id and a hash. A checkpoint stores state by both, so they are part of the stored format.

import { canonicalText } from '../protocol/values/digest.js';
import { hasEveryClass, toTree } from '../protocol/values/to-tree.js';
import { survivesUtf8 } from '../protocol/values/tree.js';
import { serializationError, UnserializableError } from '../protocol/values/unserializable.js';

/** Two ids are equal exactly when their keys are equal in value. */
export type KeyId = string | number;

/** The id may be a string that cannot be stored. That check is slow, so `storable` does it later. */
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
