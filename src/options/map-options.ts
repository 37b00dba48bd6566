// Every option of a map is declared here: its type and comment, and then its row in the table. Tasks, pools, streams
// and actors take their own options from the same table.

import { types } from 'node:util';
import { variablesOf } from '../common/environment.js';
import { type TaskError, TaskTimeoutError } from '../common/errors.js';
import { aListOfLimits, idOf, type Limit, rulesOf } from './limits.js';
import {
  aBoolean,
  aConcurrency,
  aDuration,
  aFunction,
  amounts,
  anInteger,
  aPositiveNumber,
  aText,
  checkOptions,
  either,
  oneOf,
  overlay,
  type Rule,
  texts,
} from './rules.js';
import type { MapStats } from './stats.js';

/** How work is shown, and what it may cost. */
export interface ReportOptions {
  /** Show a progress bar on stderr. Default: if that is a terminal. Elsewhere `true` prints a line every 5 s. */
  progress?: boolean;
  /**
   * Show what workers print, marked with its origin. `'inherit'` leaves it as it is, where the worker runs. Default:
   * `true`.
   */
  logs?: boolean | 'inherit';
  /** Record run events, for `fanray timeline`. Default: `true`. */
  events?: boolean;
  /** Stop with a `BudgetExceededError` before the estimated cost passes this. Default: no limit. */
  maxCostUsd?: number;
}

/** The options of `map`, `imap` and `remote`. `Arg` is the type of the items, which the functions of `limits` get. */
export interface MapOptions<Arg = unknown> extends ReportOptions {
  /** The most batches in flight. Given here, the call has a cap of its own. Default: the runtime's. */
  concurrency?: number;
  /**
   * The most items in one batch. Batches near the end are smaller, unless `adaptiveTailBatching` is off. Default:
   * `'auto'`, which starts at one and follows measured time and bytes.
   */
  batchSize?: number | 'auto';
  /** With a known length, halve the batches near the end. Default: `true`. */
  adaptiveTailBatching?: boolean;
  /** The input's length, where it has neither `length` nor `size`. Default: unknown. */
  total?: number;
  /** Halving starts when at most this many batches remain for each worker. Default: 2. */
  tailBatchesPerWorker?: number;
  /** Halving stops at this size. Default: `itemConcurrency`. */
  tailMinBatchSize?: number;
  /** A batch that runs far over its expected time gives up the items that it has not started. Default: `true`. */
  handBack?: boolean;
  /** Run a second copy of a batch that takes far longer than the others. The first to finish wins. Default: `false`. */
  speculate?: boolean;
  /** Items of one batch that run at once, for functions that mostly wait. Default: 1. */
  itemConcurrency?: number;
  /** Yield in the input's order, or as results are ready. Default: `true`. */
  keepOrder?: boolean;
  /** The most items read but not yet yielded. Default: 262,144, and more for `map` or a wide run. */
  window?: number;
  /** Give the function the item's index too. Default: only if it is written in the call, with a second parameter. */
  withIndex?: boolean;
  /** Yield `[arg, result]`. Default: `false`. */
  withArgs?: boolean;
  /** Yield a failed item's `TaskError` instead of throwing it. Default: `false`. */
  safeExceptions?: boolean;
  /** Called once for each item that finally fails, just before its error is yielded or thrown. Default: none. */
  onError?: (error: TaskError) => unknown;
  /** The longest that one item may run. It stops a busy loop or a blocked native call too. Default: no limit. */
  timeoutMs?: number;
  /** Further attempts after a throw or a timeout. Default: 0. */
  retries?: number;
  /** Only errors for which this is true are retried. It runs on the worker, and gets what was thrown. Default: all are. */
  // biome-ignore lint/suspicious/noExplicitAny: Anything can be thrown, and callers look at fields such as `status`.
  retryIf?: (error: any) => unknown;
  /** The wait before each retry. Default: about 200 ms, doubling up to 20 s. */
  retryDelayMs?: number;
  /**
   * Further attempts for an item that was found to have killed its worker. Finding it may take a few more runs.
   * Default: 2.
   */
  crashRetries?: number;
  /** With `safeExceptions`: throw once more items than this have failed. Default: no limit. */
  maxFailures?: number;
  /** With `safeExceptions`: throw once more than this fraction has failed, of at least 100 items. Default: no limit. */
  maxFailureRate?: number;
  /**
   * A name, any text. A later run with the same name replays stored results and computes only the rest. Default: none.
   */
  checkpoint?: string;
  /** What to do when the checkpoint was made by other code. Default: `'error'`. */
  onCodeChange?: 'error' | 'reuse' | 'recompute';
  /** Replay stored failures instead of running those items again. Default: `false`. */
  replayErrors?: boolean;
  /** Stop, and reject with the signal's reason. Default: none. */
  signal?: AbortSignal;
  /** End after this many results. Default: no limit. */
  limit?: number;
  /** End after this long. Default: no limit. */
  timeBudgetMs?: number;
  /** The most items started in any second, over all workers. Default: no limit. */
  rateLimit?: number;
  /** Limits by key and by weight, over all workers, which count retries too. Default: none. */
  limits?: readonly Limit<Arg>[];
  /** Run on the smallest deployed executor with at least this much memory. Default: the stack's first executor. */
  memoryMb?: number;
  /** What each running item or task holds of the amounts named in `init`. Default: nothing. */
  resources?: Readonly<Record<string, number>>;
  /**
   * Environment variables for the function, over those that it gets from the script. One that is `undefined` is unset.
   * Default: none.
   */
  env?: Readonly<Record<string, string | undefined>>;
  /** Files and folders that the function reads, relative to the working folder. Default: none. */
  include?: readonly string[];
  /** Packages to ship whole instead of bundled, such as those with native addons. Default: none. */
  external?: readonly string[];
  /** Called as the stats change, at most ten times a second, and once at the end. Default: none. */
  onProgress?: (stats: MapStats) => unknown;
  /** Gives a text to show at the end of the progress bar. It is called whenever the bar is drawn. Default: none. */
  progressText?: () => string | undefined;
}

/** The options with which `map` and `imap` watch a generator function. They change the type of the results. */
export interface YieldOptions<Arg = unknown> {
  /**
   * For a generator function. It pauses while this is called in the script with all that it has yielded, and is closed
   * if this gives `false`. Each item's result is then a {@link GeneratorResult}. Default: none.
   */
  // biome-ignore lint/suspicious/noExplicitAny: The options do not know the function, so callers name the type that it yields.
  onYield?: (values: any[], arg: Arg) => unknown;
  /** After how many values `onYield` is called, as in `[1, 4, 16]`. Default: after every value. */
  checkAt?: readonly number[];
}

/** An item's result in a map that has `onYield`. */
export interface GeneratorResult<Value = unknown, Returned = unknown> {
  /** What the generator has yielded. A function that is no generator yields nothing. */
  values: Value[];
  /** What it has returned. It is `undefined` if it was stopped. */
  returned: Returned | undefined;
  /** Whether `onYield` has stopped it. */
  isStopped: boolean;
}

const MAX_ENV_BYTES = 32 * 1024;

export const aCheckpointName: Rule = {
  ...aText,
  expected: 'a string of 1 to 10,000 characters',
  inRange: (name: string) => name.length > 0 && name.length <= 10_000,
};

const aBatchSize = either(anInteger(1, 10_000_000), oneOf('auto'));

const aFraction: Rule = {
  expected: 'a fraction from 0 to 1',
  isType: (value) => typeof value === 'number',
  inRange: (value: number) => value >= 0 && value <= 1,
};

const counts: Rule = {
  expected: 'an array of at most 1,000 integers of 1 or more',
  isType: (value) => Array.isArray(value) && value.every((count) => typeof count === 'number'),
  inRange: (value: number[]) => value.length <= 1000 && value.every((count) => Number.isInteger(count) && count > 0),
};

const aPlainFunction: Rule = {
  ...aFunction,
  expected: 'a function that is not async',
  inRange: (fn) => !types.isAsyncFunction(fn),
};

const aSignal: Rule = {
  expected: 'an AbortSignal',
  isType: (value) => typeof (value as AbortSignal)?.aborted === 'boolean',
};

const variables: Rule = {
  expected: `an object of strings, without NUL characters or "=" in a name, of at most ${MAX_ENV_BYTES} bytes`,
  isType: (env) =>
    (env === process.env || env?.constructor?.name === 'Object') &&
    Object.values(env as object).every((text) => text === undefined || typeof text === 'string'),
  inRange: (env: Record<string, string | undefined>) =>
    Buffer.byteLength(JSON.stringify(variablesOf(env))) <= MAX_ENV_BYTES &&
    Object.entries(env).every(([name, text]) => /^[^=\0]+$/.test(name) && !text?.includes('\0')),
  isSecret: true,
};

/** The other calls that can take an option of a map. */
type OptionUser = 'init' | 'task' | 'stream' | 'actor';

interface Declaration {
  rule: Rule;
  /**
   * The furthest that the option travels. The caller may be a worker, so an option that goes on to the driver, or from
   * there to the runner, must be JSON. The driver finds it in `settings.options`, and a runner in `assignment.options`.
   * Without this, the option stays in the process that called `map`.
   */
  sentTo?: 'driver' | 'runner';
  alsoFor?: readonly OptionUser[];
  default?: unknown;
}

const DECLARATIONS = {
  concurrency: { rule: aConcurrency, sentTo: 'driver', alsoFor: ['task', 'stream'] },
  batchSize: { rule: aBatchSize, sentTo: 'driver', alsoFor: ['task'], default: 'auto' },
  adaptiveTailBatching: { rule: aBoolean, sentTo: 'driver', default: true },
  total: { rule: anInteger(0), sentTo: 'driver' },
  tailBatchesPerWorker: { rule: anInteger(1), sentTo: 'driver', default: 2 },
  tailMinBatchSize: { rule: anInteger(1), sentTo: 'driver' },
  handBack: { rule: aBoolean, sentTo: 'driver', default: true },
  speculate: { rule: aBoolean, sentTo: 'driver', default: false },
  itemConcurrency: { rule: anInteger(1, 100_000), sentTo: 'driver', default: 1 },
  keepOrder: { rule: aBoolean, sentTo: 'driver', default: true },
  window: { rule: anInteger(1), sentTo: 'driver' },
  withIndex: { rule: aBoolean },
  withArgs: { rule: aBoolean },
  safeExceptions: { rule: aBoolean },
  onError: { rule: aFunction, alsoFor: ['task'] },
  timeoutMs: { rule: aDuration(1), sentTo: 'runner', alsoFor: ['task'] },
  retries: { rule: anInteger(0), sentTo: 'driver', alsoFor: ['task', 'stream'], default: 0 },
  retryIf: { rule: aPlainFunction, alsoFor: ['task'] },
  retryDelayMs: { rule: aDuration(0), sentTo: 'driver', alsoFor: ['task', 'stream'] },
  crashRetries: { rule: anInteger(0), sentTo: 'driver', alsoFor: ['task', 'stream'], default: 2 },
  maxFailures: { rule: anInteger(0), default: Number.POSITIVE_INFINITY },
  maxFailureRate: { rule: aFraction },
  checkpoint: { rule: aCheckpointName },
  onCodeChange: { rule: oneOf('error', 'reuse', 'recompute') },
  replayErrors: { rule: aBoolean, default: false },
  signal: { rule: aSignal, alsoFor: ['task', 'stream'] },
  limit: { rule: anInteger(0), default: Number.POSITIVE_INFINITY },
  timeBudgetMs: { rule: aDuration(0) },
  rateLimit: { rule: aPositiveNumber, sentTo: 'driver', alsoFor: ['task'] },
  limits: { rule: aListOfLimits, sentTo: 'driver', alsoFor: ['task'] },
  memoryMb: { rule: aPositiveNumber, sentTo: 'driver', alsoFor: ['task', 'stream', 'actor'] },
  resources: { rule: amounts, sentTo: 'driver', alsoFor: ['task', 'actor'] },
  env: { rule: variables, sentTo: 'driver', alsoFor: ['task', 'stream', 'actor'] },
  include: { rule: texts, sentTo: 'driver', alsoFor: ['task', 'stream', 'actor'] },
  external: { rule: texts, sentTo: 'driver', alsoFor: ['task', 'stream', 'actor'] },
  onProgress: { rule: aFunction },
  progressText: { rule: aFunction },
  onYield: { rule: aFunction },
  checkAt: { rule: counts, sentTo: 'runner' },
  progress: { rule: aBoolean, sentTo: 'driver', alsoFor: ['init', 'task', 'stream'] },
  logs: { rule: either(aBoolean, oneOf('inherit')), sentTo: 'driver', alsoFor: ['init', 'task', 'stream', 'actor'] },
  events: { rule: aBoolean, sentTo: 'driver', alsoFor: ['init', 'task', 'stream', 'actor'] },
  maxCostUsd: { rule: aPositiveNumber, sentTo: 'driver', alsoFor: ['init', 'task', 'stream'] },
} as const satisfies Record<OptionName, Declaration>;

/** Names from Ray, ray-map and p-map that look nothing like ours. */
const ALIASES: Record<string, keyof MapOptions> = {
  max_pending: 'concurrency',
  checkpoint_path: 'checkpoint',
  ret_args: 'withArgs',
  tail_batches_per_core: 'tailBatchesPerWorker',
  queue_maxsize: 'window',
  backpressure: 'window',
  chunksize: 'batchSize',
  stopOnError: 'safeExceptions',
  max_retries: 'retries',
  retry: 'retries',
  num_cpus: 'resources',
  num_gpus: 'resources',
  runtime_env: 'env',
  enable_task_events: 'events',
};

type AllOptions = MapOptions & YieldOptions;
type OptionName = keyof AllOptions;

/** The names of the options whose rows have these fields. */
type NamesWith<Fields> = {
  [Name in OptionName]-?: (typeof DECLARATIONS)[Name] extends Fields ? Name : never;
}[OptionName];

export type ResolvedOptions = MapOptions &
  Pick<GroupOptions, 'sparesTimeouts'> &
  Required<Pick<MapOptions, NamesWith<{ default: unknown }>>>;

/** `isChecked` says that the map has `onYield`. */
export type RunnerOptions = Pick<AllOptions, NamesWith<{ sentTo: 'runner' }>> & { isChecked?: boolean };

/** How calls belong together, beyond what users' options can say. */
export interface GroupOptions {
  /** Calls of one group share their `concurrency`, `rateLimit`, `limits` and `maxCostUsd`. */
  group?: string;
  /** Calls that were given the same `limits` share them too. */
  limitsId?: string;
  /** The function takes many items at once. */
  isBatched?: boolean;
  /** Set for the calls of a pool that shares its runners with no other call. */
  poolId?: string;
  itemsPerRunner?: number;
  /** Each item of the map is an array of arguments. */
  spreads?: boolean;
  /** Each item of the map travels with its index. */
  isIndexed?: boolean;
  /** `retryIf` has said no to a timeout, which no worker can show it. */
  sparesTimeouts?: boolean;
}

/** The options that a caller passes on to the driver. */
export type SchedulingOptions = Pick<AllOptions, NamesWith<{ sentTo: string }>> & GroupOptions;

const ROWS = Object.entries(DECLARATIONS) as [OptionName, Declaration][];

/** An object with a property for each option, but for those to which `pick` gives `undefined`. */
function tabulate<Result>(pick: (row: Declaration, name: OptionName) => unknown): Result {
  const entries = ROWS.map(([name, row]) => [name, pick(row, name)]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

export const MAP_RULES = tabulate<Record<OptionName, Rule>>(({ rule }) => rule);

const DEFAULTS = tabulate<MapOptions>((row) => row.default);

export function rulesFor(user: OptionUser): Record<string, Rule> {
  return tabulate(({ rule, alsoFor }) => (alsoFor?.includes(user) ? rule : undefined));
}

export function checkMapOptions(caller: string, options: MapOptions): void {
  checkOptions(caller, options, MAP_RULES, ALIASES);
}

export function withDefaults(options: MapOptions): ResolvedOptions {
  return overlay(DEFAULTS, options) as ResolvedOptions;
}

/** Takes a copy of the options that the driver acts on for a task or a map. */
export function schedulingOf(use: 'task' | 'map', options: AllOptions, group: GroupOptions = {}): SchedulingOptions {
  const isUsed = ({ sentTo, alsoFor }: Declaration): unknown => sentTo && (use === 'map' || alsoFor?.includes(use));
  const given = tabulate<MapOptions>((row, name) => (isUsed(row) ? options[name] : undefined));
  const { env, limits } = options;
  const converted = {
    env: env && variablesOf(env),
    limits: limits && rulesOf(limits),
    limitsId: limits && idOf(limits),
    sparesTimeouts: sparesTimeouts(options),
  };
  return JSON.parse(JSON.stringify({ ...given, ...converted, ...group }));
}

function sparesTimeouts({ retryIf, timeoutMs }: MapOptions): true | undefined {
  if (retryIf === undefined || timeoutMs === undefined) return undefined;
  try {
    return retryIf(new TaskTimeoutError(`It timed out, as it ran for longer than its timeoutMs of ${timeoutMs}.`))
      ? undefined
      : true;
  } catch {
    return true;
  }
}

export function runnerOptionsOf(options: AllOptions): RunnerOptions {
  const sent = tabulate<RunnerOptions>(({ sentTo }, name) => (sentTo === 'runner' ? options[name] : undefined));
  return options.onYield === undefined ? sent : { ...sent, isChecked: true };
}
