import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { inspect } from 'node:util';

const BRAND = Symbol.for('fanray.moduleFunction');
declare const signature: unique symbol;

/** A function named by its module and export, which the driver never has to load. */
export interface ModuleFunction<F> {
  /** The module's absolute path. */
  readonly path: string;
  readonly exportName: string;
  /** Carries the function's type. It is never set. */
  readonly [signature]?: F;
}

/** Names a function by its module, for a driver that is itself bundled. A path is relative to the working folder. */
// biome-ignore lint/suspicious/noExplicitAny: a function whose type is not given must accept any input.
export function fromModule<F = (arg: any) => unknown>(
  urlOrPath: string | URL,
  exportName = 'default',
): ModuleFunction<NoInfer<F>> {
  const isUrl = urlOrPath instanceof URL || (typeof urlOrPath === 'string' && /^[a-z][\w+.-]+:/i.test(urlOrPath));
  if (isUrl ? !String(urlOrPath).startsWith('file:') : typeof urlOrPath !== 'string' || urlOrPath === '') {
    throw new TypeError(`fromModule: the module must be a path or a file: URL, but is ${inspect(urlOrPath)}.`);
  }
  if (typeof exportName !== 'string') {
    throw new TypeError(`fromModule: the export's name must be a string, but is ${inspect(exportName)}.`);
  }
  const path = isUrl ? fileURLToPath(urlOrPath) : resolve(urlOrPath as string);
  return Object.freeze({ [BRAND]: true, path, exportName });
}

export function isModuleFunction(value: unknown): value is ModuleFunction<unknown> {
  return typeof value === 'object' && value !== null && BRAND in value;
}

/** What can be sent to workers to be called. */
export type Shippable = ((...args: never[]) => unknown) | ModuleFunction<unknown>;

export function checkShippable(caller: string, fn: unknown): asserts fn is Shippable {
  if (typeof fn === 'function' || isModuleFunction(fn)) return;
  const shown = inspect(fn, {
    depth: 0,
    maxArrayLength: 5,
    maxStringLength: 80,
    breakLength: Number.POSITIVE_INFINITY,
  });
  throw new TypeError(`${caller}: fn must be a function or come from fromModule(), but is ${shown}.`);
}

/** A second parameter that a function of the user's relies on. */
export interface SecondParameter {
  name: string;
  place: string;
  /** Whether the function is written right in the call of a map. */
  isInMapCall: boolean;
}
