// Converts a value to a tree of only what MessagePack carries exactly.

import { isDeepStrictEqual, types } from 'node:util';
import { describeThrown, quote } from '../../common/errors.js';
import { type PrivateField, sharedInspector } from '../../common/object-inspector.js';
import { extraNanosecondsOf } from '../../common/timestamps.js';
import { readBlob } from './blobs.js';
import { type ClassCodec, classOf, codecExtensions, codecOf, constructBare, type KnownClass } from './classes.js';
import { actorAddressOf, type Handle, handleOf } from './handles.js';
import { type ByteSpan, markOverlaps } from './overlaps.js';
import {
  type Branch,
  ERROR_CLASSES,
  Field,
  MAX_DEPTH,
  MAX_VALUE_BYTES,
  survivesUtf8,
  Tag,
  type Tree,
  VIEW_CLASSES,
} from './tree.js';
import { kindOf, type PathStep, UnserializableError } from './unserializable.js';

export interface ValueTree {
  tree: Tree;
  /** The branch of each object, by the number that references to it use. */
  objects: readonly Branch[];
  /** The object refs in the value, which the tree only names. */
  handles: readonly Handle[];
  /** The classes of the instances in the value. */
  classes: ReadonlySet<KnownClass>;
}

/** Whether whoever reads a value is sure to know a class, so that its definition need not go along. */
export type HasClass = (known: KnownClass) => boolean;

export const hasEveryClass: HasClass = () => true;

/** Gives the data to carry in place of an object, function or symbol, or nothing to treat it as any other. */
export interface StandIn {
  (value: unknown, path: readonly PathStep[]): object | undefined;
  /** Whether the classes go along with their static fields, which therefore cannot be named in place of a copy. */
  copiesClasses?: boolean;
}

/** The tree gives the value back exactly. Where it could not, this throws an {@link UnserializableError}. */
export function toTree(value: unknown, standIn?: StandIn, hasClass?: HasClass): ValueTree {
  return new TreeBuilder(false, standIn, hasClass).run(value);
}

/** Converts what was thrown. Each part that cannot be carried is replaced by a description of it. */
export function thrownToTree(thrown: unknown): ValueTree {
  try {
    return new TreeBuilder(true, undefined, hasEveryClass).run(thrown);
  } catch {
    return toTree(new Error(describeThrown(thrown).slice(0, 10_000)));
  }
}

export function tooLarge(): UnserializableError {
  return new UnserializableError([], `is larger than the limit of ${MAX_VALUE_BYTES / 2 ** 20} MiB for one value`);
}

type Fields = Record<string, unknown>;

// Listing a long array's keys makes a string of every index. Comparing it with a bare copy sees its other keys without.
const LONG = 64;

const NO_CLASSES: ReadonlySet<KnownClass> = new Set();
const BOXES = new Set<unknown>(['Number', 'String', 'Boolean', 'BigInt']);

class TreeBuilder {
  readonly #lenient: boolean;
  readonly #standIn: StandIn | undefined;
  readonly #numbers = new Map<object, number>();
  readonly #objects: Branch[] = [];
  readonly #handles: Handle[] = [];
  readonly #path: PathStep[] = [];
  readonly #hasClass: HasClass | undefined;
  #classes: Set<KnownClass> | undefined;
  #spans: ByteSpan[] | undefined;
  /** The instances whose `encode` has given what is being converted now. */
  #encoding: Set<object> | undefined;
  #bytes = 0;

  constructor(lenient: boolean, standIn?: StandIn, hasClass?: HasClass) {
    this.#hasClass = hasClass;
    this.#standIn = standIn;
    this.#lenient = lenient;
  }

  run(value: unknown): ValueTree {
    try {
      const tree = this.#value(value);
      if (this.#spans !== undefined && this.#spans.length > 1) markOverlaps(this.#spans);
      return { tree, objects: this.#objects, handles: this.#handles, classes: this.#classes ?? NO_CLASSES };
    } catch (error) {
      if (error instanceof UnserializableError) throw error;
      throw new UnserializableError(this.#path, `could not be read (${describeThrown(error)})`);
    }
  }

  #value(value: unknown): Tree {
    switch (typeof value) {
      case 'number':
        return Object.is(value, -0) ? [Tag.negativeZero] : value;
      case 'string':
        this.#count(value.length);
        return survivesUtf8(value) ? value : [Tag.utf16, Buffer.from(value, 'utf16le')];
      case 'boolean':
        return value;
      case 'undefined':
        return [Tag.undefined];
      case 'bigint':
        return [Tag.bigint, value.toString()];
      case 'object':
        return value === null ? null : this.#object(this.#standIn?.(value, this.#path) ?? value);
      default: {
        const standIn = this.#standIn?.(value, this.#path);
        return standIn === undefined ? this.#refuse(value) : this.#object(standIn);
      }
    }
  }

  #at(step: PathStep, value: unknown): Tree {
    this.#path.push(step);
    const tree = this.#value(value);
    this.#path.pop();
    return tree;
  }

  #object(value: object): Tree {
    const known = this.#numbers.get(value);
    if (known !== undefined && this.#encoding?.has(value))
      throw new UnserializableError(this.#path, 'is inside what its own `encode` gave');
    if (known !== undefined) return [Tag.reference, known];
    if (this.#path.length >= MAX_DEPTH) {
      throw new UnserializableError(this.#path, `is nested deeper than the limit of ${MAX_DEPTH} levels`);
    }
    const prototype = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return this.#plain(value, Tag.object);
    if (prototype === null) return this.#plain(value, Tag.nullPrototypeObject);
    const codec = codecOf(prototype);
    if (codec !== undefined) return this.#encoded(value, codec);
    if (types.isNativeError(value) || value instanceof Error) {
      const known = ERROR_CLASSES.get(prototype.name)?.prototype === prototype ? undefined : classOf(prototype);
      const error = this.#error(value);
      return typeof known === 'object' && !known.hasPrivate ? [Tag.instance, ...this.#naming(known), error] : error;
    }
    // Classes are told by name, since a test runner's sandbox has built-ins of its own.
    const name: unknown = Object.hasOwn(prototype, 'constructor') ? prototype.constructor?.name : undefined;
    if (name === 'Array' && Array.isArray(value)) return this.#array(value);
    if (name === 'Object' && Object.getPrototypeOf(prototype) === null) return this.#plain(value, Tag.object);
    return this.#builtIn(value, name) ?? this.#handle(value) ?? this.#instance(value, prototype);
  }

  #instance(value: object, prototype: object): Tree {
    const known = this.#lenient ? undefined : classOf(prototype);
    if (known === undefined) return this.#refuse(value);
    if (typeof known === 'string') throw new UnserializableError(this.#path, `is ${kindOf(value)}, ${known}`);
    const member = this.#standIn?.copiesClasses ? undefined : staticKeyOf(known.type, value);
    if (member !== undefined) return this.#begin(value, [Tag.staticMember, ...this.#naming(known), member]);
    const branch: Branch = [Tag.instance, ...this.#naming(known)];
    const content = this.#builtInContent(value);
    branch.push(content ?? null);
    if (content === undefined) this.#begin(value, branch);
    if (!Array.isArray(value)) this.#describedFields(branch, value);
    const fields = known.hasPrivate ? sharedInspector().privateFieldsOf(value) : [];
    if (known.hasPrivate) this.#checkConstructible(known, fields);
    for (const [name, field] of fields) branch.push(name, Field.private, this.#at({ text: `.${name}` }, field));
    return branch;
  }

  /** What an instance holds by extending one of the language's own classes. */
  #builtInContent(value: object): Tree | undefined {
    if (Array.isArray(value))
      return this.#fields(this.#begin(value, [Tag.looseArray, value.length]), value, Object.keys(value));
    if (types.isMap(value)) return this.#map(this.#begin(value, [Tag.map]), value);
    if (types.isSet(value)) return this.#set(this.#begin(value, [Tag.set]), value);
    return types.isDate(value) ? this.#begin(value, [Tag.date, Date.prototype.getTime.call(value)]) : undefined;
  }

  #checkConstructible(known: KnownClass, fields: readonly PrivateField[]): void {
    if (constructible.has(known)) return;
    try {
      if (!sharedInspector().setPrivateFields(constructBare(known, fields), fields))
        throw new Error('they could not be set');
      constructible.add(known);
    } catch (error) {
      throw new UnserializableError(
        this.#path,
        `is an instance of ${known.type.name}, whose private fields cannot be restored (${describeThrown(error)})`,
      );
    }
  }

  #naming(known: KnownClass): [id: string, definition: Buffer | null] {
    this.#classes ??= new Set();
    const isFirst = !this.#classes.has(known);
    this.#classes.add(known);
    if (!isFirst || (known.arrivedBy === undefined && this.#hasClass?.(known))) return [known.id, null];
    return [known.id, known.arrivedBy ?? codecExtensions.definitionOf?.(known) ?? null];
  }

  #encoded(value: object, { name, encode }: ClassCodec): Tree {
    const branch = this.#begin(value, [Tag.encoded, name]);
    this.#encoding = (this.#encoding ?? new Set()).add(value);
    branch.push(this.#at({ text: '<encoded>' }, encode(value)));
    this.#encoding.delete(value);
    return branch;
  }

  #describedFields(branch: Branch, value: object): Branch {
    for (const key of Reflect.ownKeys(value)) {
      if (typeof key === 'symbol') throw new UnserializableError(this.#path, `has the symbol key ${String(key)}`);
      const descriptor = Object.getOwnPropertyDescriptor(value, key) as PropertyDescriptor;
      this.#path.push(key);
      if (branch[0] === Tag.instance && !('value' in descriptor))
        throw new UnserializableError(this.#path, 'is a getter or a setter');
      branch.push(
        this.#value(key),
        descriptor.enumerable ? Field.enumerable : Field.hidden,
        this.#value((value as Fields)[key]),
      );
      this.#path.pop();
    }
    return branch;
  }

  #handle(value: object): Tree | undefined {
    const address = actorAddressOf(value);
    if (address !== undefined) return this.#begin(value, [Tag.actor, address]);
    // A ref in a thrown value is refused, because nothing would keep its object alive.
    const handle = this.#lenient ? undefined : handleOf(value);
    if (handle === undefined) return undefined;
    this.#handles.push(handle);
    return this.#begin(value, [Tag.handle, handle.name()]);
  }

  #builtIn(value: object, name: unknown): Tree | undefined {
    if (ArrayBuffer.isView(value) && (name === 'Buffer' || Object.hasOwn(VIEW_CLASSES, String(name)))) {
      return this.#binary(value, String(name), new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
    }
    if (name === 'ArrayBuffer' && types.isArrayBuffer(value)) return this.#binary(value, name, new Uint8Array(value));
    if (name === 'Date' && types.isDate(value)) {
      const extra = Object.keys(value).length === 1 ? extraNanosecondsOf(value) : 0;
      const time = value.getTime();
      return extra === 0 ? this.#bare(value, [Tag.date, time]) : this.#begin(value, [Tag.date, time, extra]);
    }
    if (name === 'URL' && value instanceof URL) return this.#bare(value, [Tag.url, value.href]);
    if (name === 'RegExp' && types.isRegExp(value)) {
      return this.#bare(value, [Tag.regExp, this.#value(value.source), value.flags, Number(value.lastIndex)]);
    }
    if (name === 'Map' && types.isMap(value)) return this.#map(this.#bare(value, [Tag.map]), value);
    if (name === 'Set' && types.isSet(value)) return this.#set(this.#bare(value, [Tag.set]), value);
    if (BOXES.has(name) && types.isBoxedPrimitive(value)) {
      const primitive = value.valueOf();
      if (Object.keys(value).length > (typeof primitive === 'string' ? primitive.length : 0)) this.#refuseAdded(value);
      return this.#begin(value, [Tag.boxed, this.#value(primitive)]);
    }
    return (name === 'Blob' || name === 'File') && value instanceof Blob ? this.#blob(value) : undefined;
  }

  #blob(blob: Blob): Tree {
    this.#count(blob.size);
    const file = blob instanceof File ? [this.#value(blob.name), blob.lastModified] : [];
    return this.#bare(blob, [Tag.blob, blob.type, readBlob(blob), ...file]);
  }

  #set(branch: Branch, value: Set<unknown>): Tree {
    for (const member of Set.prototype.values.call(value))
      branch.push(this.#at({ text: `<member ${branch.length - 1}>` }, member));
    return branch;
  }

  #plain(value: object, tag: number): Tree {
    const keys = Object.keys(value);
    if (!this.#lenient && countOwnKeys(value) !== keys.length)
      return this.#describedFields(this.#begin(value, [Tag.withHidden, tag === Tag.object]), value);
    return this.#fields(this.#begin(value, [tag]), value, keys);
  }

  #fields(branch: Branch, value: object, keys: readonly string[]): Branch {
    for (const key of keys) {
      // The step goes first, so that a getter which throws is named.
      this.#path.push(key);
      branch.push(this.#value(key), this.#value((value as Fields)[key]));
      this.#path.pop();
    }
    return branch;
  }

  #array(value: unknown[]): Tree {
    if (!isDense(value)) {
      const keys = Object.keys(value);
      const [symbol] = this.#lenient ? [] : Object.getOwnPropertySymbols(value);
      if (symbol !== undefined) throw new UnserializableError(this.#path, `has the symbol key ${String(symbol)}`);
      return this.#fields(this.#begin(value, [Tag.looseArray, value.length]), value, keys);
    }
    this.#count(value.length);
    const branch = this.#begin(value, [Tag.array]);
    for (let index = 0; index < value.length; index++) branch.push(this.#at(index, value[index]));
    return branch;
  }

  #map(branch: Branch, value: Map<unknown, unknown>): Tree {
    for (const [key, member] of Map.prototype.entries.call(value)) {
      const nth = (branch.length - 1) / 2;
      const text = typeof key === 'string' ? `.get(${quote(key.slice(0, 80))})` : `<value ${nth}>`;
      branch.push(this.#at({ text: `<key ${nth}>` }, key), this.#at({ text }, member));
    }
    return branch;
  }

  #binary(value: object, name: string, bytes: Uint8Array): Tree {
    this.#count(bytes.length);
    const branch: Branch = [Tag.binary, name, bytes];
    this.#spans ??= [];
    this.#spans.push({ bytes, branch });
    if (!types.isTypedArray(value)) return this.#bare(value, branch);
    if (!this.#lenient && !isDeepStrictEqual(value, value.subarray())) this.#refuseAdded(value);
    return this.#begin(value, branch);
  }

  #error(error: Error): Tree {
    let base = Object.getPrototypeOf(error);
    while (base !== null && !ERROR_CLASSES.has(base.constructor?.name)) base = Object.getPrototypeOf(base);
    const baseName: string = base?.constructor.name ?? 'Error';
    const branch = this.#begin(error, [Tag.error, baseName]);
    const keys = new Set(Object.getOwnPropertyNames(error));
    // A subclass or a DOMException keeps these on a prototype, which does not travel.
    if (error.name !== baseName) keys.add('name');
    if (error.message !== '') keys.add('message');
    if ('code' in error) keys.add('code');
    for (const key of keys) {
      const enumerable = Object.prototype.propertyIsEnumerable.call(error, key);
      branch.push(this.#value(key), enumerable, this.#at(key, (error as unknown as Fields)[key]));
    }
    return branch;
  }

  /** Begins a built-in whose whole content is in `branch`, so that a property added to it would be lost. */
  #bare(value: object, branch: Branch): Branch {
    if (!this.#lenient && Object.keys(value).length > 0) this.#refuseAdded(value);
    return this.#begin(value, branch);
  }

  #begin(value: object, branch: Branch): Branch {
    this.#numbers.set(value, this.#objects.length);
    this.#objects.push(branch);
    return branch;
  }

  #count(bytes: number): void {
    this.#bytes += bytes;
    if (this.#bytes > MAX_VALUE_BYTES) throw tooLarge();
  }

  #refuse(value: unknown): Tree {
    if (!this.#lenient) throw new UnserializableError(this.#path, `is ${kindOf(value)}`);
    // Near the top, an instance's fields are likely what the thrower meant to say. Deeper lie sockets and clients.
    if (typeof value === 'object' && value !== null && this.#path.length < 2) return this.#plain(value, Tag.object);
    return this.#value(typeof value === 'symbol' ? value.toString() : `[${kindOf(value)}]`);
  }

  #refuseAdded(value: object): never {
    throw new UnserializableError(this.#path, `is ${kindOf(value)} with properties added to it`);
  }
}

const constructible = new WeakSet<KnownClass>();

function staticKeyOf(type: object, instance: object): string | undefined {
  return Object.keys(type).find((key) => Object.getOwnPropertyDescriptor(type, key)?.value === instance);
}

/** Whether an array has every index and no other key. */
export function isDense(array: unknown[]): boolean {
  for (let index = 0; index < array.length; index++) if (!(index in array)) return false;
  if (array.length > LONG) return isDeepStrictEqual(array, array.slice());
  return Reflect.ownKeys(array).length === array.length + 1;
}

/** For an object that is no array, this is several times as fast as `Reflect.ownKeys`. */
function countOwnKeys(object: object): number {
  return Object.getOwnPropertyNames(object).length + Object.getOwnPropertySymbols(object).length;
}
