// The functions that describe what to search, and the type of the configs that a space gives.

import { anInteger, checkValue, type Rule, show } from '../options/rules.js';

/** The key that marks a domain. It is a string, so that a function which captures a space can still be shipped. */
export const KIND = 'fanray/tune';

declare const valueType: unique symbol;

/** The values that one parameter can take. */
export interface Domain<Value> {
  /** Which function has made it. */
  readonly 'fanray/tune': string;
  /** Carries the type of the values. It is never set. */
  readonly [valueType]?: Value;
}

export type RangeDomain = { [KIND]: 'uniform' | 'logUniform' | 'integer'; low: number; high: number };
export type ListDomain = { [KIND]: 'choice' | 'grid'; values: readonly unknown[] };

/** Whether a type has a domain somewhere in it. The depth is bounded, as a constant's type may contain itself. */
export type HasDomain<Space, Depth extends unknown[] = []> =
  Space extends Domain<unknown>
    ? true
    : Depth['length'] extends 5
      ? never
      : Space extends readonly unknown[]
        ? HasDomain<Space[number], [...Depth, 0]>
        : Space extends object
          ? HasDomain<Space[keyof Space], [...Depth, 0]>
          : never;

/** A value as it was written, without the `readonly` that keeps its literal types. */
export type Writable<Value> = Value extends readonly unknown[] | Record<string, unknown>
  ? { -readonly [Key in keyof Value]: Writable<Value[Key]> }
  : Value;

/** The config that the objective gets: the space, with a value in the place of each domain. */
export type ConfigOf<Space> = {
  -readonly [Key in keyof Space]: 0 extends 1 & Space[Key]
    ? Space[Key]
    : Space[Key] extends Domain<infer Value>
      ? Value
      : true extends HasDomain<Space[Key]>
        ? ConfigOf<Space[Key]>
        : Space[Key];
};

const aFiniteNumber: Rule = {
  expected: 'a number from -1e300 to 1e300',
  isType: (value) => typeof value === 'number',
  inRange: (value: number) => Math.abs(value) <= 1e300,
};

const aNumberAboveZero: Rule = {
  ...aFiniteNumber,
  expected: 'a number above 0 and up to 1e300',
  inRange: (value: number) => value > 0 && value <= 1e300,
};

function rangeOf(kind: RangeDomain[typeof KIND], rule: Rule, low: number, high: number, extra: unknown[]): RangeDomain {
  checkValue(`${kind}(low, high): low`, low, rule);
  checkValue(`${kind}(low, high): high`, high, rule);
  if (low > high) throw new RangeError(`${kind}(low, high): low is ${low}, which is above high, ${high}. Swap them.`);
  if (extra.length > 0)
    throw new TypeError(`${kind}(low, high) takes no step and no options. For evenly spaced values, use choice([…]).`);
  return { [KIND]: kind, low, high };
}

function listOf(kind: ListDomain[typeof KIND], values: readonly unknown[], extra: unknown[]): ListDomain {
  if (!Array.isArray(values) || extra.length > 0)
    throw new TypeError(
      `${kind}(values) takes one array, as in ${kind}(['a', 'b']), but got ${[values, ...extra].map(show).join(', ')}.`,
    );
  if (values.length === 0) throw new RangeError(`${kind}(values): the array is empty. Give it at least one value.`);
  return { [KIND]: kind, values: [...values] };
}

/**
 * Any number from `low` to `high`.
 *
 * @example
 * ```ts
 * const space = { dropout: uniform(0, 0.5) };
 * ```
 */
export function uniform(low: number, high: number, ...extra: []): Domain<number> {
  return rangeOf('uniform', aFiniteNumber, low, high, extra);
}

/**
 * Any number from `low` to `high`, with each power of ten as likely as any other. Both must be above zero.
 *
 * @example
 * ```ts
 * const space = { rate: logUniform(1e-5, 1) };
 * ```
 */
export function logUniform(low: number, high: number, ...extra: []): Domain<number> {
  return rangeOf('logUniform', aNumberAboveZero, low, high, extra);
}

/**
 * Any integer from `low` to `high`, both included.
 *
 * @example
 * ```ts
 * const space = { layers: integer(1, 4) };
 * ```
 */
export function integer(low: number, high: number, ...extra: []): Domain<number> {
  return rangeOf('integer', anInteger(-1e12, 1e12), low, high, extra);
}

/**
 * One of the values. Their order means nothing to the search.
 *
 * @example
 * ```ts
 * const space = { activation: choice(['relu', 'tanh']) };
 * ```
 */
export function choice<const Value>(values: readonly Value[], ...extra: []): Domain<Writable<Value>> {
  return listOf('choice', values, extra);
}

/**
 * Each of the values. Every combination of a space's grids is run `trials` times.
 *
 * @example
 * ```ts
 * const space = { batchSize: grid([16, 32, 64]) };
 * ```
 */
export function grid<const Value>(values: readonly Value[], ...extra: []): Domain<Writable<Value>> {
  return listOf('grid', values, extra);
}
