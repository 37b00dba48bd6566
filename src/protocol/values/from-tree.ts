import { SerializationError } from '../../common/errors.js';
import { type PrivateField, sharedInspector } from '../../common/object-inspector.js';
import { DamagedData } from '../blob.js';
import { codecByName, codecExtensions, constructBare, nameIn, resolveClass, unknownClass } from './classes.js';
import type { Revive } from './handles.js';
import { type Branch, ERROR_CLASSES, Field, Tag, type Tree, VIEW_CLASSES } from './tree.js';

/** An instance among a function's captured values. Its class exists only after those values have been read. */
export interface Postponed {
  /** Stands where the instance belongs, and holds its fields. */
  placeholder: object;
  /** What else it is made from. */
  content: unknown[];
  /** Gives the instance, which may be the placeholder itself, or nothing if its class is still unknown. */
  create(): object | undefined;
  /** Gives an instance that is not the placeholder its fields. */
  fill(instance: object): void;
  name: string;
  /** Whether it is of a registered class. */
  isEncoded?: boolean;
}

/** Rebuilds the value that a tree stands for. It shares no memory with the tree. */
export function fromTree(tree: Tree, revive?: Revive, deferred?: Postponed[]): unknown {
  return raiseTree(tree, { objects: [], revive, deferred });
}

interface TreeReader {
  /** Grows in the order in which `toTree` first met them, which is how references count. */
  objects: unknown[];
  revive: Revive | undefined;
  deferred: Postponed[] | undefined;
  /** The buffer of each group of views that overlap. */
  buffers?: ArrayBuffer[];
}

function raiseTree(tree: Tree, raising: TreeReader): unknown {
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
      return raising.objects[part as number];
    case Tag.array: {
      const array = begin<unknown[]>([], raising);
      for (let at = 1; at < tree.length; at++) array.push(raiseTree(tree[at] as Tree, raising));
      return array;
    }
    case Tag.looseArray:
      return raiseFields(begin(new Array(part as number), raising), tree, 2, raising);
    case Tag.object:
      return raiseFields(begin({}, raising), tree, 1, raising);
    case Tag.nullPrototypeObject:
      return raiseFields(begin(Object.create(null), raising), tree, 1, raising);
    case Tag.date:
      return begin(new Date(part as number), raising);
    case Tag.regExp: {
      const pattern = new RegExp(raiseTree(part as Tree, raising) as string, tree[2] as string);
      pattern.lastIndex = tree[3] as number;
      return begin(pattern, raising);
    }
    case Tag.url:
      return begin(new URL(part as string), raising);
    case Tag.map: {
      const map = begin(new Map(), raising);
      for (let at = 1; at < tree.length; at += 2) {
        map.set(raiseTree(tree[at] as Tree, raising), raiseTree(tree[at + 1] as Tree, raising));
      }
      return map;
    }
    case Tag.set: {
      const set = begin(new Set(), raising);
      for (let at = 1; at < tree.length; at++) set.add(raiseTree(tree[at] as Tree, raising));
      return set;
    }
    case Tag.binary:
      return begin(
        tree.length > 3 ? raiseOverlapping(tree, raising) : raiseBinary(part as string, tree[2] as Uint8Array),
        raising,
      );
    case Tag.error:
      return raiseError(tree, raising);
    case Tag.handle:
      if (raising.revive === undefined) throw new DamagedData('A stored value holds an object ref');
      return begin(raising.revive(part as string), raising);
    case Tag.actor:
      return begin(codecExtensions.reviveActor?.(part as string), raising);
    case Tag.instance:
      return raiseInstance(tree, raising);
    case Tag.staticMember: {
      const known = resolveClass(part as string, tree[2] as Uint8Array | null);
      if (known === undefined) throw unknownClass(nameIn(part as string));
      return begin(Reflect.get(known.type, tree[3] as string), raising);
    }
    case Tag.encoded:
      return raiseEncoded(tree, raising);
    case Tag.withHidden: {
      const object = begin(part ? {} : Object.create(null), raising);
      raiseDescribed(object, tree, 2, raising);
      return object;
    }
    case Tag.boxed:
      return begin(Object(raiseTree(part as Tree, raising)), raising);
    case Tag.blob: {
      const parts = [new Uint8Array(tree[2] as Uint8Array)];
      const type = part as string;
      if (tree.length === 3) return begin(new Blob(parts, { type }), raising);
      const name = raiseTree(tree[3] as Tree, raising) as string;
      return begin(new File(parts, name, { type, lastModified: tree[4] as number }), raising);
    }
    default:
      throw new DamagedData(`A stored value has the unknown tag ${tree[0]}`);
  }
}

function begin<T>(object: T, raising: TreeReader): T {
  raising.objects.push(object);
  return object;
}

function raiseFields(target: object, branch: Branch, from: number, raising: TreeReader): object {
  for (let at = from; at < branch.length; at += 2) {
    const key = raiseTree(branch[at] as Tree, raising) as string;
    const value = raiseTree(branch[at + 1] as Tree, raising);
    // Assigning to `__proto__` would set the prototype instead.
    if (key === '__proto__') define(target, key, value, true);
    else (target as Record<string, unknown>)[key] = value;
  }
  return target;
}

function raiseBinary(name: string, bytes: Uint8Array): object {
  if (name === 'Buffer') return Buffer.from(bytes);
  const { buffer } = new Uint8Array(bytes);
  const View = VIEW_CLASSES[name];
  return View === undefined ? buffer : new View(buffer);
}

function raiseOverlapping(branch: Branch, raising: TreeReader): object {
  const [, name, bytes, group, offset, length] = branch as [number, string, Uint8Array, number, number, number];
  raising.buffers ??= [];
  raising.buffers[group] ??= new ArrayBuffer(length);
  const buffer = raising.buffers[group];
  new Uint8Array(buffer).set(bytes, offset);
  if (name === 'Buffer') return Buffer.from(buffer, offset, bytes.length);
  const View = VIEW_CLASSES[name];
  return View === undefined ? buffer : new View(buffer, offset, bytes.length / (View.BYTES_PER_ELEMENT ?? 1));
}

function raiseInstance(branch: Branch, raising: TreeReader): object {
  const [, id, definition, builtIn] = branch as [number, string, Uint8Array | null, Branch | null];
  const isError = builtIn?.[0] === Tag.error;
  if (raising.deferred !== undefined) return deferInstance(branch, raising, raising.deferred);
  const known = resolveClass(id, definition);
  if (known === undefined && isError) return raiseTree(builtIn, raising) as object;
  if (known === undefined) throw unknownClass(nameIn(id));
  const { prototype } = known.type;
  const instance =
    builtIn === null
      ? begin(known.hasPrivate ? constructBare(known, privateLeavesOf(branch)) : Object.create(prototype), raising)
      : Object.setPrototypeOf(raiseTree(builtIn, raising), prototype);
  setPrivate(instance, raiseDescribed(instance, branch, 4, raising), id);
  return instance;
}

function deferInstance(branch: Branch, raising: TreeReader, deferred: Postponed[]): object {
  const [, id, , builtIn] = branch as [number, string, null, Branch | null];
  const placeholder = builtIn === null ? begin({}, raising) : (raiseTree(builtIn, raising) as object);
  const content = raiseDescribed(placeholder, branch, 4, raising);
  deferred.push({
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
function raiseDescribed(target: object, branch: Branch, from: number, raising: TreeReader): PrivateField[] {
  const fields: PrivateField[] = [];
  for (let at = from; at < branch.length; at += 3) {
    const key = raiseTree(branch[at] as Tree, raising) as string;
    const value = raiseTree(branch[at + 2] as Tree, raising);
    if (branch[at + 1] === Field.private) fields.push([key, value]);
    else if (branch[at + 1] === Field.enumerable && !(key in target)) (target as Record<string, unknown>)[key] = value;
    else define(target, key, value, branch[at + 1] === Field.enumerable);
  }
  return fields;
}

function raiseEncoded([, name, data]: Branch, raising: TreeReader): object {
  const placeholder = {};
  const number = raising.objects.push(placeholder) - 1;
  const content = [raiseTree(data as Tree, raising)];
  const create = (): object | undefined => codecByName(name as string)?.decode(content[0]);
  raising.deferred?.push({ name: name as string, placeholder, content, create, fill: () => {}, isEncoded: true });
  const instance = raising.deferred === undefined ? create() : placeholder;
  if (instance === undefined) throw unknownClass(name as string);
  raising.objects[number] = instance;
  return instance;
}

function raiseError(branch: Branch, raising: TreeReader): Error {
  const error = begin(new Error(), raising);
  delete error.stack;
  Object.setPrototypeOf(error, (ERROR_CLASSES.get(branch[1] as string) ?? Error).prototype);
  for (let at = 2; at < branch.length; at += 3) {
    const key = raiseTree(branch[at] as Tree, raising) as string;
    define(error, key, raiseTree(branch[at + 2] as Tree, raising), branch[at + 1] as boolean);
  }
  return error;
}

function define(target: object, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(target, key, { value, enumerable, writable: true, configurable: true });
}
