// The description of a captured function, from which its module is generated.

import type { ClassLabel } from '../../protocol/values/classes.js';
import type { Notes } from '../wrapper-spec.js';
import type { BuiltIn } from './built-ins.js';
import type { Excerpt } from './excerpt.js';
import type { Import, ModuleRequest } from './imports.js';

/** A value that is not data, with how a worker gets it. */
export type Part =
  /** A function that names a class's private members is written inside that class, which is its `host`. */
  | { kind: 'excerpt'; name: string; excerpt: Excerpt; host?: number }
  | { kind: 'import'; source: Import }
  | { kind: 'builtIn'; source: BuiltIn }
  /** A plain object with accessors or hidden keys. Its properties come with the captured data. */
  | { kind: 'object'; hasPrototype: boolean }
  /** A wrapper that the worker rebuilds from other parts and a captured value. */
  | { kind: 'made'; maker: string; parts: number[]; value: number; notes?: Notes }
  | { kind: 'promisified'; part: number }
  | { kind: 'symbol'; description: string | undefined; isRegistered: boolean }
  /** The numbers are those of the cells that hold its target and its handler. */
  | { kind: 'proxy'; target: number; handler: number }
  /** The last three are the steps of the script's set-up. This one runs a declaration's initializer. */
  | { kind: 'remade'; name: string; excerpt: Excerpt; members: string[] }
  | { kind: 'setting'; excerpt: Excerpt }
  | { kind: 'setup'; part: number };

/** A variable that shipped functions use and do not declare. Functions that shared one on the driver still do. */
export type Cell = { name: string } & (
  | { kind: 'value'; value: number }
  | { kind: 'part'; part: number }
  | { kind: 'import'; source: Import }
  /** The helper with which esbuild, and so tsx, names functions. */
  | { kind: 'namer' }
);

/** A function with all that it refers to. */
export interface Closure {
  /** The function itself is the first. */
  parts: Part[];
  /** An order in which the parts can be made: a class comes after its base, and set-up after all that needs none. */
  order: number[];
  cells: Cell[];
  /** The folder that the shipped code's paths are relative to. */
  root: string;
  /** Whether default imports of CommonJS modules follow Node's rule, rather than that of compilers. */
  isNativeModule: boolean;
  /** The options `include` and `external` of the remote functions in the closure. */
  include: string[];
  external: string[];
  /** By number, the parts that are classes whose instances can travel. */
  labels?: ReadonlyMap<number, ClassLabel>;
  /** The same for classes that only the user's modules use. */
  moduleClasses?: { way: Import; label: ClassLabel }[];
  /** Where in the user's modules each of the captured states belongs. */
  states?: Import[];
  /** The same for the constants that a worker compares with the script's. */
  constants?: Import[];
  /** The objects that the function is not meant to change, each in a cell or in one of the user's modules. */
  watched?: (({ cell: Cell } | { way: Import }) & { name: string; place: string })[];
  /** The packages that the script imports only for what they do. */
  bareImports?: ModuleRequest[];
}

export function isStep({ kind }: Part): boolean {
  return kind === 'remade' || kind === 'setting' || kind === 'setup';
}

export function excerptsOf(parts: readonly Part[]): Excerpt[] {
  return parts.flatMap((part) => ('excerpt' in part ? part.excerpt : []));
}

/**
 * Orders the parts: first those that need no set-up, and then each step of the set-up with the parts that waited for
 * it.
 */
export function orderParts(
  parts: readonly Part[],
  needs: ReadonlyMap<number, (number | undefined)[]>,
  steps: readonly number[],
): number[] {
  const order = new Set([...parts.keys()].filter((part) => !needs.has(part) && !steps.includes(part)));
  const place = (part: number | undefined, way: readonly number[]): boolean => {
    if (part === undefined || order.has(part) || way.includes(part)) return true;
    const isReady =
      !isStep(parts[part] as Part) && (needs.get(part) ?? []).every((needed) => place(needed, [...way, part]));
    if (isReady) order.add(part);
    return isReady;
  };
  for (const step of [undefined, ...steps]) {
    if (step !== undefined) order.add(step);
    for (const part of parts.keys()) place(part, []);
  }
  return [...order];
}
