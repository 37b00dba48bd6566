import { inspect } from 'node:util';
import { quote, SerializationError } from '../../protocol/errors.js';
import { SHAPE_LIMIT, shapeOf } from '../../protocol/shape.js';
import { freeze, packLists } from '../../protocol/values/list.js';
import { hasEveryClass, lower } from '../../protocol/values/lower.js';
import { Refusal } from '../../protocol/values/refusal.js';
import { privateNamesOf } from '../../shipping/closure/inspector.js';

export type Fields = Record<string, unknown>;

const CURE = 'Give the class saveState() and loadState(state).';

const ALL = { depth: 8, maxArrayLength: null, maxStringLength: null, customInspect: false };

/** Classes that are known to have no private field. */
const checked = new WeakSet<object>();

/** The state of a step's class that does not save itself: the fields that its epochs have changed. */
export class FieldWatch {
  readonly #object: Fields;
  readonly #constructed: Fields;
  /** What each field looked like once the instance was open. */
  readonly #opened = new Map<string, string | Buffer>();
  /** Those that `open` has set to what is not data, such as a connection. */
  readonly #resources = new Set<string>();
  readonly #setByOpen = new Set<string>();
  readonly #changed = new Set<string>();

  /** To be made before `open`. */
  constructor(object: Fields) {
    const [field] = checked.has(object.constructor) ? [] : privateNamesOf(object).fields;
    if (field !== undefined) throw unsavable(`this.${field} is a private field. ${CURE}`);
    checked.add(object.constructor);
    this.#object = object;
    this.#constructed = { ...object };
  }

  /** After `open`, which may have given the fields their first values. */
  restore(saved: Fields = {}): void {
    for (const [name, value] of Object.entries(this.#object)) {
      if (Object.hasOwn(saved, name)) continue;
      if (!Object.is(value, this.#constructed[name])) this.#setByOpen.add(name);
      if (this.#setByOpen.has(name) && isResource(value)) this.#resources.add(name);
      else this.#opened.set(name, lookOf(value));
    }
    for (const name of Object.keys(saved)) this.#changed.add(name);
    Object.assign(this.#object, saved);
  }

  /** Once before `close`, and once after it. */
  look(isClosed: boolean): void {
    for (const [name, value] of Object.entries(this.#object)) {
      const isReleased =
        isClosed && this.#setByOpen.has(name) && (value === undefined || value === null || typeof value === 'boolean');
      if (isReleased || this.#changed.has(name) || this.#resources.has(name)) continue;
      const [before, now] = [this.#opened.get(name), lookOf(value)];
      if (!(Buffer.isBuffer(before) && Buffer.isBuffer(now) ? before.equals(now) : before === now))
        this.#changed.add(name);
    }
  }

  /** Nothing if no field has ever changed. */
  state(): Fields | undefined {
    const entries = [...this.#changed].map((name) => [name, this.#object[name]] as const);
    for (const [name, value] of entries) {
      const refusal = bytesOf(value);
      if (refusal instanceof Refusal)
        throw unsavable(
          `this[${quote(name)}]${refusal.path} ${refusal.reason}. ${CURE} If it is no state, such as a connection, set it in open().`,
        );
    }
    return entries.length > 0 ? Object.fromEntries(entries) : undefined;
  }
}

/** An instance of the user's own class counts too, as it may stand for a connection though it could be copied. */
function isResource(value: unknown): boolean {
  if (bytesOf(value) instanceof Refusal) return true;
  return [...lower(value, undefined, hasEveryClass).classes].some(({ type }) => !(type.prototype instanceof Error));
}

function bytesOf(value: unknown): Buffer | Refusal {
  try {
    return packLists([[freeze(value)]]);
  } catch (error) {
    if (error instanceof Refusal) return error;
    throw error;
  }
}

/** What is not data can still be seen to change, which must not go unnoticed. */
function lookOf(value: unknown): string | Buffer {
  const bytes = bytesOf(value);
  if (!(bytes instanceof Refusal)) return bytes;
  // The shape also has private fields.
  return inspect(value, ALL) + Array.from(shapeOf(value, SHAPE_LIMIT).leaves.values(), ({ text }) => text).join();
}

function unsavable(why: string): SerializationError {
  return new SerializationError(`A step's state cannot be saved: ${why}`);
}
