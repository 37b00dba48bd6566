// `map`, `imap` and `range`.

import { inspect } from 'node:util';
import { systemClock } from '../common/clock.js';
import type { TaskError } from '../common/errors.js';
import { warn, warnOfExtra } from '../common/warnings.js';
import { described } from '../jobs/store/sources.js';
import { type InputSource, isSource } from '../map/input.js';
import type { MapCall } from '../map/map-call.js';
import { gatherResults, iterateResults, type MapIterable } from '../map/reading.js';
import { unwrapping } from '../options/limits.js';
import {
  checkMapOptions,
  type GeneratorResult,
  type GroupOptions,
  type MapOptions,
  schedulingOf,
  type YieldOptions,
} from '../options/map-options.js';
import { show } from '../options/rules.js';
import { checkShippable, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { nameOf } from '../shipping/names.js';
import { withRetryIf } from '../shipping/retrying.js';
import { wrapperSpecOf } from '../shipping/wrapper-spec.js';
import type { ObjectRef } from '../tasks/session.js';
import { isBatched, withBatching } from './batched.js';
import { currentSession } from './current-session.js';

/** The items of a map. One that is a ref arrives as its value. */
export type MapInput<Arg> = Iterable<Arg | ObjectRef<Arg>> | AsyncIterable<Arg | ObjectRef<Arg>>;

/** A function of an item, or a module's export that is one. See `withIndex` for when it gets the index. */
export type Mappable<Arg, Result> =
  | ((arg: Arg, index: number) => Result)
  | ModuleFunction<(arg: Arg, index: number) => Result>
  | ModuleFunction<(arg: Arg) => Result>;

/** What a map yields for each item. An option that is only known to be a boolean gives both forms. */
export type MapResult<Arg, Result, WithArgs extends boolean, Safe extends boolean> = WithArgs extends true
  ? [arg: Arg, result: Awaited<Result> | (Safe extends true ? TaskError : never)]
  : Awaited<Result> | (Safe extends true ? TaskError : never);

/** What a function with this result gives for each item of a map that has `onYield`. */
export type CheckedResult<Result> =
  Awaited<Result> extends
    | Generator<infer Value, infer Returned, never>
    | AsyncGenerator<infer Value, infer Returned, never>
    ? GeneratorResult<Awaited<Value>, Awaited<Returned>>
    : GeneratorResult<never, Awaited<Result>>;

/** What each item gives, by whether the options have `onYield`. */
export type ItemResult<Result, OnYield> = undefined extends OnYield ? Result : CheckedResult<Result>;

/**
 * Runs `fn` on every item of `input` in parallel, and resolves to the results in the input's order.
 *
 * @throws `TaskError` for the first item that fails, unless `safeExceptions` is set.
 *
 * @example
 * ```ts
 * const sizes = await map(async (url) => (await (await fetch(url)).text()).length, urls, { checkpoint: 'sizes' });
 * ```
 */
export async function map<
  Arg,
  Result,
  WithArgs extends boolean = false,
  Safe extends boolean = false,
  OnYield = unknown,
>(
  fn: Mappable<Arg, Result>,
  input: MapInput<Arg>,
  options?: MapOptions<NoInfer<Arg>> &
    YieldOptions<NoInfer<Arg>> & { withArgs?: WithArgs; safeExceptions?: Safe; onYield?: OnYield },
): Promise<MapResult<Arg, ItemResult<Result, NoInfer<OnYield>>, NoInfer<WithArgs>, NoInfer<Safe>>[]> {
  warnOfExtra('map', arguments, 3);
  return gatherResults(createMapCall('map', fn, input, options as MapOptions), systemClock);
}

/**
 * Runs `fn` on the items of `input` in parallel, and yields the results. Nothing starts until the first result is asked
 * for, and the input is read only as fast as results are taken.
 *
 * @example
 * ```ts
 * for await (const square of imap((x) => x * x, range(Infinity), { limit: 100 })) console.log(square);
 * ```
 */
export function imap<Arg, Result, WithArgs extends boolean = false, Safe extends boolean = false, OnYield = unknown>(
  fn: Mappable<Arg, Result>,
  input: MapInput<Arg>,
  options?: MapOptions<NoInfer<Arg>> &
    YieldOptions<NoInfer<Arg>> & { withArgs?: WithArgs; safeExceptions?: Safe; onYield?: OnYield },
): MapIterable<MapResult<Arg, ItemResult<Result, NoInfer<OnYield>>, NoInfer<WithArgs>, NoInfer<Safe>>> {
  warnOfExtra('imap', arguments, 3);
  return iterateResults(createMapCall('imap', fn, input, options as MapOptions), systemClock);
}

/** Checks the arguments of a map, and takes the snapshot of its function. */
export function createMapCall(
  caller: string,
  fn: unknown,
  input: unknown,
  options: MapOptions = {},
  groupOptions: GroupOptions = {},
): MapCall {
  checkMapArguments(caller, fn, input);
  checkMapOptions(caller, options);
  const given = withBatching(fn, options);
  checkOnYield(caller, given);
  warnOfRemoteOptions(fn, given);
  const withIndex = given.withIndex ?? (!groupOptions.spreads && wantsIndex(fn));
  const scheduling = schedulingOf('map', given, {
    ...groupOptions,
    isIndexed: withIndex || undefined,
    isBatched: isBatched(fn),
  });
  return currentSession().map(withRetryIf(fn, given.retryIf), scheduling, input as InputSource, {
    ...given,
    withIndex,
    limits: groupOptions.spreads ? unwrapping(given.limits, (args) => args) : given.limits,
  });
}

function checkOnYield(caller: string, { onYield, checkAt, itemConcurrency = 1 }: MapOptions & YieldOptions): void {
  if (onYield === undefined && checkAt !== undefined)
    throw new TypeError(
      `${caller}: the option \`checkAt\` says when \`onYield\` is called. Give that too, or neither.`,
    );
  if (onYield !== undefined && itemConcurrency > 1) {
    throw new TypeError(
      `${caller}: with \`onYield\`, a worker runs one item at a time. Leave out \`itemConcurrency\` and batched(), and raise \`concurrency\`.`,
    );
  }
}

/** A remote function's options hold only for its own methods. Its files go wherever it does. */
function warnOfRemoteOptions(fn: Shippable, given: MapOptions): void {
  const spec = wrapperSpecOf(fn);
  const ignored = Object.entries(spec?.maker === 'remote' ? (spec.data as MapOptions) : {}).flatMap(([name, value]) =>
    value === undefined || name === 'include' || name === 'external' || Reflect.get(given, name) !== undefined
      ? []
      : `\`${name}\``,
  );
  if (ignored.length === 0) return;
  const message = `${nameOf(fn)} is a remote function, whose ${ignored.join(' and ')} only its own methods use. Give that to this call too, or call its .map().`;
  warn({ code: 'FANRAY_IGNORED_ARGUMENT', message });
}

export function checkMapArguments(caller: string, fn: unknown, input: unknown): asserts fn is Shippable {
  checkShippable(`${caller}(fn, input)`, fn);
  if (isSource(input)) return;
  const hint = input instanceof Promise ? ' Await it first.' : '';
  throw new TypeError(`${caller}(fn, input): input must be iterable or async iterable, but is ${show(input)}.${hint}`);
}

/** A function that is written in the call gets the index, as it would from an array's `map`. */
export function wantsIndex(fn: Shippable): boolean {
  const parameter = typeof fn === 'function' && fn.length > 1 ? currentSession().secondParameterOf?.(fn) : undefined;
  if (parameter?.third !== undefined) {
    const message =
      `${nameOf(fn)} does not get the whole input from a map, so its parameter \`${parameter.third}\` (${parameter.place}) is ` +
      'undefined. Keep the input in a variable, and use that in the function.';
    warn({ code: 'FANRAY_MISSING_ARGUMENT', message });
  }
  if (parameter === undefined || parameter.isInMapCall) return parameter !== undefined;
  warn({
    code: 'FANRAY_MISSING_ARGUMENT',
    place: parameter.place,
    message:
      `${nameOf(fn)} gets one argument from a map, so its parameter \`${parameter.name}\` (${parameter.place}) is ` +
      "undefined. Pass `withIndex: true` to give it the item's index, or `withIndex: false` if that is as you want it.",
  });
  return false;
}

/** A lazy sequence of evenly spaced numbers. It can be iterated any number of times. */
export interface Range extends Iterable<number> {
  /** How many numbers it has. It is `Infinity` if `stop` is. */
  readonly length: number;
}

/**
 * The numbers from zero up to, but not including, `stop`.
 *
 * @example
 * ```ts
 * const squares = await map((x) => x * x, range(1000));
 * ```
 */
export function range(stop: number): Range;
/**
 * The numbers from `start` towards `stop`, which is not included and may be infinite. `step` is 1 by default.
 *
 * @example
 * ```ts
 * const countdown = [...range(10, 0, -2)];
 * ```
 */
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
  const numbers: Range = {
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
  return described(numbers, { kind: 'range', start, step, count: length });
}
