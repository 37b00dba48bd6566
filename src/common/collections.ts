// Small collections that several layers use.
import { LRUCache } from 'lru-cache';

export type ByteCache = LRUCache<string, Buffer>;

/** Keeps the buffers that were last used, up to a total size. The very last is kept however large it is. */
export function byteCache(maxBytes: number): ByteCache {
  const maxSize = Math.max(1, Math.floor(maxBytes));
  return new LRUCache({ maxSize, sizeCalculation: ({ length }) => Math.min(Math.max(1, length), maxSize) });
}

/**
 * The value under a key, which is made first if there is none. It stands in for `Map.prototype.getOrInsertComputed`.
 */
export function getOrInsert<Key, Value>(
  map: { get(key: Key): Value | undefined; set(key: Key, value: NoInfer<Value>): unknown },
  key: Key,
  make: () => NoInfer<Value>,
): Value {
  const known = map.get(key);
  if (known !== undefined) return known;
  const made = make();
  map.set(key, made);
  return made;
}

/** Caches a function's result for each first argument, for as long as that object lives. */
export function memoize<Key extends object, Rest extends unknown[], Value>(
  compute: (key: Key, ...rest: Rest) => Value,
): (key: Key, ...rest: Rest) => Value {
  const results = new WeakMap<Key, Value>();
  return (key, ...rest) => {
    if (!results.has(key)) results.set(key, compute(key, ...rest));
    return results.get(key) as Value;
  };
}

export function countFrom(first: number, count: number): number[] {
  const numbers = new Array<number>(count);
  for (let at = 0; at < count; at++) numbers[at] = first + at;
  return numbers;
}

/** Does for a typed array what `countFrom` does. One loop for both would be slower for each. */
export function fillCounting<Numbers extends Float64Array | Uint32Array>(numbers: Numbers, first: number): Numbers {
  for (let at = 0; at < numbers.length; at++) numbers[at] = first + at;
  return numbers;
}

/** A call can take only so many arguments. */
const MOST_ARGUMENTS = 10_000;

/** Does what `flat` does, many times as fast. */
export function concatArrays<T>(arrays: readonly (readonly T[])[]): T[] {
  let all: T[] = [];
  for (let from = 0; from < arrays.length; from += MOST_ARGUMENTS)
    all = all.concat(...arrays.slice(from, from + MOST_ARGUMENTS));
  return all;
}

/** Finds objects by name for as long as something else keeps them alive. */
export class WeakTable<T extends object> {
  readonly #members = new Map<string, WeakRef<T>>();
  readonly #registry = new FinalizationRegistry<string>((name) => {
    if (this.get(name) === undefined) this.#members.delete(name);
  });

  get(name: string): T | undefined {
    return this.#members.get(name)?.deref();
  }

  set(name: string, member: T): T {
    this.#members.set(name, new WeakRef(member));
    this.#registry.register(member, name);
    return member;
  }
}
