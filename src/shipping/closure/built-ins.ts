// Recognizes Node's own objects and functions, which workers have too.

import { isBuiltin } from 'node:module';

/** The path to something that every Node has, from the global object or from a built-in module. */
export interface BuiltIn {
  module?: string;
  members: string[];
}

/** Node's own globals are hidden from enumeration, but for these. Whatever else can be enumerated, the program set. */
const ENUMERABLE_GLOBALS =
  /^(global|(set|clear)(Immediate|Interval|Timeout)|queueMicrotask|structuredClone|atob|btoa|performance|fetch|navigator|crypto|(local|session)Storage)$/;

/** Other getters on the global object load code, or warn, when they are read. */
const SAFE_GETTERS = new Set(['process', 'Buffer']);

const known = new Map<unknown, BuiltIn>();
let modulesSeen = 0;

export function isProgramsGlobal(name: string): boolean {
  return Object.prototype.propertyIsEnumerable.call(globalThis, name) && !ENUMERABLE_GLOBALS.test(name);
}

/** Names a global, a built-in module, or a function that one of them holds. `process.env` stays the worker's own. */
export function builtInOf(value: unknown): BuiltIn | undefined {
  if (known.size === 0) learnGlobals();
  // Only the modules that are loaded can have given the value, and loading the others would be slow and noisy.
  const { moduleLoadList = [] } = process as { moduleLoadList?: string[] };
  for (; modulesSeen < moduleLoadList.length; modulesSeen++) {
    const module = `node:${/^NativeModule (?!_)(.*)/.exec(moduleLoadList[modulesSeen] as string)?.[1]}`;
    // `fs.promises` can be had without loading the module that it is.
    for (const name of /^node:(fs|dns)$/.test(module) ? [module, `${module}/promises`] : [module]) {
      if (isBuiltin(name)) learn(process.getBuiltinModule(name), { module: name, members: [] });
    }
  }
  return known.get(value);
}

/**
 * A function that is reached through a getter, as `fetch` and `crypto.randomBytes` can be, is found by its own name.
 */
export function builtInByName(fn: { name: string }): BuiltIn | undefined {
  for (const [holder, way] of known) {
    if (way.members.length > (way.module === undefined ? 1 : 0) || !Object.hasOwn(holder as object, fn.name)) continue;
    if ((holder as Record<string, unknown>)[fn.name] === fn) return { ...way, members: [...way.members, fn.name] };
  }
  return undefined;
}

function learnGlobals(): void {
  known.set(globalThis, { members: [] }).set(process.env, { members: ['process', 'env'] });
  const globals = Object.entries(Object.getOwnPropertyDescriptors(globalThis))
    .filter(
      ([name]) =>
        !isProgramsGlobal(name) && !name.startsWith('_') && !isBuiltin(name.replace(/^(console|process)$/, '')),
    )
    .map(([name, { value }]) => [name, SAFE_GETTERS.has(name) ? Reflect.get(globalThis, name) : value] as const);
  // The shortest way to each value wins, so the globals themselves go first.
  for (const [name, value] of globals) if (isObject(value) && !known.has(value)) known.set(value, { members: [name] });
  for (const [name, value] of globals) if (value !== globalThis) learn(value, { members: [name] });
}

function learn(holder: unknown, way: BuiltIn): void {
  if (!isObject(holder)) return;
  if (!known.has(holder)) known.set(holder, way);
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(holder))) {
    const inner = { ...way, members: [...way.members, name] };
    if (name === 'prototype' && typeof holder === 'function') learn(value, inner);
    else if ((typeof value === 'function' || typeof value === 'symbol') && !known.has(value)) known.set(value, inner);
  }
}

function isObject(value: unknown): value is object {
  return Object(value) === value;
}
