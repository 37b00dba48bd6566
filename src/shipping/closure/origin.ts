// What differs between shipping from a script, from a worker, and for a class inside a value.

import type { Variable } from 'eslint-scope';
import { exportOf } from './exports.js';
import { type Import, importOf } from './imports.js';
import type { AnyFunction } from './inspector.js';
import type { CallSite } from './running-scripts.js';
import type { Located, Script } from './script.js';

/** What goes with a function of a script, whether or not the function names it. */
export interface Extras {
  /** The functions that were given to `setup`. */
  setups: readonly AnyFunction[];
  /** Whether that call was made by a running script, and not by the top level of a module that it imported. */
  isFromScript(setup: AnyFunction): boolean;
  /** For each call of `registerClass`, the function that stands for it. */
  registered: readonly AnyFunction[];
  /** The classes of the items. */
  classes: readonly { name: string }[];
}

/** Where a function is being shipped from, which decides what its worker can get without a copy. */
export interface Origin {
  /** The files that a worker must never import. */
  drivers: ReadonlySet<string>;
  /** Whether it is a script, whose declarations, settings and module state workers are given. */
  repeatsSetup?: boolean;
  /** Whether to capture just as format 1 did, so as to find the identity that it gave to the code. */
  isFormat1?: boolean;
  /** Whether what is captured is a class that travels inside a value. */
  isDefinition?: boolean;
  /** The calls that are running. */
  sites?: readonly CallSite[];
  /** What a worker has without being sent it. */
  aliases?: ReadonlyMap<unknown, Import>;
  extras?: Extras;
  external?: readonly string[];
  /** The way to a function that need not even be looked at. */
  known?(fn: AnyFunction): Import | undefined;
  /** The way to a function, if it need not be cut out of its script. */
  exported(fn: AnyFunction, script: Script, located: Located): Import | undefined;
  imported(script: Script, variable: Variable): Import | undefined;
  /** Whether a name means the same on the worker, as Node's globals do. */
  isShared?(script: Script, variable: Variable | undefined, name: string): boolean;
}

export function scriptOrigin(drivers: ReadonlySet<string>): Origin {
  return {
    drivers,
    exported: (fn, script, located) => (drivers.has(script.file) ? undefined : exportOf(fn, script, located)),
    imported: importOf,
  };
}
