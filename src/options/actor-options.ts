// The options of actors and of their calls.

import { quote } from '../common/errors.js';
import { type MapOptions, rulesFor } from './map-options.js';
import {
  aBoolean,
  aDuration,
  anInteger,
  aText,
  checkOptions,
  checkValue,
  either,
  type Rule,
  show,
  texts,
} from './rules.js';

/** The options of `actor`, and of a class's `options`. */
export interface ActorOptions
  extends Pick<MapOptions, 'memoryMb' | 'resources' | 'env' | 'include' | 'external' | 'logs' | 'events'> {
  /** A named actor outlives its driver, and `getActor` finds it. Default: none, so it ends with its driver. */
  name?: string;
  /** If the name is taken, give that actor's handle. Default: `false`, with which that is an error. */
  getIfExists?: boolean;
  /** How many async calls that belong to no group may overlap. Default: 1. */
  maxConcurrency?: number;
  /** Further groups of calls, each with a limit of its own, such as `{ io: 2 }`. Default: none. */
  concurrencyGroups?: Readonly<Record<string, number>>;
  /** Options for all the calls of a method, such as `{ read: { group: 'io' } }`. Default: none. */
  methods?: Readonly<Record<string, CallOptions>>;
  /** How many instances stand behind the handle. A call goes to the least busy. Default: 1. */
  replicas?: number;
  /** How often it is restarted after a crash, from its last saved state. It may be `Infinity`. Default: 3. */
  maxRestarts?: number;
  /** How often a call that a crash has interrupted is run again. It may be `Infinity`. Default: 0. */
  maxTaskRetries?: number;
  /** Fields that are not saved. The constructor runs again to rebuild them. Default: none. */
  transient?: readonly string[];
  /** After this long without a call it sleeps, and costs nothing until the next. Default: 10,000. */
  idleTimeoutMs?: number;
}

/** The options of a call of an actor's method. */
export interface CallOptions {
  /** One of the actor's `concurrencyGroups`. Default: the method's group, or else none. */
  group?: string;
  /** Record run events, for `fanray timeline`. Default: what the actor does. */
  events?: boolean;
}

/** The options that an actor keeps for life, with their defaults filled in. They are plain JSON. */
export interface ActorSettings {
  maxConcurrency: number;
  groups: [name: string, limit: number][];
  methods: [name: string, options: CallOptions][];
  maxRestarts: number;
  maxTaskRetries: number;
  transient: readonly string[];
  idleTimeoutMs: number;
}

const aLimit = anInteger(1, 100_000);
const aCount = either(anInteger(0), {
  expected: 'Infinity',
  isType: (value) => value === Number.POSITIVE_INFINITY,
});
const aRecord: Rule = { expected: 'a plain object', isType: (value) => value?.constructor?.name === 'Object' };

export const anActorName: Rule = {
  ...aText,
  expected: 'a string of 1 to 1,000 characters',
  inRange: (name: string) => name.length > 0 && name.length <= 1000,
};

const RULES: Record<Exclude<keyof ActorOptions, keyof MapOptions>, Rule> = {
  ...rulesFor('actor'),
  name: anActorName,
  getIfExists: aBoolean,
  maxConcurrency: aLimit,
  concurrencyGroups: aRecord,
  methods: aRecord,
  replicas: anInteger(1, 1000),
  maxRestarts: aCount,
  maxTaskRetries: aCount,
  transient: texts,
  idleTimeoutMs: aDuration(0),
};

const ALIASES: Record<string, keyof ActorOptions> = {
  lifetime: 'name',
  retries: 'maxTaskRetries',
  concurrency: 'maxConcurrency',
  num_cpus: 'memoryMb',
  runtime_env: 'env',
  enable_task_events: 'events',
};

export function checkCallOptions(caller: string, options: unknown): void {
  checkOptions(caller, options, { group: aText, events: aBoolean });
}

export function checkActorOptions(caller: string, options: ActorOptions): void {
  checkOptions(caller, options, RULES, ALIASES);
  for (const [name, limit] of Object.entries(options.concurrencyGroups ?? {}))
    checkValue(`${caller}: the limit of the group ${quote(name)}`, limit, aLimit);
  for (const [name, given] of Object.entries(options.methods ?? {}))
    checkCallOptions(`${caller}: the method ${quote(name)}`, given);
}

/** Fills in the defaults, and checks the options that depend on each other. */
export function settingsOf(options: ActorOptions): ActorSettings {
  const { maxConcurrency = 1, maxRestarts = 3, maxTaskRetries = 0, transient = [], idleTimeoutMs = 10_000 } = options;
  if (options.getIfExists && options.name === undefined)
    throw new TypeError('The option `getIfExists` needs a `name`.');
  const groups = Object.entries(options.concurrencyGroups ?? {});
  const methods = Object.entries(options.methods ?? {});
  for (const [, { group }] of methods) {
    if (group !== undefined && !groups.some(([name]) => name === group)) throw unknownGroup(group, groups);
  }
  return structuredClone({
    maxConcurrency,
    groups,
    methods,
    transient,
    idleTimeoutMs,
    maxRestarts: Math.min(maxRestarts, Number.MAX_SAFE_INTEGER),
    maxTaskRetries: Math.min(maxTaskRetries, Number.MAX_SAFE_INTEGER),
  });
}

export function unknownGroup(group: string, groups: ActorSettings['groups']): RangeError {
  const known = groups.map(([name]) => quote(name)).join(', ') || 'none';
  return new RangeError(`The actor has no group ${quote(group)}. Its option \`concurrencyGroups\` names ${known}.`);
}

/** Whether the actor runs only one call at a time. */
export function isSequential({ maxConcurrency, groups }: ActorSettings): boolean {
  return maxConcurrency === 1 && groups.length === 0;
}

/** Any class that can be made an actor. */
// biome-ignore lint/suspicious/noExplicitAny: only `any` lets parameters of every type be inferred.
export type ActorConstructor = new (...args: any[]) => object;

/** Refuses a class that cannot be an actor. */
export function checkClass(type: unknown): asserts type is ActorConstructor {
  const prototype: unknown = typeof type === 'function' ? type.prototype : undefined;
  if (typeof prototype !== 'object' || prototype === null)
    throw new TypeError(`actor(Class): expected a class, or one from fromModule(), but got ${show(type)}.`);
  if ('then' in prototype)
    throw new TypeError('actor(Class): a method cannot be named `then`, as `await` would call it. Rename it.');
  if ('saveState' in prototype !== 'loadState' in prototype)
    throw new TypeError('actor(Class): saveState() and loadState(state) go together. Give it both, or neither.');
}
