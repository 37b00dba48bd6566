// The classes whose instances can travel, as this process knows them. Shipping fills the table in a script, and a
// bundle fills it in a worker.
import { hash } from 'node:crypto';
import { quote, SerializationError } from '../../common/errors.js';
import type { PrivateField } from '../../common/object-inspector.js';

export type Constructor = (abstract new (...args: never[]) => object) & { prototype: object };

/** What a class is called in every process. The id is its name, a `#`, and what tells it from others of that name. */
export interface ClassLabel {
  id: string;
  /** Changes when the class's text does. */
  version: string;
  /** Whether its instances have private members, which only a constructor can give to an object. */
  hasPrivate: boolean;
}

export interface KnownClass extends ClassLabel {
  type: Constructor;
  /** On a worker, this is the definition that the class arrived with, if the class is not in the bundle. */
  arrivedBy?: Buffer;
}

/** How a class that fanray cannot copy by itself becomes data, and an instance again. */
export interface ClassCodec<Instance = object, Data = unknown> {
  /** What is stored with each instance. Keep it as it is for as long as checkpoints or actors hold one. */
  name: string;
  /** Gives data that holds the whole instance. */
  encode(instance: Instance): Data;
  /** Makes an instance from what `encode` gave. */
  decode(data: Data): Instance;
}

/**
 * The codec needs shipping for classes and the public API for actors' handles, and both lie above it. So the two entry
 * points, `src/index.ts` and `functions/runner.ts`, fill this in as they load.
 */
export const codecExtensions: {
  /** Examines a class that is not in the table. A string says why its instances cannot travel. */
  discover?(type: Constructor): KnownClass | string | undefined;
  /** Gives code that defines the class on a worker whose bundle lacks it, if the class needs no package. */
  definitionOf?(known: KnownClass): Buffer | undefined;
  /** Runs such code. A script never does that, because the values that it reads may come from storage. */
  define?(definition: Buffer): void;
  /** Makes an actor's handle from the text of its address. */
  reviveActor?(address: string): object;
} = {};

const byPrototype = new WeakMap<object, KnownClass>();
const byId = new Map<string, KnownClass>();
const codecsByPrototype = new WeakMap<object, ClassCodec>();
const codecsByName = new Map<string, ClassCodec>();

export function addClass(known: KnownClass): void {
  byPrototype.set(known.type.prototype, known);
  byId.set(known.id, known);
}

export function classById(id: string): KnownClass | undefined {
  return byId.get(id);
}

export function knownClassOf(prototype: object): KnownClass | undefined {
  return byPrototype.get(prototype);
}

/** The class that has this prototype, or a text that says why it cannot travel, or nothing if it is not the user's. */
export function classOf(prototype: object): KnownClass | string | undefined {
  const known = byPrototype.get(prototype);
  if (known !== undefined) return known;
  const type: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  return typeof type === 'function' && type.prototype === prototype
    ? codecExtensions.discover?.(type as Constructor)
    : undefined;
}

export function versionOf(texts: readonly string[]): string {
  return hash('sha256', texts.join('\n').replace(/\s+/g, ''), 'hex').slice(0, 8);
}

export function nameIn(id: string): string {
  return id.slice(0, id.lastIndexOf('#'));
}

/** Finds the class that a stored id means. One whose text has been edited since is found by its name. */
export function resolveClass(id: string, definition: Uint8Array | null): KnownClass | undefined {
  const known = byId.get(id);
  if (
    definition !== null &&
    codecExtensions.define &&
    (known === undefined || known.arrivedBy?.equals(definition) === false)
  ) {
    codecExtensions.define(Buffer.from(definition));
    return byId.get(id);
  }
  if (known !== undefined) return known;
  const namesakes = [...byId.values()].filter((one) => nameIn(one.id) === nameIn(id));
  return new Set(namesakes.map(({ version }) => version)).size === 1 ? namesakes.at(-1) : undefined;
}

export function unknownClass(name: string): SerializationError {
  return new SerializationError(
    `A value holds an instance of the class ${quote(name)}, which this process does not know. Call registerClass() ` +
      'for that class in the script, before the first call or actor that is to use it.',
  );
}

export function addCodec(type: Constructor, codec: ClassCodec): void {
  codecsByPrototype.set(type.prototype, codec);
  codecsByName.set(codec.name, codec);
}

export function codecOf(prototype: object): ClassCodec | undefined {
  return codecsByPrototype.get(prototype);
}

export function codecByName(name: string): ClassCodec | undefined {
  return codecsByName.get(name);
}

/** Makes an object that has a class's private members. The class's constructor is known to do nothing else. */
export function constructBare({ type }: KnownClass, fields: readonly PrivateField[]): object {
  let instance: object;
  try {
    instance = Reflect.construct(type, []);
  } catch {
    // A constructor that checks its arguments most often keeps them in its fields, in the same order.
    instance = Reflect.construct(
      type,
      fields.map(([, value]) => value),
    );
  }
  for (const key of Reflect.ownKeys(instance)) Reflect.deleteProperty(instance, key);
  return instance;
}

/**
 * The classes that have travelled and could not take their definitions along. Later functions take them in their
 * bundles.
 */
export const classesNeedingBundles = new Set<Constructor>();
