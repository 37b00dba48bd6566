import { DamagedData } from '../version.js';
import { type Branch, ERROR_CLASSES, Tag, type Tree, VIEW_CLASSES } from './tree.js';

/** Rebuilds the value that a tree was lowered from. It shares no memory with the tree. */
export function raise(tree: Tree): unknown {
  return raiseTree(tree, []);
}

/** `objects` grows in the order in which lowering first met them, which is how references count. */
function raiseTree(tree: Tree, objects: unknown[]): unknown {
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
      return objects[part as number];
    case Tag.array: {
      const array = begin<unknown[]>([], objects);
      for (let at = 1; at < tree.length; at++) array.push(raiseTree(tree[at] as Tree, objects));
      return array;
    }
    case Tag.looseArray:
      return raiseFields(begin(new Array(part as number), objects), tree, 2, objects);
    case Tag.object:
      return raiseFields(begin({}, objects), tree, 1, objects);
    case Tag.nullPrototypeObject:
      return raiseFields(begin(Object.create(null), objects), tree, 1, objects);
    case Tag.date:
      return begin(new Date(part as number), objects);
    case Tag.regExp: {
      const pattern = new RegExp(raiseTree(part as Tree, objects) as string, tree[2] as string);
      pattern.lastIndex = tree[3] as number;
      return begin(pattern, objects);
    }
    case Tag.url:
      return begin(new URL(part as string), objects);
    case Tag.map: {
      const map = begin(new Map(), objects);
      for (let at = 1; at < tree.length; at += 2) {
        map.set(raiseTree(tree[at] as Tree, objects), raiseTree(tree[at + 1] as Tree, objects));
      }
      return map;
    }
    case Tag.set: {
      const set = begin(new Set(), objects);
      for (let at = 1; at < tree.length; at++) set.add(raiseTree(tree[at] as Tree, objects));
      return set;
    }
    case Tag.binary:
      return begin(raiseBinary(part as string, tree[2] as Uint8Array), objects);
    case Tag.error:
      return raiseError(tree, objects);
    default:
      throw new DamagedData(`A stored value has the unknown tag ${tree[0]}`);
  }
}

function begin<T>(object: T, objects: unknown[]): T {
  objects.push(object);
  return object;
}

function raiseFields(target: object, branch: Branch, from: number, objects: unknown[]): object {
  for (let at = from; at < branch.length; at += 2) {
    const key = raiseTree(branch[at] as Tree, objects) as string;
    const value = raiseTree(branch[at + 1] as Tree, objects);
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

function raiseError(branch: Branch, objects: unknown[]): Error {
  const error = begin(new Error(), objects);
  delete error.stack;
  Object.setPrototypeOf(error, (ERROR_CLASSES.get(branch[1] as string) ?? Error).prototype);
  for (let at = 2; at < branch.length; at += 3) {
    const key = raiseTree(branch[at] as Tree, objects) as string;
    define(error, key, raiseTree(branch[at + 2] as Tree, objects), branch[at + 1] as boolean);
  }
  return error;
}

function define(target: object, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(target, key, { value, enumerable, writable: true, configurable: true });
}
