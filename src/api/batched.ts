// `batched`, for functions that take many items at once.

import { warnOfExtra } from '../common/warnings.js';
import type { MapOptions } from '../options/map-options.js';
import { anInteger, checkOptions, checkValue } from '../options/rules.js';
import { batchingOf, newBatched } from '../shipping/batched.js';
import { checkShippable, type ModuleFunction } from '../shipping/from-module.js';

/** The options of `batched`. */
export interface BatchedOptions {
  /** The most items that one call gets. Default: none, as it must be given. */
  size: number;
}

const MOST_AT_ONCE = 100_000;

/**
 * Turns a function of many items into one that `map`, `imap`, `submit` and a stream's steps take. Results, errors and
 * checkpoints stay for each item. In a map, a call that throws is made again with halves, so only guilty items fail.
 *
 * @example
 * ```ts
 * const lengths = await map(batched((texts: string[]) => texts.map((text) => text.length), { size: 32 }), urls);
 * ```
 */
export function batched<Item, Result>(
  fn:
    | ((items: Item[]) => ArrayLike<Result> | PromiseLike<ArrayLike<Result>>)
    | ModuleFunction<(items: Item[]) => ArrayLike<Result> | PromiseLike<ArrayLike<Result>>>,
  options: BatchedOptions,
): (item: Item) => Promise<Awaited<Result>>;
/** A function that gives nothing can be a stream's `sink`. */
export function batched<Item>(
  fn: (items: Item[]) => undefined | PromiseLike<void>,
  options: BatchedOptions,
): (item: Item) => Promise<void>;
export function batched(fn: unknown, options: BatchedOptions): (item: unknown) => Promise<unknown> {
  warnOfExtra('batched', arguments, 2);
  checkShippable('batched(fn, { size })', fn);
  const rule = anInteger(1, MOST_AT_ONCE);
  checkOptions('batched', options ?? {}, { size: rule }, { batchSize: 'size' });
  checkValue('batched: the option `size`', options?.size, rule);
  return newBatched(fn, options.size);
}

export function isBatched(fn: unknown): true | undefined {
  return batchingOf(fn) && true;
}

/** The items of one call run at once, so for such a function `itemConcurrency` counts calls. */
export function withBatching<Options extends MapOptions>(fn: unknown, options: Options): Options {
  const size = batchingOf(fn)?.size;
  if (size === undefined) return options;
  if (options.withIndex)
    throw new TypeError('A batched function gets no indices. Leave `withIndex` out, and number the items themselves.');
  return { ...options, itemConcurrency: Math.min(MOST_AT_ONCE, size * (options.itemConcurrency ?? 1)) };
}
