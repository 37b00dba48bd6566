// Rebuilds a value from its tree.

import { SerializationError } from '../../common/errors.js';
import { type PrivateField, sharedInspector } from '../../common/object-inspector.js';
import { timestampOf } from '../../common/timestamps.js';
import { DamagedData } from '../blob.js';
import { codecByName, codecExtensions, constructBare, nameIn, resolveClass, unknownClass } from './classes.js';
import type { Revive } from './handles.js';
import { type Branch, ERROR_CLASSES, Field, Tag, type Tree, VIEW_CLASSES } from './tree.js';

/** An instance among a function's captured values. Its class exists only after those values have been read. */
export interface Postponed {
  /** Stands in for the instance, and holds its fields. */
  placeholder: object;
  /** The private fields, or the data that `encode` gave. */
  content: unknown[];
  /** Gives the instance, which may be the placeholder itself, or nothing if its class is still unknown. */
  create(): object | undefined;
  /** Copies the fields to an instance that is not the placeholder. */
  fill(instance: object): void;
  name: string;
  /** Whether it is of a registered class. */
  isEncoded?: boolean;
}

/** Gathers such instances. `standInFor` gives what is read for a static member of a class that is unknown. */
export type Postponements = Postponed[] & { standInFor?(className: string, member: string): unknown };

/** Rebuilds the value that a tree stands for. It shares no memory with the tree. */
export function fromTree(tree: Tree, revive?: Revive, postponed?: Postponements): unknown {
  return readTree(tree, { objects: [], revive, postponed });
}

interface TreeReader {
  /** The objects in the order in which `toTree` first met them. A reference is an index in this list. */
  objects: unknown[];
  revive: Revive | undefined;
  postponed: Postponements | undefined;
  /** The buffer of each group of views that overlap. */
  buffers?: ArrayBuffer[];
}

function readTree(tree: Tree, reader: TreeReader): unknown {
  if (!Array.isArray(tree)) return tree;
  const part = tree[1];
  switch (tree[0]) {
    case Tag.undefined:
      return undefined;
    case Tag.negativeZero:
      return -0;
    case Tag.bigint:
      return BigInt(part as string);
    case Tag.utf16:
      return Buffer.from(part as Uint8Array).toString('utf16le');
    case Tag.reference:
      return reader.objects[part as number];
    case Tag.array: {
      const array = begin<unknown[]>([], reader);
      for (let at = 1; at < tree.length; at++) array.push(readTree(tree[at] as Tree, reader));
      return array;
    }
    case Tag.looseArray:
      return readFields(begin(new Array(part as number), reader), tree, 2, reader);
    case Tag.object:
      return readFields(begin({}, reader), tree, 1, reader);
    case Tag.nullPrototypeObject:
      return readFields(begin(Object.create(null), reader), tree, 1, reader);
    case Tag.date:
      return begin(timestampOf(part as number, Number(tree[2] ?? 0)), reader);
    case Tag.regExp: {
      const pattern = new RegExp(readTree(part as Tree, reader) as string, tree[2] as string);
      pattern.lastIndex = tree[3] as number;
      return begin(pattern, reader);
    }
    case Tag.url:
      return begin(new URL(part as string), reader);
    case Tag.map: {
      const map = begin(new Map(), reader);
      for (let at = 1; at < tree.length; at += 2) {
        map.set(readTree(tree[at] as Tree, reader), readTree(tree[at + 1] as Tree, reader));
      }
      return map;
    }
    case Tag.set: {
      const set = begin(new Set(), reader);
      for (let at = 1; at < tree.length; at++) set.add(readTree(tree[at] as Tree, reader));
      return set;
    }
    case Tag.binary:
      return begin(
        tree.length > 3 ? readOverlapping(tree, reader) : readBinary(part as string, tree[2] as Uint8Array),
        reader,
      );
    case Tag.error:
      return readError(tree, reader);
    case Tag.handle:
      if (reader.revive === undefined) throw new DamagedData('A stored value holds an object ref');
      return begin(reader.revive(part as string), reader);
    case Tag.actor:
      return begin(codecExtensions.reviveActor?.(part as string), reader);
    case Tag.instance:
      return readInstance(tree, reader);
    case Tag.staticMember: {
      const known = resolveClass(part as string, tree[2] as Uint8Array | null);
      const [name, member] = [nameIn(part as string), tree[3] as string];
      if (known !== undefined) return begin(Reflect.get(known.type, member), reader);
      if (reader.postponed?.standInFor === undefined) throw unknownClass(name);
      return begin(reader.postponed.standInFor(name, member), reader);
    }
    case Tag.encoded:
      return readEncoded(tree, reader);
    case Tag.withHidden: {
      const object = begin(part ? {} : Object.create(null), reader);
      readDescribed(object, tree, 2, reader);
      return object;
    }
    case Tag.boxed:
      return begin(Object(readTree(part as Tree, reader)), reader);
    case Tag.blob: {
      const parts = [new Uint8Array(tree[2] as Uint8Array)];
      const type = part as string;
      if (tree.length === 3) return begin(new Blob(parts, { type }), reader);
      const name = readTree(tree[3] as Tree, reader) as string;
      return begin(new File(parts, name, { type, lastModified: tree[4] as number }), reader);
    }
    default:
      throw new DamagedData(`A stored value has the unknown tag ${tree[0]}`);
  }
}

function begin<T>(object: T, reader: TreeReader): T {
  reader.objects.push(object);
  return object;
}

function readKey(tree: Tree, reader: TreeReader): string {
  const key = readTree(tree, reader);
  if (typeof key !== 'string') throw new DamagedData('A stored object has a key that is not text');
  return key;
}

function readFields(target: object, branch: Branch, from: number, reader: TreeReader): object {
  for (let at = from; at < branch.length; at += 2) {
    const key = readKey(branch[at] as Tree, reader);
    const value = readTree(branch[at + 1] as Tree, reader);
    // Assigning to `__proto__` would set the prototype instead.
    if (key === '__proto__') define(target, key, value, true);
    else (target as Record<string, unknown>)[key] = value;
  }
  return target;
}

function readBinary(name: string, bytes: Uint8Array): object {
  if (name === 'Buffer') return Buffer.from(bytes);
  const { buffer } = new Uint8Array(bytes);
  const View = VIEW_CLASSES[name];
  return View === undefined ? buffer : new View(buffer);
}

function readOverlapping(branch: Branch, reader: TreeReader): object {
  const [, name, bytes, group, offset, length] = branch as [number, string, Uint8Array, number, number, number];
  reader.buffers ??= [];
  reader.buffers[group] ??= new ArrayBuffer(length);
  const buffer = reader.buffers[group];
  new Uint8Array(buffer).set(bytes, offset);
  if (name === 'Buffer') return Buffer.from(buffer, offset, bytes.length);
  const View = VIEW_CLASSES[name];
  return View === undefined ? buffer : new View(buffer, offset, bytes.length / (View.BYTES_PER_ELEMENT ?? 1));
}

function readInstance(branch: Branch, reader: TreeReader): object {
  const [, id, definition, builtIn] = branch as [number, string, Uint8Array | null, Branch | null];
  const isError = builtIn?.[0] === Tag.error;
  if (reader.postponed !== undefined) return postponeInstance(branch, reader, reader.postponed);
  const known = resolveClass(id, definition);
  if (known === undefined && isError) return readTree(builtIn, reader) as object;
  if (known === undefined) throw unknownClass(nameIn(id));
  const { prototype } = known.type;
  const instance =
    builtIn === null
      ? begin(known.hasPrivate ? constructBare(known, privateLeavesOf(branch)) : Object.create(prototype), reader)
      : Object.setPrototypeOf(readTree(builtIn, reader), prototype);
  setPrivate(instance, readDescribed(instance, branch, 4, reader), id);
  return instance;
}

function postponeInstance(branch: Branch, reader: TreeReader, postponed: Postponed[]): object {
  const [, id, , builtIn] = branch as [number, string, null, Branch | null];
  const placeholder = builtIn === null ? begin({}, reader) : (readTree(builtIn, reader) as object);
  const content = readDescribed(placeholder, branch, 4, reader);
  postponed.push({
    name: nameIn(id),
    placeholder,
    content,
    create() {
      const known = resolveClass(id, null);
      if (known === undefined) return builtIn?.[0] === Tag.error ? placeholder : undefined;
      return known.hasPrivate
        ? constructBare(known, privateLeavesOf(branch))
        : Object.setPrototypeOf(placeholder, known.type.prototype);
    },
    fill(instance) {
      Object.defineProperties(instance, Object.getOwnPropertyDescriptors(placeholder));
      setPrivate(instance, content, id);
    },
  });
  return placeholder;
}

/** The private fields, each rebuilt by itself, to try a constructor with. Those that lead elsewhere are left out. */
function privateLeavesOf(branch: Branch): PrivateField[] {
  const fields: PrivateField[] = [];
  for (let at = 4; at < branch.length; at += 3) {
    if (branch[at + 1] !== Field.private) continue;
    const tree = branch[at + 2] as Tree;
    try {
      fields.push([branch[at] as string, fromTree(tree)]);
    } catch {
      fields.push([branch[at] as string, undefined]);
    }
  }
  return fields;
}

function setPrivate(instance: object, fields: readonly PrivateField[], id: string): void {
  if (fields.length === 0 || sharedInspector().setPrivateFields(instance, fields)) return;
  throw new SerializationError(
    `A stored instance of ${nameIn(id)} has private fields that the class no longer has. Restore them, or compute the value again.`,
  );
}

/** Sets the properties, and returns the private fields. */
function readDescribed(target: object, branch: Branch, from: number, reader: TreeReader): PrivateField[] {
  const fields: PrivateField[] = [];
  for (let at = from; at < branch.length; at += 3) {
    const key = readKey(branch[at] as Tree, reader);
    const value = readTree(branch[at + 2] as Tree, reader);
    if (branch[at + 1] === Field.private) fields.push([key, value]);
    else if (branch[at + 1] === Field.enumerable && !(key in target)) (target as Record<string, unknown>)[key] = value;
    else define(target, key, value, branch[at + 1] === Field.enumerable);
  }
  return fields;
}

function readEncoded([, name, data]: Branch, reader: TreeReader): object {
  const placeholder = {};
  const number = reader.objects.push(placeholder) - 1;
  const content = [readTree(data as Tree, reader)];
  const create = (): object | undefined => codecByName(name as string)?.decode(content[0]);
  reader.postponed?.push({ name: name as string, placeholder, content, create, fill: () => {}, isEncoded: true });
  const instance = reader.postponed === undefined ? create() : placeholder;
  if (instance === undefined) throw unknownClass(name as string);
  reader.objects[number] = instance;
  return instance;
}

function readError(branch: Branch, reader: TreeReader): Error {
  const error = begin(new Error(), reader);
  delete error.stack;
  Object.setPrototypeOf(error, (ERROR_CLASSES.get(branch[1] as string) ?? Error).prototype);
  for (let at = 2; at < branch.length; at += 3) {
    const key = readKey(branch[at] as Tree, reader);
    define(error, key, readTree(branch[at + 2] as Tree, reader), branch[at + 1] as boolean);
  }
  return error;
}

function define(target: object, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(target, key, { value, enumerable, writable: true, configurable: true });
}
