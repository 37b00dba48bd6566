// Gets the classes of a script's values to workers: in the bundle where the items show them, and else inside the value.

import { memoize } from '../common/collections.js';
import { ShippingError } from '../common/errors.js';
import { type Constructor, classesNeedingBundles, classOf, type KnownClass } from '../protocol/values/classes.js';
import { entryOf } from '../protocol/values/entry-writer.js';
import { hasEveryClass, toTree } from '../protocol/values/to-tree.js';
import { capture } from './closure/capture.js';
import { excerptsOf } from './closure/closure.js';
import { generateDefinition } from './closure/generate.js';
import type { AnyFunction } from './closure/inspector.js';
import { isInPackage } from './closure/loaded-scripts.js';
import type { Origin } from './closure/origin.js';
import { type ClosureSnapshot, cachedSnapshot } from './closure-snapshot.js';

/**
 * How many of an array's first items are searched through for classes. Of the others only the item itself is looked at.
 */
const SEARCHED_ITEMS = 4;
const SEARCHED_OBJECTS = 200;

/**
 * A definition copies the source of all that it uses, because nothing can be imported while a value is being decoded.
 */
const WITHOUT_IMPORTS: Origin = {
  drivers: new Set(),
  isDefinition: true,
  imported: () => undefined,
  exported(_, script) {
    if (isInPackage(script.file)) throw new ShippingError('The class uses a package.');
    return undefined;
  },
};

/** A class that has no definition is noted, so that later functions take it along in their bundles. */
export function definitionInScript({ type }: KnownClass): Buffer | undefined {
  const definition = classesNeedingBundles.has(type) ? undefined : definitionOf(type);
  if (definition === undefined) classesNeedingBundles.add(type);
  return definition;
}

/** A worker's classes are made anew for each map, so each needs its definition only once. */
export const definitionOnWorker = memoize(({ type }: KnownClass): Buffer | undefined => definitionOf(type));

/** The class itself is the key of its snapshot as a function, so its snapshot as a definition needs another key. */
const snapshotKeyOf = memoize(
  (_: Constructor): AnyFunction =>
    () => {},
);

function definitionOf(type: Constructor): Buffer | undefined {
  try {
    const take = (): ClosureSnapshot => capture(type as unknown as AnyFunction, WITHOUT_IMPORTS);
    return encodeDefinition(cachedSnapshot(snapshotKeyOf(type), take));
  } catch (error) {
    if (error instanceof ShippingError) return undefined;
    throw error;
  }
}

const encodeDefinition = memoize(({ closure, captured }: ClosureSnapshot): Buffer | undefined => {
  const links = excerptsOf(closure.parts).flatMap(({ edits }) => edits.flatMap(({ parts }) => parts));
  if (captured?.holds.length || links.some((link) => typeof link === 'object' && link.kind === 'module'))
    return undefined;
  return Buffer.from(entryOf([generateDefinition(closure), captured?.entry ?? null]));
});

/** The prototypes of the objects among the items, apart from arrays. */
function prototypesIn(items: readonly unknown[]): Set<object | null> {
  const prototypes = new Set<object | null>();
  let last: unknown;
  for (let at = 0; at < items.length; at++) {
    const item = items[at];
    if (typeof item !== 'object' || item === null || Array.isArray(item)) continue;
    const prototype = Object.getPrototypeOf(item);
    if (prototype !== last) prototypes.add(prototype);
    last = prototype;
  }
  return prototypes;
}

/** The user's classes that an array of items is seen to hold, by name. */
export function classesIn(source: unknown): Constructor[] {
  if (!Array.isArray(source)) return [];
  const found = new Set<KnownClass>();
  for (const prototype of prototypesIn(source)) {
    const known = prototype === null || prototype === Object.prototype ? undefined : classOf(prototype);
    if (typeof known === 'object') found.add(known);
  }
  for (const item of source.slice(0, SEARCHED_ITEMS)) {
    let count = 0;
    try {
      const skip = (value: unknown): object | undefined =>
        ++count > SEARCHED_OBJECTS || ArrayBuffer.isView(value) || value instanceof Blob ? {} : undefined;
      if (typeof item === 'object') for (const known of toTree(item, skip, hasEveryClass).classes) found.add(known);
    } catch {
      // An item that cannot travel fails by itself, when it is read.
    }
  }
  return [...found].sort((a, b) => (a.id < b.id ? -1 : 1)).map(({ type }) => type);
}
