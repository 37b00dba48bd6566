// Makes a runner's function from its bundle and its captured values, and watches whether the function changes those
// values.

import { createRequire, isBuiltin } from 'node:module';
import { dirname, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { FanrayError } from '../common/errors.js';
import { importFile } from '../common/process.js';
import { type Warning, writeWarning } from '../common/warnings.js';
import { isOwnObject, type ShapeLeaf, shapeOf } from '../protocol/shape.js';
import type { Revive } from '../protocol/values/handles.js';
import {
  type BundleModule,
  type Captured,
  EVALUATE,
  type ModulePlace,
  type WorkerGlobal,
} from '../protocol/worker-global.js';
import type { ItemFunction } from './item-loop.js';
import { Linker, loadWarnings, readCaptured, type Watched, watchedIn } from './linker.js';
import { Constants } from './state-copy.js';

const WATCHED_LEAVES = 300;

type Seen = Watched & { before: Map<string, ShapeLeaf> };

export class FunctionLoader {
  /** The constants of the function that was loaded last. */
  constants = new Constants();
  readonly path: string;
  readonly #support: WorkerGlobal;
  readonly #revive: Revive;
  readonly #factories = new Map<string, BundleModule['default']>();
  #bundle: BundleModule | undefined;
  /**
   * The script's set-up runs once in a process. This has the values that it ran with, and the function that it gave.
   */
  #setUp: { captured: Buffer; fn: ItemFunction } | undefined;
  #watched: Seen[] = [];
  #assignmentCount = 0;

  constructor(path: string, support: WorkerGlobal, revive: Revive) {
    this.path = path;
    this.#support = support;
    this.#revive = revive;
  }

  get setUpWith(): Buffer | undefined {
    return this.#setUp?.captured;
  }

  /** Runs code in the bundle's top-level scope. */
  evaluate(code: string): unknown {
    return this.#bundle?.[EVALUATE]?.(code);
  }

  /**
   * `factory` is code that a worker shipped, and `setup` the values that the script's set-up needs before that runs.
   */
  async load(captured: Buffer, factory: string | undefined, setup: Buffer | undefined): Promise<ItemFunction> {
    this.#bundle ??= await importFile<BundleModule>(this.path);
    if (factory === undefined) return this.#loadOwn(captured);
    if (setup !== undefined) await this.#loadOwn(setup);
    if (!this.#factories.has(factory)) this.#factories.set(factory, this.evaluate(factory) as BundleModule['default']);
    return this.#make(this.#factories.get(factory) as BundleModule['default'], captured);
  }

  /** Checks after the first assignment, and then after ever fewer of them. */
  checkWrites(warn: (warning: Warning) => void): void {
    for (const warning of loadWarnings.splice(0)) warn(warning);
    if (process.exitCode) warn(writeWarning('process.exitCode', 'on a worker'));
    process.exitCode = undefined;
    if (this.#watched.length === 0 || !Number.isInteger(Math.log2(++this.#assignmentCount))) return;
    const changed = this.#watched.filter((one) => !this.constants.steps.has(one.value as object) && hasChanged(one));
    this.#watched = this.#watched.filter((one) => !changed.includes(one));
    for (const { name, place } of changed) warn(writeWarning(name, place));
  }

  async #loadOwn(captured: Buffer): Promise<ItemFunction> {
    if (this.#setUp?.captured.equals(captured)) return this.#setUp.fn;
    // After this error the pool starts another process.
    if (this.#setUp !== undefined) throw new FanrayError('This process has been set up with other values.');
    const fn = await this.#make((this.#bundle as BundleModule).default, captured);
    if (this.#support.setUp !== undefined) this.#setUp = { captured: Buffer.from(captured), fn };
    return fn;
  }

  async #make(make: BundleModule['default'], entry: Buffer): Promise<ItemFunction> {
    const captured: Captured = readCaptured(entry, this.#revive);
    const fn = (await make(captured)) as ItemFunction;
    this.#assignmentCount = 0;
    const watched = watchedIn.get(captured) ?? [];
    this.constants = new Constants(watched);
    this.#watched = watched.filter(({ place }) => place !== '').map((one) => ({ ...one, before: leavesOf(one.value) }));
    return fn;
  }
}

/** A field that gets its first value, and a cache that grows, change no answer. Nor does what a client does inside. */
function hasChanged({ value, before }: Seen): boolean {
  const now = leavesOf(value);
  return [...before].some(([path, { text, isForeign }]) => {
    const isLazy = isForeign || text === 'undefined' || text === 'null' || /cache|memo/i.test(path);
    const after = now.get(path)?.text ?? text;
    return !isLazy && after !== text && !(text.startsWith('keys') && text !== 'keys 0');
  });
}

function leavesOf(value: unknown): Map<string, ShapeLeaf> {
  return shapeOf(value, WATCHED_LEAVES, (object) => typeof object === 'function' || isOwnObject(object)).leaves;
}

/** What a bundle finds under the worker's global symbol. `root` stands for the program's root. */
export function bundleSupport(library: object, makers: object, root: string): WorkerGlobal {
  const support: WorkerGlobal = {
    library,
    makers: { ...makers, bound },
    place: (path) => placeOf(resolve(root, path)),
    requireFrom: createRequire,
    variables: {},
    linker: (captured, parts, isDefinition) =>
      new Linker(captured, parts, isDefinition, (remade) => {
        support.setUp = { parts, remade };
      }),
    link: (captured, parts) => new Linker(captured, parts, false, () => {}).link(),
  };
  return support;
}

/**
 * The list is read at each call, as it is linked only after this returns. A method of a package's object goes by its
 * name.
 */
function bound(binding: [target: string | ((...args: unknown[]) => unknown), self: unknown, args: unknown[]]): object {
  return (...more: unknown[]) => {
    const [target, self, args] = binding;
    return Reflect.apply(typeof target === 'string' ? Reflect.get(self as object, target) : target, self, [
      ...args,
      ...more,
    ]);
  };
}

function placeOf(filename: string): ModulePlace {
  const url = pathToFileURL(filename).href;
  const require = createRequire(filename);
  const resolveUrl = (specifier: string): string => {
    if (/^(\.{0,2}\/|\w+:)/.test(specifier)) return new URL(specifier, url).href;
    return isBuiltin(specifier) ? `node:${specifier}` : pathToFileURL(require.resolve(specifier)).href;
  };
  return { url, filename, dirname: dirname(filename), require, resolve: resolveUrl };
}
