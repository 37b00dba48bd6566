// A shallow description of a value of any kind, by which two values can be compared that could not be copied.

import { hash } from 'node:crypto';
import { types } from 'node:util';
import { memoize } from '../common/collections.js';
import { sharedInspector } from '../common/object-inspector.js';
import { classOf } from './values/classes.js';
import { isBuiltInPrototype } from './values/realms.js';

/** How many leaves are compared, of something that is made again. */
export const SHAPE_LIMIT = 1500;

/** The same for a constant of a module, of which a function may use many. */
export const CONSTANT_LIMIT = 60;

const MAX_DEPTH = 8;
const ABSOLUTE_PATH = /^(\/|[A-Z]:\\|file:)/;
const OF_THE_PROCESS = /pid|hostname|chindings|stack/i;

/** One value in a shape. A `size` counts the members of a collection or the keys of an object. */
export interface ShapeLeaf {
  kind: 'text' | 'moment' | 'number' | 'other' | 'size';
  text: string;
  depth: number;
  /** Whether the path to the value leads through an object that `isOwn` does not accept. */
  isForeign: boolean;
}

export interface Shape {
  leaves: Map<string, ShapeLeaf>;
  /** Whether it holds a socket, a timer, a promise or the like, and so changes by itself. */
  isLive: boolean;
}

/** Goes breadth first, until it has `limit` leaves. It calls no getter. */
export function shapeOf(root: unknown, limit: number, isOwn: (object: object) => boolean = () => true): Shape {
  const shape: Shape = { leaves: new Map(), isLive: false };
  const seen = new Set<unknown>();
  const queue = [{ value: root, path: '', depth: 0, isForeign: false }];
  for (const { value, path, depth, ...outer } of queue) {
    if (shape.leaves.size >= limit) break;
    const leaf = leafOf(value);
    if (leaf !== undefined) shape.leaves.set(path, { ...leaf, depth, ...outer });
    const isOpen = leaf === undefined && (typeof value === 'object' || (typeof value === 'function' && depth === 0));
    if (!isOpen || seen.has(value) || depth >= MAX_DEPTH || types.isProxy(value)) continue;
    seen.add(value);
    const object = value as object;
    const isHandle =
      object === process.env ||
      object === process ||
      types.isPromise(object) ||
      ['_handle', '_idleTimeout', '_writableState', 'fd'].some((key) => key in object);
    shape.isLive ||= isHandle || '_events' in object;
    if (isHandle && depth > 0) continue;
    const isForeign = outer.isForeign || !isOwn(object);
    const { size, members } = membersOf(object, limit - queue.length);
    shape.leaves.set(path, {
      kind: 'size',
      text: `${Array.isArray(object) || types.isSet(object) ? 'list' : 'keys'} ${size}`,
      depth,
      isForeign,
    });
    for (const [key, member] of members)
      if (!OF_THE_PROCESS.test(key)) queue.push({ value: member, path: `${path}.${key}`, depth: depth + 1, isForeign });
  }
  return shape;
}

/** Whether an object is plain data, or an instance of the user's own class. */
export function isOwnObject(object: unknown): boolean {
  if (typeof object !== 'object' || object === null) return false;
  const prototype = Object.getPrototypeOf(object);
  return (
    [null, Object.prototype, Array.prototype].includes(prototype) ||
    isBuiltInPrototype(prototype, 'Object', 'Array', 'Map', 'Set') ||
    typeof classOf(prototype) === 'object'
  );
}

/** A leaf is hashed, because its value may be a secret. */
export function digestOf({ text }: ShapeLeaf): string {
  return hash('sha256', text, 'base64').slice(0, 8);
}

function leafOf(value: unknown): Pick<ShapeLeaf, 'kind' | 'text'> | undefined {
  // A file lies elsewhere on a worker.
  if (typeof value === 'string') return { kind: 'text', text: ABSOLUTE_PATH.test(value) ? 'a path' : value };
  if (typeof value === 'number')
    return { kind: value > 1e9 || value % 1 > 0 ? 'moment' : 'number', text: String(value) };
  if (types.isDate(value)) return { kind: 'moment', text: String(Date.prototype.getTime.call(value)) };
  if (Buffer.isBuffer(value)) return { kind: 'moment', text: value.toString('base64', 0, 96) };
  if (ArrayBuffer.isView(value) || types.isRegExp(value)) return { kind: 'other', text: 'binary data or a pattern' };
  return Object(value) === value ? undefined : { kind: 'other', text: String(value) };
}

function membersOf(object: object, room: number): { size: number; members: [string, unknown][] } {
  const members: [string, unknown][] = [];
  if (types.isMap(object) || types.isSet(object) || Array.isArray(object)) {
    for (const [key, member] of object.entries()) {
      if (members.length >= room) break;
      const isNamed = types.isMap(object) && typeof key === 'string';
      members.push([isNamed ? key.slice(0, 40) : String(members.length), member]);
    }
    return { size: Array.isArray(object) ? object.length : object.size, members };
  }
  const keys = Reflect.ownKeys(object);
  for (const key of keys.slice(0, Math.max(0, room))) {
    const descriptor = Object.getOwnPropertyDescriptor(object, key);
    if (descriptor !== undefined && 'value' in descriptor && key !== 'prototype')
      members.push([String(key), descriptor.value]);
  }
  if (room > 0 && mayHavePrivate(object))
    members.push(...(sharedInspector().privateFieldsOf(object) as [string, unknown][]));
  return { size: keys.length, members };
}

/** Asking the inspector is slow, so the text of the class is looked at first. */
export function mayHavePrivate(object: object): boolean {
  const prototype = Object.getPrototypeOf(object);
  if (typeof object === 'function') return /\bstatic\s+#/.test(Function.prototype.toString.call(object));
  return prototype !== null && prototype !== Object.prototype && declaresPrivate(prototype);
}

const declaresPrivate = memoize((prototype: object): boolean => {
  const type = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  const text = typeof type === 'function' ? Function.prototype.toString.call(type) : '';
  return /[\s.;{]#\w/.test(text) || mayHavePrivate(prototype);
});
