// The state of a step that does not save itself: what its epochs have done to its fields.

import { inspect, types } from 'node:util';
import { crc32 } from 'node:zlib';
import { quote, SerializationError } from '../../common/errors.js';
import { sharedInspector } from '../../common/object-inspector.js';
import type { Warning } from '../../common/warnings.js';
import { mayHavePrivate, SHAPE_LIMIT, shapeOf } from '../../protocol/shape.js';
import { entryOfTree } from '../../protocol/values/entry-writer.js';
import { handleOf } from '../../protocol/values/handles.js';
import { hasEveryClass, toTree, type ValueTree } from '../../protocol/values/to-tree.js';
import { UnserializableError } from '../../protocol/values/unserializable.js';
import { Placeholders } from '../../worker/placeholders.js';
import { refillEntries } from '../../worker/refill.js';
import { type ConstantLinks, type Constants, copyWarning, lostInCopy } from '../../worker/state-copy.js';

type Fields = Map<string, unknown>;

/** What is stored. Format 1 stored only a plain object of the fields that had changed. */
export type SavedFields = [
  /** The fields that have changed, with those that share objects with them. A field may lead back to this object. */
  changed: Record<string, unknown>,
  /** The names of all the fields, in order. */
  names: string[],
  /** The names that the step has deleted. */
  deleted: string[],
  /** A checksum of each other field that the constructor has set to data. */
  sums: Record<string, number>,
  links?: ConstantLinks,
];

const REMEDY = 'Give the class saveState() and loadState(state).';
const ALL = { depth: 8, maxArrayLength: null, maxStringLength: null, customInspect: false };

/** The name under which the entries of a step that extends `Map` or `Set` are a field. */
const ENTRIES = '<entries>';

export interface StateHost {
  constants: Constants;
  warn(warning: Warning): void;
}

export class FieldState {
  readonly #object: object;
  readonly #host: StateHost;
  readonly #constructed: Fields;
  /** The fields that `open` has set to something other than data, such as a connection. */
  readonly #resources = new Set<string>();
  readonly #setByOpen = new Set<string>();
  readonly #changed = new Set<string>();
  readonly #deleted = new Set<string>();
  /** A fingerprint of each unchanged field, taken just after the step was opened. */
  #opened = new Map<string, string | Buffer>();

  /** Construct this before the step's `open` is called. */
  constructor(object: object, host: StateHost) {
    this.#host = host;
    this.#object = object;
    this.#constructed = fieldsOf(object);
  }

  /**
   * Call this after `open`, which may have given fields their first values. It returns the fields to which the
   * constructor gave another value than last time.
   */
  restore(state: SavedFields | Record<string, unknown> = {}): string[] {
    const [saved, names, deleted, sums, links] = Array.isArray(state)
      ? (state as SavedFields)
      : [state, [], [], {} as SavedFields[3]];
    const object = this.#object;
    for (const [name, value] of fieldsOf(object)) {
      if (Object.hasOwn(saved, name) || name === ENTRIES || Object.is(value, this.#constructed.get(name))) continue;
      this.#setByOpen.add(name);
      if (this.#isResource(value)) this.#resources.add(name);
    }
    this.#host.constants.relink(saved, links);
    new Placeholders([saved], new Set([saved])).replace(new Map([[saved, object]]));
    for (const name of Object.keys(saved)) this.#changed.add(name);
    for (const name of deleted) this.#deleted.add(name);
    setFields(object, new Map(Object.entries(saved)), deleted, names);
    this.#opened = this.#fingerprints();
    return Object.entries(this.#sums()).flatMap(([name, sum]) =>
      Object.hasOwn(sums, name) && sums[name] !== sum ? name : [],
    );
  }

  /** Notes which fields have changed. Call this once before `close`, and once after it. */
  noteChanges(isClosed: boolean): void {
    const fields = fieldsOf(this.#object);
    const fingerprints = this.#fingerprints();
    for (const name of [...this.#opened.keys(), ...this.#changed]) {
      if (!fields.has(name) && !(isClosed && this.#setByOpen.has(name))) this.#deleted.add(name);
    }
    for (const [name, now] of fingerprints) {
      const before = this.#opened.get(name);
      const value = fields.get(name);
      const isReleased =
        isClosed && this.#setByOpen.has(name) && (value === undefined || value === null || typeof value === 'boolean');
      const isSame = Buffer.isBuffer(before) && Buffer.isBuffer(now) ? before.equals(now) : before === now;
      if (!isReleased && (!isSame || this.#deleted.has(name))) this.#changed.add(name);
    }
  }

  /** Encodes the state that is to be stored. */
  save(): Buffer {
    const fields = fieldsOf(this.#object);
    const changed = Object.fromEntries([...fields].filter(([name]) => this.#changed.has(name)));
    const { links, visit } = this.#host.constants.findLinks();
    const state: SavedFields = [
      changed,
      [...fields.keys()],
      [...this.#deleted].filter((name) => !fields.has(name)),
      this.#sums(),
      links,
    ];
    const [symbol] = Object.keys(changed).filter(
      (name) => keyIn(this.#object, name) !== name && !this.#constructed.has(name),
    );
    if (symbol !== undefined)
      throw unsavable(`this[${symbol}] has a symbol key, which its constructor has not set. ${REMEDY}`);
    try {
      return entryOfTree(
        toTree(
          state,
          (value, path) => {
            visit(value);
            const lost = lostInCopy(value);
            if (lost !== undefined) this.#host.warn(copyWarning(this.#object, lost));
            if (value !== this.#object) return refuseRefs(value);
            if (path.some((step) => typeof step === 'object' && /^(\.#|<encoded)/.test(step.text)))
              throw new UnserializableError(path, 'is the step itself');
            return changed;
          },
          hasEveryClass,
        ),
      );
    } catch (error) {
      if (!(error instanceof UnserializableError)) throw error;
      const path = error.path.replace(/^\[0\](?:\.([\w$]+))?/, (_, name) =>
        name === undefined ? '' : `[${quote(name)}]`,
      );
      throw unsavable(
        `this${path} ${error.reason}. ${REMEDY} If it may start afresh in each epoch, as a connection may, set it in open().`,
      );
    }
  }

  #sums(): SavedFields[3] {
    const constant = [...this.#opened].filter(
      ([name, fingerprint]) => Buffer.isBuffer(fingerprint) && !this.#changed.has(name) && !this.#setByOpen.has(name),
    );
    return Object.fromEntries(constant.map(([name, fingerprint]) => [name, crc32(fingerprint)]));
  }

  /** Fields that share an object get one fingerprint, so making or breaking a link changes them all. */
  #fingerprints(): Map<string, string | Buffer> {
    const fields = [...fieldsOf(this.#object)].filter(([name]) => !this.#resources.has(name));
    const fingerprints = new Map<string, string | Buffer>();
    if (fields.every(([name]) => this.#changed.has(name))) return fingerprints;
    for (const group of this.#groupsOf(fields)) {
      const isChanged = group.some(([name]) => this.#changed.has(name));
      const fingerprint = isChanged ? '' : this.#fingerprintOf(group);
      for (const [name] of group) {
        if (isChanged) this.#changed.add(name);
        else fingerprints.set(name, fingerprint);
      }
    }
    return fingerprints;
  }

  #groupsOf(fields: readonly [string, unknown][]): [string, unknown][][] {
    const owners = new Map<unknown, number>();
    const leaders = fields.map((_, at) => at);
    const leaderOf = (at: number): number => (leaders[at] === at ? at : leaderOf(leaders[at] as number));
    const hasSeveral = fields.filter(([, value]) => typeof value === 'object' && value !== null).length > 1;
    for (const [at, [, root]] of hasSeveral ? fields.entries() : []) {
      this.#tryToTree(root, (value) => {
        if (typeof value !== 'object' || value === this.#object) return {};
        const owner = owners.get(value) ?? at;
        owners.set(value, owner);
        leaders[leaderOf(at)] = leaderOf(owner);
        return owner === at ? undefined : {};
      });
    }
    const groups = new Map<number, [string, unknown][]>();
    for (const [at, field] of fields.entries()) groups.set(leaderOf(at), [...(groups.get(leaderOf(at)) ?? []), field]);
    return [...groups.values()];
  }

  /**
   * A field that is not data is printed instead of encoded, so that a change to it is still noticed. The shape adds its
   * private fields.
   */
  #fingerprintOf(group: readonly [string, unknown][]): string | Buffer {
    const sorted = group.toSorted(([a], [b]) => (a < b ? -1 : 1));
    const tree = this.#tryToTree(sorted);
    if (tree !== undefined) return entryOfTree(tree);
    const values = sorted.map(([, value]) => value);
    return inspect(values, ALL) + Array.from(shapeOf(values, SHAPE_LIMIT).leaves.values(), ({ text }) => text).join();
  }

  /**
   * An instance of the user's own class counts as a resource too, because it may stand for a connection even if it can
   * be copied.
   */
  #isResource(value: unknown): boolean {
    const classes = this.#tryToTree(value)?.classes;
    return classes === undefined || [...classes].some(({ type }) => !(type.prototype instanceof Error));
  }

  #tryToTree(
    value: unknown,
    standIn = (inner: unknown): object | undefined => (inner === this.#object ? {} : refuseRefs(inner)),
  ): ValueTree | undefined {
    try {
      return toTree(value, standIn, hasEveryClass);
    } catch (error) {
      if (error instanceof UnserializableError) return undefined;
      throw error;
    }
  }
}

export function fieldsOf(object: object): Fields {
  const own = Reflect.ownKeys(object).flatMap((key) => {
    const descriptor = Object.getOwnPropertyDescriptor(object, key) as PropertyDescriptor;
    return 'value' in descriptor ? [[String(key), descriptor.value] as const] : [];
  });
  const fields: Fields = new Map([
    ...own,
    ...((mayHavePrivate(object) && sharedInspector().privateFieldsOf(object)) || []),
  ]);
  if (types.isMap(object)) fields.set(ENTRIES, new Map(Map.prototype.entries.call(object)));
  if (types.isSet(object)) fields.set(ENTRIES, new Set(Set.prototype.values.call(object)));
  return fields;
}

/** `order` has the names in the order that the fields should have, if that is known. */
export function setFields(object: object, fields: Fields, deleted: readonly string[], order: readonly string[]): void {
  for (const name of deleted) Reflect.deleteProperty(object, keyIn(object, name));
  const isPrivate = (name: string): boolean =>
    name.startsWith('#') && mayHavePrivate(object) && !Object.hasOwn(object, name);
  const hidden = [...fields].filter(([name]) => isPrivate(name));
  if (hidden.length > 0 && !sharedInspector().setPrivateFields(object, hidden))
    throw unsavable(`its private fields could not be set. ${REMEDY}`);
  for (const [name, value] of fields) {
    if (name === ENTRIES) refillEntries(object, value);
    else if (!isPrivate(name)) {
      const key = keyIn(object, name);
      Reflect.defineProperty(
        object,
        key,
        Object.hasOwn(object, key) ? { value } : { value, enumerable: true, writable: true, configurable: true },
      );
    }
  }
  const wanted = order.filter((name) => Object.hasOwn(object, name));
  const present = Object.getOwnPropertyNames(object).filter((name) => wanted.includes(name));
  for (const name of wanted.every((one, at) => one === present[at]) ? [] : wanted) {
    const descriptor = Object.getOwnPropertyDescriptor(object, name) as PropertyDescriptor;
    if (Reflect.deleteProperty(object, name)) Object.defineProperty(object, name, descriptor);
  }
}

function keyIn(object: object, name: string): string | symbol {
  return Object.getOwnPropertySymbols(object).find((symbol) => String(symbol) === name) ?? name;
}

function refuseRefs(value: unknown): undefined {
  if (handleOf(value) !== undefined)
    throw new UnserializableError([], 'holds an object ref, which a stream cannot carry');
}

function unsavable(why: string): SerializationError {
  return new SerializationError(`A step's state cannot be saved: ${why}`);
}
