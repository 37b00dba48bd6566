// Describes the wrappers that fanray puts around users' functions, so that workers can rebuild them.

import type { Shippable } from './from-module.js';

export type Notes = Record<string, string | undefined>;

/** How a worker makes again a function that fanray made of the user's, such as a remote function. */
export interface WrapperSpec {
  /** One of the worker's makers. It is called with the functions, the data and the notes. */
  maker: string;
  functions: readonly Shippable[];
  data: unknown;
  /**
   * Notes go to the worker, and are not part of the code's identity. They are asked for after the functions have been
   * captured.
   */
  notes?(): Notes;
  /** Those of its functions that run once in a worker before any item, and so may write to the script's variables. */
  setsUp?: readonly Shippable[];
  /** What its functions need shipped beside them. */
  files?: { include?: readonly string[]; external?: readonly string[] };
}

const wrapperSpecs = new WeakMap<object, () => WrapperSpec>();
const ingredients = new WeakSet<object>();

export function withWrapperSpec<Made extends object>(
  made: Made,
  main: Shippable,
  wrapperSpec: () => WrapperSpec,
): Made {
  wrapperSpecs.set(made, wrapperSpec);
  ingredients.add(main);
  return made;
}

export function wrapperSpecOf(value: unknown): WrapperSpec | undefined {
  return wrapperSpecs.get(value as object)?.();
}

/** Whether fanray has made a function of it, which tells our `remote` from any other of that name. */
export function isWrapped(fn: Shippable): boolean {
  return ingredients.has(fn);
}
