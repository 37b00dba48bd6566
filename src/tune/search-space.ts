// A user's space as a search sees it: a list of parameters, with the ways from a point to a config and back.

import { isDeepStrictEqual, types } from 'node:util';
import { show } from '../options/rules.js';
import { KIND, type ListDomain, type RangeDomain } from './space.js';

/** One number for each parameter: the value itself for a range, and the position of the value for a list. */
export type Point = readonly number[];

export interface Parameter {
  /** Its path in the space, such as `optimizer.rate`. */
  name: string;
  domain: RangeDomain | ListDomain;
}

/** A part of a space. One that has no domain in it is a constant. */
type Part =
  | { is: 'constant'; value: unknown }
  | { is: 'parameter'; position: number }
  | { is: 'group'; isArray: boolean; members: [key: string, part: Part][] };

export class SearchSpace {
  readonly parameters: Parameter[] = [];
  readonly given: object;
  readonly #root: Part;

  constructor(space: unknown) {
    if (!isPlainObject(space) || isDomain(space))
      throw new TypeError(
        `tune: the space must be an object, such as { rate: logUniform(1e-5, 1) }, but is ${show(space)}.`,
      );
    this.#root = this.#group(space, '', []);
    this.given = space;
  }

  /** How many combinations its grids have. */
  get combinations(): number {
    return this.parameters.reduce((count, { domain }) => count * (domain[KIND] === 'grid' ? sizeOf(domain) : 1), 1);
  }

  /** The positions that the grids have in one combination. The last grid changes fastest, as in nested loops. */
  gridsAt(combination: number): (number | undefined)[] {
    let rest = combination;
    const positions = this.parameters.toReversed().map(({ domain }) => {
      if (domain[KIND] !== 'grid') return undefined;
      const position = rest % sizeOf(domain);
      rest = Math.floor(rest / sizeOf(domain));
      return position;
    });
    return positions.reverse();
  }

  valueAt(point: Point, position: number): unknown {
    const { domain } = this.parameters[position] as Parameter;
    return 'values' in domain ? domain.values[point[position] as number] : point[position];
  }

  configAt(point: Point): object {
    const build = (part: Part): unknown => {
      if (part.is !== 'group') return part.is === 'constant' ? part.value : this.valueAt(point, part.position);
      const members = part.members.map(([key, member]) => [key, build(member)] as const);
      return part.isArray ? members.map(([, value]) => value) : Object.fromEntries(members);
    };
    return build(this.#root) as object;
  }

  /**
   * Gives the points of a config from a checkpoint. There are none if this space could not have given it, and several if a
   * grid has one value twice.
   */
  pointsOf(config: unknown): Point[] {
    const options: number[][] = [];
    const matches = (part: Part, value: unknown): boolean => {
      if (part.is === 'constant') return isDeepStrictEqual(part.value, value);
      if (part.is === 'parameter') {
        options[part.position] = numbersFor((this.parameters[part.position] as Parameter).domain, value);
        return true;
      }
      return (
        Object(value) === value &&
        Object.keys(value as object).length === part.members.length &&
        part.members.every(
          ([key, member]) => Object.hasOwn(value as object, key) && matches(member, Reflect.get(value as object, key)),
        )
      );
    };
    if (!matches(this.#root, config)) return [];
    return options.reduce<Point[]>(
      (points, numbers) => points.flatMap((point) => numbers.map((one) => [...point, one])),
      [[]],
    );
  }

  combinationOf(point: Point): number {
    return this.parameters.reduce(
      (number, { domain }, at) => (domain[KIND] === 'grid' ? number * sizeOf(domain) + (point[at] as number) : number),
      0,
    );
  }

  #group(group: object, path: string, outer: readonly object[]): Part {
    const isArray = Array.isArray(group);
    const members = Object.entries(isArray ? [...group] : group).map(([key, value]): [string, Part] => [
      key,
      this.#part(value, isArray ? `${path}[${key}]` : path === '' ? key : `${path}.${key}`, [...outer, group]),
    ]);
    return { is: 'group', isArray, members };
  }

  #part(value: unknown, name: string, outer: readonly object[]): Part {
    if (isDomain(value)) {
      if ('values' in value && holdsDomain(value.values)) {
        throw new TypeError(
          `tune: one of the values of \`${name}\` has a domain in it. Make that a parameter of its own, which the objective reads only where it applies.`,
        );
      }
      refuseFunctions('values' in value ? value.values : [], name);
      return { is: 'parameter', position: this.parameters.push({ name, domain: value }) - 1 };
    }
    if (!holdsDomain(value)) {
      refuseFunctions([value], name);
      return { is: 'constant', value };
    }
    if ((isPlainObject(value) || Array.isArray(value)) && !outer.includes(value))
      return this.#group(value, name, outer);
    throw new TypeError(
      `tune: \`${name}\` has a domain in it, so it must be a plain object or an array that does not contain itself.`,
    );
  }
}

export function sizeOf(domain: RangeDomain | ListDomain): number {
  if ('values' in domain) return domain.values.length;
  return domain[KIND] === 'integer' || domain.low === domain.high
    ? domain.high - domain.low + 1
    : Number.POSITIVE_INFINITY;
}

/** Where a value lies in its range, from 0 to 1, on the range's own scale. An integer is in the middle of its share. */
export function toUnit(domain: RangeDomain, value: number): number {
  const { low, high } = domain;
  if (domain[KIND] === 'integer') return (value - low + 0.5) / sizeOf(domain);
  const scale = domain[KIND] === 'uniform' ? Number : Math.log;
  // Two bounds that differ can still have one logarithm.
  return scale(low) === scale(high) ? 0.5 : (scale(value) - scale(low)) / (scale(high) - scale(low));
}

/** The number of a point for a place from 0 to 1. */
export function fromUnit(domain: RangeDomain | ListDomain, unit: number): number {
  if ('values' in domain) return Math.min(sizeOf(domain) - 1, Math.floor(unit * sizeOf(domain)));
  const { low, high } = domain;
  const value = {
    integer: () => low + Math.floor(unit * sizeOf(domain)),
    uniform: () => low + unit * (high - low),
    logUniform: () => Math.exp(Math.log(low) + unit * (Math.log(high) - Math.log(low))),
  }[domain[KIND]]();
  return Math.min(high, Math.max(low, value));
}

function numbersFor(domain: RangeDomain | ListDomain, value: unknown): number[] {
  if ('values' in domain) {
    const positions = domain.values.flatMap((one, at) => (isDeepStrictEqual(one, value) ? at : []));
    return domain[KIND] === 'grid' ? positions : positions.slice(0, 1);
  }
  const isOfType = domain[KIND] === 'integer' ? Number.isInteger(value) : typeof value === 'number';
  return isOfType && (value as number) >= domain.low && (value as number) <= domain.high ? [value as number] : [];
}

function isPlainObject(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

function isDomain(value: unknown): value is RangeDomain | ListDomain {
  return isPlainObject(value) && Object.hasOwn(value, KIND);
}

function refuseFunctions(values: readonly unknown[], name: string): void {
  if (values.every((value) => typeof value !== 'function')) return;
  throw new TypeError(
    `tune: \`${name}\` can be a function, and a config is data. Search over names, as in choice(['relu', 'tanh']), and let the objective look the function up.`,
  );
}

function holdsDomain(value: unknown): boolean {
  const seen = new Set([value]);
  for (const one of seen) {
    if (isDomain(one)) return true;
    if (typeof one !== 'object' || one === null || ArrayBuffer.isView(one)) continue;
    for (const inner of types.isMap(one) || types.isSet(one) ? one.values() : Object.values(one))
      if (Object(inner) === inner) seen.add(inner);
  }
  return false;
}
