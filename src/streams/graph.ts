// The graph of steps that the methods of a stream build.

import type { ReadSettings, WriteSettings } from '../files/rows/settings.js';
import type { HeldInput } from '../map/input.js';
import type { BadRow } from '../options/row-options.js';
import { isModuleFunction, type Shippable } from '../shipping/from-module.js';

/** The steps that take a function, or a class with a method of that name. */
export type StepMethod = 'map' | 'flatMap' | 'filter' | 'keyBy' | 'partitionBy' | 'reduce' | 'sink';

/** `read` turns parts of files into lines or rows, `write` turns rows into parts, and `pass` does nothing. */
export type WorkKind = StepMethod | 'read' | 'write' | 'pass';

/** Where elements come from: the script's iterable, a class on workers, or files. */
export type SourceKind = 'items' | 'source' | 'text';

/** A step never changes, so a stream can be used more than once. */
export interface Step {
  /** `end` is the script, which reads the results. */
  readonly kind: WorkKind | SourceKind | 'end';
  readonly inputs: readonly StepOutput[];
  readonly fn?: Shippable;
  /** An instance that the user gave in place of a class. */
  readonly instance?: object;
  readonly parallelism?: number;
  readonly isUnchained?: boolean;
  readonly reduce?: { isFinal: boolean; isAssociative: boolean };
  /** Opens the script's iterable for one run. */
  readonly items?: () => HeldInput;
  readonly args?: readonly unknown[];
  /** `given` is the place as the user wrote it. */
  readonly text?: { given: string; path: string; chunkBytes?: number; encoding?: string; requesterPays?: boolean };
  /** Given if the files are read as rows. */
  readonly rows?: { settings: ReadSettings; onBadRow?: (row: BadRow) => unknown };
  /** The place that the script's iterable reads, if that is known. */
  readonly itemsPath?: string;
  readonly write?: { given: string; path: string; settings: WriteSettings; overwrite: boolean };
}

/** A step's output, with the route that the user has chosen for it. */
export interface StepOutput {
  readonly step: Step;
  readonly route?: 'forward' | 'broadcast';
}

/** Whether the step's own function says where each element goes. */
export function isRouter({ kind }: Pick<Step, 'kind'>): boolean {
  return kind === 'keyBy' || kind === 'partitionBy';
}

export function isSourceStep({ kind }: Step): boolean {
  return kind === 'items' || kind === 'source' || kind === 'text';
}

/** The driver cannot see what `fromModule` names, so it takes that for a function. */
export function isClassStep({ fn, kind, instance }: Pick<Step, 'fn' | 'kind' | 'instance'>): boolean {
  if (instance !== undefined) return true;
  if (fn === undefined || isModuleFunction(fn)) return false;
  const text = Function.prototype.toString.call(fn);
  // A compiler may have made a function of the class. `Array` has such methods too, and is none.
  return /^class\b/.test(text) || (typeof fn.prototype?.[kind] === 'function' && !text.includes('[native code]'));
}

/** Whether a value is an instance with the step's method. Arrays and streams have a `map` too, and do not count. */
export function isInstanceWith(value: unknown, method: string): value is object {
  const found: unknown = typeof value === 'object' && value !== null && Reflect.get(value, method);
  return (
    typeof found === 'function' &&
    !Function.prototype.toString.call(found).includes('[native code]') &&
    !('keyBy' in (value as object) && 'toArray' in (value as object))
  );
}

/** The output of a stream that has been started. */
export interface StreamOutput {
  /** Yields the output, some elements at a time. Nothing runs until the first are asked for. */
  batches(): AsyncGenerator<unknown[]>;
  /** Makes `batches` end, even while it waits. */
  leave(): void;
}
