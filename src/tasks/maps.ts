import { isSource } from '../map/input.js';
import type { MapCall } from '../map/map-call.js';
import { checkMapOptions, type MapOptions } from '../map/options.js';
import { gatherResults, iterateResults, type MapIterable } from '../map/results.js';
import { systemClock } from '../protocol/clock.js';
import type { TaskError } from '../protocol/errors.js';
import { warnOfExtra } from '../protocol/warnings.js';
import { show } from '../runtime/option-rules.js';
import { checkShippable, type ModuleFunction } from '../shipping/from-module.js';
import type { ObjectRef } from './object-ref.js';
import { type GroupOptions, schedulingOf } from './scheduling-options.js';
import { wantsIndex } from './second-argument.js';
import { currentSession } from './session.js';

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

/** Runs `fn` on every item of `input` in parallel, and resolves to the results. */
export async function map<Arg, Result, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: Mappable<Arg, Result>,
  input: MapInput<Arg>,
  options?: MapOptions & { withArgs?: WithArgs; safeExceptions?: Safe },
): Promise<MapResult<Arg, Result, NoInfer<WithArgs>, NoInfer<Safe>>[]> {
  warnOfExtra('map', arguments, 3);
  return mapWith('map', fn, input, options);
}

/** Runs `fn` on the items of `input` in parallel, and yields the results. Nothing starts until the first is asked for. */
export function imap<Arg, Result, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: Mappable<Arg, Result>,
  input: MapInput<Arg>,
  options?: MapOptions & { withArgs?: WithArgs; safeExceptions?: Safe },
): MapIterable<MapResult<Arg, Result, NoInfer<WithArgs>, NoInfer<Safe>>> {
  warnOfExtra('imap', arguments, 3);
  return imapWith('imap', fn, input, options);
}

export function mapWith<T>(caller: string, fn: unknown, input: unknown, options?: MapOptions): Promise<T[]> {
  return gatherResults(createMapCall(caller, fn, input, options), systemClock);
}

export function imapWith<T>(caller: string, fn: unknown, input: unknown, options?: MapOptions): MapIterable<T> {
  return iterateResults(createMapCall(caller, fn, input, options), systemClock);
}

export function createMapCall(
  caller: string,
  fn: unknown,
  input: unknown,
  given: MapOptions = {},
  groupOptions: GroupOptions = {},
): MapCall {
  checkShippable(`${caller}(fn, input)`, fn);
  if (!isSource(input)) {
    const hint = input instanceof Promise ? ' Await it first.' : '';
    throw new TypeError(
      `${caller}(fn, input): input must be iterable or async iterable, but is ${show(input)}.${hint}`,
    );
  }
  checkMapOptions(caller, given);
  const withIndex = given.withIndex ?? (!groupOptions.spreads && wantsIndex(fn));
  const scheduling = schedulingOf('map', given, { ...groupOptions, isIndexed: withIndex || undefined });
  return currentSession().map(fn, scheduling, input, { ...given, withIndex });
}
