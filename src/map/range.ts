import { inspect } from 'node:util';

/** A lazy sequence of evenly spaced numbers. It can be iterated any number of times. */
export interface Range extends Iterable<number> {
  readonly length: number;
}

/** The numbers from zero up to, but not including, `stop`. */
export function range(stop: number): Range;
/** The numbers from `start` towards `stop`, which is not included. `stop` may be infinite. */
export function range(start: number, stop: number, step?: number): Range;
export function range(first: number, second?: number, step = 1): Range {
  const [start, stop] = second === undefined ? [0, first] : [first, second];
  for (const [name, value] of Object.entries({ start, stop, step })) {
    if (typeof value !== 'number') throw new TypeError(`range: ${name} must be a number, but is ${inspect(value)}.`);
    if (Number.isNaN(value) || (name !== 'stop' && !Number.isFinite(value)) || (name === 'step' && value === 0)) {
      throw new RangeError(`range: ${name} cannot be ${value}.`);
    }
  }
  const length = Math.max(0, Math.ceil((stop - start) / step));
  return {
    length,
    [Symbol.iterator](): IterableIterator<number> {
      let at = 0;
      return {
        next: () => (at < length ? { done: false, value: start + step * at++ } : { done: true, value: undefined }),
        [Symbol.iterator]() {
          return this;
        },
      };
    },
  };
}
