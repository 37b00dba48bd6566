// The option `limits`. Its functions run where the items are read, and only what they give travels to the driver.

import { randomUUID } from 'node:crypto';
import { getOrInsert } from '../common/collections.js';
import { aFunction, anInteger, aPositiveNumber, checkOptions, type Rule, show } from './rules.js';

/** One limit on what the items of a call do, over all workers. It needs at least one of the three numbers. */
export interface Limit<Arg = unknown> {
  /** The most items that run at once. Default: no limit. */
  concurrency?: number;
  /** The most weight that starts in any second. Default: no limit. */
  perSecond?: number;
  /** The most weight that starts in any minute. Default: no limit. */
  perMinute?: number;
  /** Items with different keys are counted apart. For a task it is given the arguments. Default: all count together. */
  key?: (arg: Arg) => string | number | bigint | boolean | null | undefined;
  /** What an item uses of a rate. Default: 1. */
  weight?: (arg: Arg) => number;
}

/** A limit as JSON. This is part of the stored format, in a job's definition. */
export interface LimitRule extends Pick<Limit, 'concurrency' | 'perSecond' | 'perMinute'> {
  isKeyed?: boolean;
  isWeighted?: boolean;
}

/** For each limit in turn, an item's key and its weight. This is part of the stored format, in a job's pages. */
export type Demand = [key: string, weight: number][];

const MOST_LIMITS = 16;
const MOST_KEY_CHARS = 10_000;

const RULES: Record<keyof Limit, Rule> = {
  concurrency: anInteger(1),
  perSecond: aPositiveNumber,
  perMinute: aPositiveNumber,
  key: aFunction,
  weight: aFunction,
};

export const aListOfLimits: Rule = {
  expected: `an array of at most ${MOST_LIMITS} limits, such as [{ perSecond: 5 }]`,
  isType: (limits) => Array.isArray(limits) && limits.length <= MOST_LIMITS,
  inRange(limits: Limit[]) {
    for (const [at, limit] of limits.entries()) {
      const name = `limits[${at}]`;
      if (['perHour', 'perDay'].some((period) => period in Object(limit)))
        throw new TypeError(
          `${name} can count only \`perSecond\` or \`perMinute\`. Divide the quota, and give it as \`perMinute\`.`,
        );
      checkOptions(name, limit, RULES, { rateLimit: 'perSecond', rpm: 'perMinute', maxConcurrent: 'concurrency' });
      const hasRate = (limit.perSecond ?? limit.perMinute) !== undefined;
      if (!hasRate && limit.concurrency === undefined)
        throw new TypeError(`${name} limits nothing. Give it \`concurrency\`, \`perSecond\` or \`perMinute\`.`);
      if (!hasRate && limit.weight !== undefined)
        throw new TypeError(
          `${name} has a \`weight\`, which counts only for \`perSecond\` and \`perMinute\`. Add one of those.`,
        );
    }
    return true;
  },
};

/** It also takes rules, which are then left as they are. */
export function rulesOf(limits: readonly (Limit & LimitRule)[]): LimitRule[] {
  return limits.map(({ key, weight, ...rule }) => ({
    isKeyed: key !== undefined,
    isWeighted: weight !== undefined,
    ...rule,
  }));
}

const ids = new WeakMap<Limit, string>();

/** Two arrays of the same objects have the same id. */
export function idOf(limits: readonly Limit[]): string {
  return limits.map((limit) => getOrInsert(ids, limit, () => randomUUID())).join() || randomUUID();
}

/** The same limits for items that wrap what `key` and `weight` are to get. */
export function unwrapping(
  limits: readonly Limit[] | undefined,
  argsOf: (item: unknown[]) => unknown[],
): Limit[] | undefined {
  const over = <T>(fn: ((arg: unknown) => T) | undefined): typeof fn =>
    fn && ((item) => Reflect.apply(fn, undefined, argsOf(item as unknown[])));
  return limits?.map(({ key, weight, ...rule }) => ({ ...rule, key: over(key), weight: over(weight) }));
}

export function hasFunctions(limits: readonly (Limit & LimitRule)[] = []): boolean {
  return rulesOf(limits).some(({ isKeyed, isWeighted }) => isKeyed || isWeighted);
}

/** Gives nothing if all items are alike to the limits. The function that it gives throws for an item that could never run. */
export function demandReader(limits: readonly Limit[] = []): ((...args: unknown[]) => Demand) | undefined {
  if (limits.every(({ key, weight }) => (key ?? weight) === undefined)) return undefined;
  const copies = limits.map((limit) => ({ ...limit }));
  return (...args) =>
    copies.map(({ key, weight, perSecond, perMinute }, at) => {
      const name = `limits[${at}]`;
      const own: unknown = key && Reflect.apply(key, undefined, args);
      const amount: unknown = weight ? Reflect.apply(weight, undefined, args) : 1;
      const text = Object(own) === own ? undefined : String(own);
      if (text === undefined || text.length > MOST_KEY_CHARS)
        throw new TypeError(
          `${name}.key must give a number or a string of up to ${MOST_KEY_CHARS} characters, but gave ${show(own)}.`,
        );
      if (typeof amount !== 'number' || !(amount >= 0))
        throw new TypeError(`${name}.weight must give a number of 0 or more, but gave ${show(amount)}.`);
      const most = Math.min(perSecond ?? Number.MAX_VALUE, perMinute ?? Number.MAX_VALUE);
      if (weight && amount > most)
        throw new RangeError(
          `The item's weight is ${amount}, and ${name} allows only ${most}. Split the item, or raise the limit.`,
        );
      return [key ? text : '', amount];
    });
}
