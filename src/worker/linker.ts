// Joins a bundle's functions and its captured data, each of which holds the other. Generated code calls the methods of
// `Linker`, and a named actor stores such code, so each must keep its name and its parameters in every release.

import { isDeepStrictEqual } from 'node:util';
import { runInThisContext } from 'node:vm';
import { quote, ShippingError } from '../common/errors.js';
import { sharedInspector } from '../common/object-inspector.js';
import type { Warning } from '../common/warnings.js';
import { CONSTANT_LIMIT, digestOf, mayHavePrivate, SHAPE_LIMIT, type ShapeLeaf, shapeOf } from '../protocol/shape.js';
import { addClass, type ClassLabel, type Constructor, classById, unknownClass } from '../protocol/values/classes.js';
import { readEntry } from '../protocol/values/entries.js';
import type { Postponed } from '../protocol/values/from-tree.js';
import type { Revive } from '../protocol/values/handles.js';
import type {
  Captured,
  Circumstances,
  ConstantExpectation,
  CopiedProperty,
  Expectation,
} from '../protocol/worker-global.js';
import { Placeholders } from './placeholders.js';
import { refill } from './refill.js';

const deferredIn = new WeakMap<Captured, Postponed[]>();

/** The definition that is running, which its classes remember so that they can travel on. */
let arriving: Buffer | undefined;

export interface Watched {
  value: unknown;
  name: string;
  place: string;
}

/** For each function's captured values, the objects that it is not meant to change. */
export const watchedIn = new WeakMap<Captured, Watched[]>();

/** What loading has found, to be told once a job can speak to the driver. */
export const loadWarnings: Warning[] = [];
const compared = new Set<string>();

export function readCaptured(entry: Buffer | null, revive?: Revive): Captured {
  const deferred: Postponed[] = [];
  const captured = entry?.length ? (readEntry(entry, 0, revive, deferred) as Captured) : ([[], [], []] as Captured);
  deferredIn.set(captured, deferred);
  return captured;
}

/** Makes a class that has come inside a value. */
export function defineClass(definition: Buffer): void {
  const [code, entry] = readEntry(definition, 0) as [string, Buffer | null];
  arriving = definition;
  try {
    runInThisContext(`'use strict';${code}`)(readCaptured(entry));
  } finally {
    arriving = undefined;
  }
}

export class Linker {
  readonly #captured: Captured;
  readonly #parts: unknown[];
  readonly #isDefinition: boolean;
  readonly #onSetUp: (remade: number[]) => void;
  readonly #placeholders: Placeholders;
  readonly #standIns: Set<{ part: number }>;
  /** The instances that are not their own placeholders, and so have a copy of those fields. */
  readonly #filled = new Map<Postponed, object>();
  /** The bundle's own classes, which a definition leaves as they are. */
  readonly #takenOver = new Set<unknown>();
  #deferred: Postponed[];
  #properties: CopiedProperty[];

  constructor(captured: Captured, parts: unknown[], isDefinition: boolean, onSetUp: (remade: number[]) => void) {
    const [values, properties, standIns, circumstances] = captured;
    this.#captured = captured;
    this.#parts = parts;
    this.#isDefinition = isDefinition;
    this.#onSetUp = onSetUp;
    this.#standIns = new Set(standIns);
    this.#properties = properties;
    this.#deferred = deferredIn.get(captured) ?? [];
    const roots = [values, properties, circumstances?.states ?? [], ...this.#deferred.map(({ content }) => content)];
    this.#placeholders = new Placeholders(
      roots,
      new Set([...standIns, ...this.#deferred.map(({ placeholder }) => placeholder)]),
    );
  }

  addClass(label: ClassLabel, make: () => Constructor): Constructor {
    const known = classById(label.id);
    if (this.#isDefinition && known !== undefined && known.arrivedBy === undefined) {
      this.#takenOver.add(known.type);
      return known.type;
    }
    const type = make();
    // A module may give a worker something else than it gave the script, as under other import conditions.
    if (typeof type === 'function') addClass({ ...label, type, arrivedBy: this.#isDefinition ? arriving : undefined });
    return type;
  }

  /**
   * Puts the parts that exist by now in place of their stand-ins, makes the instances of those classes, and sets
   * properties.
   */
  link(): void {
    const ready = [...this.#standIns].filter(({ part }) => part in this.#parts);
    for (const standIn of ready) this.#standIns.delete(standIn);
    this.#placeholders.replace(new Map(ready.map((standIn) => [standIn, this.#parts[standIn.part]])));
    const waiting = [] as Postponed[];
    const made = new Map<unknown, unknown>();
    for (const one of this.#deferred) {
      // What a registered class is decoded from must be whole.
      if (one.isEncoded && made.size > 0 && Object(one.content[0]) === one.content[0]) this.#flush(made);
      const instance = one.create();
      if (instance === undefined) waiting.push(one);
      else if (instance !== one.placeholder) {
        made.set(one.placeholder, instance);
        this.#filled.set(one, instance);
      }
    }
    if (ready.length > 0 || made.size > 0) this.#flush(made);
    this.#deferred = waiting;
    this.#properties = this.#properties.filter((property) => !this.#set(property));
  }

  /** Gives a variable or a member in one of the user's modules the value that the script has there. */
  restore(number: number, holder: object, key: PropertyKey): void {
    const value = this.#captured[3]?.states[number];
    const current = Reflect.get(holder, key);
    if (String(key).startsWith('#') && typeof holder === 'function')
      sharedInspector().setPrivateFields(holder, [[key as string, value]]);
    else if (
      (mayHavePrivate(Object(current)) || !isDeepStrictEqual(current, value)) &&
      !Reflect.set(holder, key, value)
    )
      refill(current, value);
  }

  instanceFor(value: unknown): unknown {
    return [...this.#filled].find(([{ placeholder }]) => placeholder === value)?.[1] ?? value;
  }

  /** Compares a module's constant with the script's. That is done once in a process, before any item can change it. */
  expect(number: number, read: () => unknown): void {
    const { constants } = this.#captured[3] as Circumstances;
    const { leaves, name, place } = constants[number] as ConstantExpectation;
    if (compared.has(place + name)) return;
    compared.add(place + name);
    const found = shapeOf(read(), CONSTANT_LIMIT).leaves;
    if (leaves.every(([path, digest]) => !found.has(path) || digestOf(found.get(path) as ShapeLeaf) === digest)) return;
    loadWarnings.push({
      code: 'FANRAY_MODULE_STATE',
      place,
      message:
        `The function uses \`${name}\` (${place}), which came out otherwise on a worker, as that loads the module afresh. For ` +
        "the script's value, copy it to a variable in the script and pass that. To repeat a change to it, use `setup(() => …)`.",
    });
  }

  /** With an empty `place`, the object is only named as a constant, and a change to it draws no warning. */
  watch(value: unknown, name: string, place: string): void {
    watchedIn.set(this.#captured, [...(watchedIn.get(this.#captured) ?? []), { value, name, place }]);
  }

  /** Returns the function. `remade` is given if the script has set-up. */
  finish(remade: number[] | null): unknown {
    const [unknown] = this.#deferred;
    if (unknown !== undefined) throw unknownClass(unknown.name);
    for (const expectation of this.#captured[3]?.shapes ?? []) check(this.#parts[expectation.part], expectation);
    if (remade !== null) this.#onSetUp(remade);
    return this.#parts[0];
  }

  #flush(made: Map<unknown, unknown>): void {
    this.#placeholders.replace(made);
    made.clear();
    for (const [one, instance] of this.#filled) one.fill(instance);
  }

  /** Returns whether it is done with the property. */
  #set({ part, onPrototype, key, descriptor, inherits }: CopiedProperty): boolean {
    const needed = [key, inherits, descriptor?.value, descriptor?.get, descriptor?.set];
    if (!(part in this.#parts) || needed.some((value) => this.#standIns.has(value))) return false;
    const owner = this.#parts[part] as { prototype: object };
    if (this.#takenOver.has(owner)) return true;
    const target = onPrototype ? owner.prototype : owner;
    if (inherits !== undefined) Object.setPrototypeOf(target, inherits.prototype);
    else Object.defineProperty(target, key as PropertyKey, descriptor as PropertyDescriptor);
    return true;
  }
}

function check(value: unknown, { leaves, subject, remedy }: Expectation): void {
  const found = shapeOf(value, SHAPE_LIMIT).leaves;
  const isWhole = found.size < SHAPE_LIMIT * 0.9;
  const differing = leaves.find(([path, digest, isRequired]) => {
    const leaf = found.get(path);
    return leaf === undefined ? isRequired && isWhole : digestOf(leaf) !== digest;
  });
  if (differing === undefined) return;
  const where = differing[0] === '' ? '' : ` at ${quote(differing[0].slice(0, 120))}`;
  throw new ShippingError(
    `${subject} was made again from its declaration, and differs from the script's${where}. ${remedy}`,
  );
}
