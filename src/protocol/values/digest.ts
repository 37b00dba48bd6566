// Hashes a value by its content. A checkpoint recognizes an item by this digest.

import { hash } from 'node:crypto';
import { nameIn } from './classes.js';
import { hasEveryClass, toTree, type ValueTree } from './to-tree.js';
import { type Branch, Tag, type Tree } from './tree.js';

export const DIGEST_BYTES = 16;

// A longer text is replaced by its hash, so that an object shared many times is not spelled out each time.
const LONGEST_TEXT = 200;

/**
 * Writes 16 bytes that are equal for equal values and differ for different ones. This is part of the stored format.
 * The order of an object's keys, an error's stack, and whether equal parts are one object or two do not count.
 */
export function writeDigest(value: unknown, target: DataView, offset: number, isPlain = false): void {
  if (typeof value === 'number' && !Number.isNaN(value)) {
    // A number is its own digest. A hash starts with eight zero bytes too rarely to matter.
    target.setFloat64(offset, 0);
    target.setFloat64(offset + 8, value, true);
    return;
  }
  const text = isPlain ? plainText(value, 0) : textWithVersions(toTree(value, undefined, hasEveryClass));
  const digest = hash('sha256', text, 'binary');
  for (let at = 0; at < DIGEST_BYTES; at++) target.setUint8(offset + at, digest.charCodeAt(at));
}

/** The canonical text of plain data, made without its tree. */
function plainText(value: unknown, depth: number): string {
  if (typeof value === 'string') return `${value.length}"${value}`;
  if (typeof value === 'number') return Object.is(value, -0) ? `(${Tag.negativeZero},)` : String(value);
  if (typeof value === 'boolean' || value === null) return String(value);
  if (value === undefined) return `(${Tag.undefined},)`;
  if (value instanceof Date) return `(${Tag.date},${value.getTime()},)`;
  let text = `(${Array.isArray(value) ? Tag.array : Tag.object}`;
  if (Array.isArray(value)) for (let at = 0; at < value.length; at++) text += `,${plainText(value[at], depth + 1)}`;
  else
    for (const { key, label } of sortedFields(Object.keys(value), depth))
      text += label + plainText((value as Record<string, unknown>)[key], depth + 1);
  return shortened(`${text},)`);
}

/** For each depth, the keys of the last object that was there. The next one is likely to have the same. */
const lastShapes: { keys: string[]; fields: { key: string; label: string }[] }[] = [];

/** The keys in their canonical order, each with the text that goes before its value. */
function sortedFields(keys: string[], depth: number): { key: string; label: string }[] {
  const last = lastShapes[depth];
  if (last?.keys.length === keys.length && keys.every((key, at) => key === last.keys[at])) return last.fields;
  const fields = keys.toSorted().map((key) => ({ key, label: `,${key.length}"${key},` }));
  lastShapes[depth] = { keys, fields };
  return fields;
}

function shortened(text: string): string {
  return text.length > LONGEST_TEXT ? `#${hash('sha256', text, 'hex')}` : text;
}

/** An item's methods may be all that decides its result, so an edit to its class makes it another item. */
function textWithVersions(tree: ValueTree): string {
  let text = canonicalText(tree);
  for (const { type, version } of tree.classes) if (!(type.prototype instanceof Error)) text += version;
  return text;
}

/** The text that a digest is the hash of. With `keepsOrder`, the order of a plain object's keys counts. */
export function canonicalText({ tree, objects }: ValueTree, keepsOrder = false): string {
  /** What stands for an object that is being spelled out, or has been. */
  const texts = new Map<Branch, string>();
  /** Objects that lead back into a cycle. Their text depends on the way in, so later mentions go by number. */
  const cyclic = new Set<Branch>();
  let mentionsOfCycles = 0;

  function spell(part: Tree, depth: number): string {
    if (typeof part === 'string') return `${part.length}"${part}`;
    if (part instanceof Uint8Array) return `%${hash('sha256', part, 'hex')}`;
    if (!Array.isArray(part)) return String(part);
    // An error counts without its class, as it did before it could have one.
    if (part[0] === Tag.instance && (part[3] as Branch | null)?.[0] === Tag.error) return spell(part[3] as Tree, depth);
    const branch = part[0] === Tag.reference ? (objects[part[1] as number] as Branch) : part;
    const known = texts.get(branch);
    if (known !== undefined) {
      if (known[0] === '^' || cyclic.has(branch)) mentionsOfCycles++;
      return known;
    }
    const mentionsBefore = mentionsOfCycles;
    texts.set(branch, `^${depth}`);
    let text = '(';
    for (const child of partsOf(branch, keepsOrder)) text += `${spell(child, depth + 1)},`;
    text += ')';
    if (mentionsOfCycles > mentionsBefore) {
      texts.set(branch, `@${cyclic.size}`);
      cyclic.add(branch);
      return text;
    }
    text = shortened(text);
    texts.set(branch, text);
    return text;
  }

  return spell(tree, 0);
}

/** The parts of a branch that count. Unless it `keepsOrder`, its keyed ones come in the order of their keys. */
function partsOf(branch: Branch, keepsOrder: boolean): readonly Tree[] {
  switch (branch[0]) {
    case Tag.binary:
      return branch.length > 3 ? branch.slice(0, 3) : branch;
    case Tag.instance:
    case Tag.staticMember:
      return [branch[0], nameIn(branch[1] as string), ...branch.slice(3)];
    case Tag.object:
    case Tag.nullPrototypeObject:
      return keepsOrder ? branch : sortFields(branch, 1, 2);
    case Tag.looseArray:
      return keepsOrder ? branch : sortFields(branch, 2, 2);
    case Tag.error:
      return sortFields(branch, 2, 3, 'stack');
    default:
      return branch;
  }
}

function sortFields(branch: Branch, from: number, width: number, omitted?: string): Tree[] {
  const fields: { key: string; at: number }[] = [];
  for (let at = from; at < branch.length; at += width) {
    const key = branch[at];
    const text = typeof key === 'string' ? key : ((key as Branch)[1] as Buffer).toString('utf16le');
    if (text !== omitted) fields.push({ key: text, at });
  }
  fields.sort((a, b) => (a.key < b.key ? -1 : 1));
  const parts: Tree[] = branch.slice(0, from);
  for (const { at } of fields) for (let part = at; part < at + width; part++) parts.push(branch[part] as Tree);
  return parts;
}
