// Makes objects from their keys and values. Records have the same keys again and again, and an object literal makes one
// several times as fast as adding its fields does, and in less memory. So a list of keys that recurs gets a literal.

import { SHORT_TEXT } from './message-pack.js';

export const MOST_LAYOUT_KEYS = 64;

/** Compiling a literal takes as long as making so many objects without one. */
const USES_BEFORE_COMPILING = 200;

/** Keys may be data, such as ids, and never recur. So all layouts are forgotten once they have taken about this much. */
const MOST_BYTES = 2 ** 20;
const LAYOUT_BYTES = 400;

type Make = (values: readonly unknown[]) => object;

let roots: Layout[] = [];
let usedBytes = 0;

/** The layout with no keys yet, for an object that is to have `count` of them. */
export function firstLayout(count: number): Layout {
  if (usedBytes > MOST_BYTES) {
    roots = [];
    usedBytes = 0;
  }
  roots[count] ??= new Layout(undefined, '');
  return roots[count];
}

/** Gives a function that makes objects with any keys, from as many values. */
export function objectMaker(keys: readonly string[]): Make {
  if (keys.length > MOST_LAYOUT_KEYS || keys.includes('__proto__'))
    return (values) => Object.fromEntries(keys.map((key, at) => [key, values[at]]));
  const layout = keys.reduce((before, key) => before.with(key), firstLayout(keys.length));
  return (values) => layout.make(values);
}

/** A list of keys, none of which is `__proto__`. */
export class Layout {
  /** Its last key in UTF-8, or only the start of one that is longer than a short text. */
  readonly keyBytes: readonly number[];
  /** The layout that followed this one last time. */
  lastNext: Layout | undefined;
  readonly #before: Layout | undefined;
  readonly #key: string;
  #next: Map<string, Layout> | undefined;
  #keys: string[] | undefined;
  #literal: Make | undefined;
  #uses = 0;

  constructor(before: Layout | undefined, key: string) {
    this.#before = before;
    this.#key = key;
    this.keyBytes = [...Buffer.from(key.slice(0, SHORT_TEXT + 1))];
    usedBytes += LAYOUT_BYTES + 2 * key.length;
  }

  with(key: string): Layout {
    this.#next ??= new Map();
    this.lastNext = this.#next.get(key);
    if (this.lastNext === undefined) {
      this.lastNext = new Layout(this, key);
      this.#next.set(key, this.lastNext);
    }
    return this.lastNext;
  }

  make(values: readonly unknown[]): object {
    if (this.#literal !== undefined) return this.#literal(values);
    this.#keys ??= this.#listKeys();
    if (++this.#uses === USES_BEFORE_COMPILING) this.#literal = compile(this.#keys);
    const object: Record<string, unknown> = {};
    for (let at = 0; at < values.length; at++) object[this.#keys[at] as string] = values[at];
    return object;
  }

  #listKeys(): string[] {
    const keys: string[] = [];
    for (let layout: Layout = this; layout.#before !== undefined; layout = layout.#before) keys.push(layout.#key);
    return keys.reverse();
  }
}

/** A key is written as a JSON string, so it stays text. Node can be told to compile no strings, and then there is none. */
function compile(keys: readonly string[]): Make | undefined {
  const fields = keys.map((key, at) => `${JSON.stringify(key)}: values[${at}]`);
  try {
    return new Function('values', `return { ${fields.join(', ')} };`) as Make;
  } catch {
    return undefined;
  }
}
