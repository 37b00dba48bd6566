// The rules that options and arguments are checked by, and the errors for values that break them.

import { inspect } from 'node:util';
import { MAX_DELAY_MS } from '../common/clock.js';
import { quote } from '../common/errors.js';
import { warn } from '../common/warnings.js';

/** What an option accepts. A value of the wrong type is a `TypeError`, and one out of range a `RangeError`. */
export interface Rule {
  expected: string;
  isType(value: unknown): boolean;
  inRange?(value: never): boolean;
  /** Keeps the value out of messages. */
  isSecret?: boolean;
  /** Lets messages show the value, whatever its type. */
  isHarmless?: boolean;
}

const isNumber = (value: unknown): boolean => typeof value === 'number';
const isString = (value: unknown): boolean => typeof value === 'string';

export const aBoolean: Rule = { expected: 'true or false', isType: (value) => typeof value === 'boolean' };
export const aFunction: Rule = { expected: 'a function', isType: (value) => typeof value === 'function' };
export const aText: Rule = { expected: 'a string that is not empty', isType: isString, inRange: Boolean };

export const aPositiveNumber: Rule = {
  expected: 'a number above 0',
  isType: isNumber,
  inRange: (value: number) => value > 0 && Number.isFinite(value),
};

export const texts: Rule = {
  expected: 'an array of strings that are not empty',
  isType: (value) => Array.isArray(value) && value.every(isString),
  inRange: (value: string[]) => value.every(Boolean),
};

export function anInteger(least: number, most = Number.MAX_SAFE_INTEGER): Rule {
  return {
    expected:
      most === Number.MAX_SAFE_INTEGER ? `an integer of ${least} or more` : `an integer from ${least} to ${most}`,
    isType: isNumber,
    inRange: (value: number) => Number.isInteger(value) && value >= least && value <= most,
  };
}

export const aConcurrency: Rule = anInteger(1, 100_000);

export const amounts: Rule = {
  expected: 'an object of numbers from 0 to 1,000,000,000, such as { gpu: 1 }',
  isType: (value) => value?.constructor?.name === 'Object' && Object.values(value).every(isNumber),
  inRange: (value: object) => Object.values(value).every((amount) => amount >= 0 && amount <= 1e9),
};

export function aDuration(least: number): Rule {
  return {
    expected: `a number of milliseconds from ${least} to ${MAX_DELAY_MS}`,
    isType: isNumber,
    inRange: (value: number) => value >= least && value <= MAX_DELAY_MS,
  };
}

export function oneOf(...choices: string[]): Rule {
  const expected = choices.map((choice) => `'${choice}'`).join(' or ');
  return { expected, isType: isString, inRange: (value: string) => choices.includes(value) };
}

export function either(first: Rule, second: Rule): Rule {
  return {
    expected: `${first.expected}, or ${second.expected}`,
    isType: (value) => first.isType(value) || second.isType(value),
    inRange: (value) => [first, second].some((rule) => rule.isType(value) && (rule.inRange?.(value) ?? true)),
  };
}

export function show(value: unknown): string {
  if (typeof value === 'string') return quote(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  return inspect(value, { depth: 0, maxArrayLength: 5, maxStringLength: 80, breakLength: Number.POSITIVE_INFINITY });
}

/**
 * Whether a value is surely no secret. Text that is not just a number may be an API key that was passed in the wrong
 * place.
 */
function isHarmless(value: unknown): boolean {
  if (Array.isArray(value)) return value.every(isHarmless);
  return typeof value === 'string' ? /^(true|false|-?[\d.]{0,5}(ms|s|m)?)$/.test(value) : Object(value) !== value;
}

function showHarmless(value: unknown): string {
  if (isHarmless(value)) return show(value);
  return typeof value === 'object' ? `an ${Array.isArray(value) ? 'array' : 'object'}` : `a ${typeof value}`;
}

/** `subject` is how the message names the value, such as "map: the option `window`". */
export function checkValue(subject: string, value: unknown, rule: Rule): void {
  const isType = rule.isType(value);
  if (isType && (rule.inRange?.(value as never) ?? true)) return;
  const isShown = typeof value === 'string' ? isType || rule.isHarmless || isHarmless(value) : isHarmless(value);
  const given = rule.isSecret ? '' : `, but is ${isShown ? show(value) : showHarmless(value)}`;
  throw new (isType ? RangeError : TypeError)(`${subject} must be ${rule.expected}${given}.`);
}

/** An option that is `undefined` counts as not given. `aliases` maps names that users know from elsewhere to ours. */
export function checkOptions(
  caller: string,
  options: unknown,
  rules: Readonly<Record<string, Rule>>,
  aliases: Readonly<Record<string, string>> = {},
): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new TypeError(`${caller}: the options must be an object, but are ${showHarmless(options)}.`);
  }
  if (typeof (options as PromiseLike<unknown>).then === 'function') {
    const message = `${caller}() was given a ref or a promise in place of its options, and ignores it. Several refs go in an array.`;
    warn({ code: 'FANRAY_IGNORED_ARGUMENT', message });
  }
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(rules, name)) {
      const nearest = nearestName(name, [...Object.keys(rules), ...Object.keys(aliases)]);
      throw new TypeError(
        `${caller}: there is no option ${quote(name)} (given as ${showHarmless(value)}). ` +
          `The nearest is \`${aliases[nearest] ?? nearest}\`.`,
      );
    }
    if (value !== undefined) checkValue(`${caller}: the option \`${name}\``, value, rules[name] as Rule);
  }
}

/** Lays `more` over `options`. An option that is `undefined` counts as not given. */
export function overlay<Options extends object>(options: Options, more: Options): Options {
  return { ...options, ...Object.fromEntries(Object.entries(more).filter(([, value]) => value !== undefined)) };
}

export function nearestName(name: string, names: readonly string[]): string {
  const plain = (text: string): string => text.slice(0, 60).toLowerCase().replace(/[-_]/g, '');
  const costs = names.map(
    (candidate) => editDistance(plain(name), plain(candidate)) / (name.length + candidate.length),
  );
  return names[costs.indexOf(Math.min(...costs))] as string;
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, at) => at);
  for (let step = 0; step < from.length; step++) {
    const above = row;
    row = [step + 1];
    for (let at = 0; at < to.length; at++) {
      const replace = (above[at] as number) + (from[step] === to[at] ? 0 : 1);
      row.push(Math.min(replace, (above[at + 1] as number) + 1, (row[at] as number) + 1));
    }
  }
  return row[to.length] as number;
}
