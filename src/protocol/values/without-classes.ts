// Reads a value in a process that may not know its classes, such as fanray's own command.

import { SerializationError } from '../../common/errors.js';
import { readEntry } from './entries.js';
import type { Postponements } from './from-tree.js';

/**
 * If the value has an instance of an unknown class, each of its instances becomes a plain object with the same fields,
 * and `onUnknown` is told of the class. The data of a registered class is then under the class's name, and a static
 * member is its own name as text.
 */
export function readWithoutClasses(bytes: Buffer, offset: number, onUnknown?: (className: string) => void): unknown {
  try {
    return readEntry(bytes, offset);
  } catch (error) {
    if (!(error instanceof SerializationError)) throw error;
  }
  const instances: Postponements = [];
  instances.standInFor = (name, member) => {
    onUnknown?.(name);
    return `${name}.${member}`;
  };
  const value = readEntry(bytes, offset, undefined, instances);
  for (const { placeholder, content, name, isEncoded } of instances) {
    Object.assign(placeholder, Object.fromEntries(isEncoded ? [[name, content[0]]] : (content as [string, unknown][])));
    onUnknown?.(name);
  }
  return value;
}
