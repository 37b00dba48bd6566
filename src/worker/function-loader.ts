// Makes a runner's function from its bundle and captured values, and watches whether the function changes those values.
import { pathToFileURL } from 'node:url';
import { FanrayError } from '../protocol/errors.js';
import { isOwnObject, type ShapeLeaf, shapeOf } from '../protocol/shape.js';
import type { Revive } from '../protocol/values/handles.js';
import { type Warning, writeWarning } from '../protocol/warnings.js';
import { type BundleModule, type Captured, EVALUATE, type WorkerGlobal } from '../protocol/worker-global.js';
import type { ItemFunction } from './item-loop.js';
import { loadWarnings, readCaptured, type Watched, watchedIn } from './linker.js';

const WATCHED_LEAVES = 300;

type Seen = Watched & { before: Map<string, ShapeLeaf> };

export class FunctionLoader {
  readonly #path: string;
  readonly #support: WorkerGlobal;
  readonly #revive: Revive;
  readonly #factories = new Map<string, BundleModule['default']>();
  #bundle: BundleModule | undefined;
  /** The script's set-up runs once in a process. This has the values that it ran with, and the function that it gave. */
  #setUp: { captured: Buffer; fn: ItemFunction } | undefined;
  #watched: Seen[] = [];
  #jobs = 0;

  constructor(path: string, support: WorkerGlobal, revive: Revive) {
    this.#path = path;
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

  /** `factory` is code that a worker shipped, and `setup` the values that the script's set-up needs before that runs. */
  async load(captured: Buffer, factory: string | undefined, setup: Buffer | undefined): Promise<ItemFunction> {
    this.#bundle ??= await import(pathToFileURL(this.#path).href);
    if (factory === undefined) return this.#loadOwn(captured);
    if (setup !== undefined) await this.#loadOwn(setup);
    if (!this.#factories.has(factory)) this.#factories.set(factory, this.evaluate(factory) as BundleModule['default']);
    return this.#make(this.#factories.get(factory) as BundleModule['default'], captured);
  }

  /** Looks after the first job, and then ever more seldom. */
  checkWrites(warn: (warning: Warning) => void): void {
    for (const warning of loadWarnings.splice(0)) warn(warning);
    if (process.exitCode) warn(writeWarning('process.exitCode', 'on a worker'));
    process.exitCode = undefined;
    if (this.#watched.length === 0 || !Number.isInteger(Math.log2(++this.#jobs))) return;
    const changed = this.#watched.filter(hasChanged);
    this.#watched = this.#watched.filter((one) => !changed.includes(one));
    for (const { name, place } of changed) warn(writeWarning(name, place));
  }

  async #loadOwn(captured: Buffer): Promise<ItemFunction> {
    if (this.#setUp?.captured.equals(captured)) return this.#setUp.fn;
    // The pool then starts another process.
    if (this.#setUp !== undefined) throw new FanrayError('This process has been set up with other values.');
    const fn = await this.#make((this.#bundle as BundleModule).default, captured);
    if (this.#support.setUp !== undefined) this.#setUp = { captured: Buffer.from(captured), fn };
    return fn;
  }

  async #make(make: BundleModule['default'], entry: Buffer): Promise<ItemFunction> {
    const captured: Captured = readCaptured(entry, this.#revive);
    const fn = (await make(captured)) as ItemFunction;
    this.#jobs = 0;
    this.#watched = (watchedIn.get(captured) ?? []).map((one) => ({ ...one, before: leavesOf(one.value) }));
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
