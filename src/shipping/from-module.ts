// The types of what can be shipped.

import { show } from '../options/rules.js';

export const MODULE_FUNCTION = Symbol.for('fanray.moduleFunction');
declare const signature: unique symbol;

/** A function named by its module and export, which the driver never has to load. */
export interface ModuleFunction<F> {
  /** The module's absolute path. */
  readonly path: string;
  /** The name of the export. */
  readonly exportName: string;
  /** Carries the function's type. It is never set. */
  readonly [signature]?: F;
}

export function isModuleFunction(value: unknown): value is ModuleFunction<unknown> {
  return typeof value === 'object' && value !== null && MODULE_FUNCTION in value;
}

/** What can be sent to workers to be called. */
export type Shippable = ((...args: never[]) => unknown) | ModuleFunction<unknown>;

export function checkShippable(caller: string, fn: unknown): asserts fn is Shippable {
  if (typeof fn === 'function' || isModuleFunction(fn)) return;

  throw new TypeError(`${caller}: fn must be a function or come from fromModule(), but is ${show(fn)}.`);
}

/** A second parameter that a function of the user's relies on. */
export interface SecondParameter {
  name: string;
  place: string;
  /** Whether the function is written right in the call of a map. */
  isInMapCall: boolean;
  /** A third parameter, in which an array's `map` would pass the array. */
  third?: string;
}
