import { variablesOf } from '../protocol/environment.js';
import type { TaskError } from '../protocol/errors.js';
import type { Cost } from '../report/prices.js';
import type { ReportOptions } from '../report/report-scope.js';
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
  REPORT_RULES,
  type Rule,
  texts,
} from '../runtime/option-rules.js';

/** How a map is going. */
export interface MapStats {
  /** Items that have succeeded, replayed ones included. */
  completed: number;
  /** Items that have finally failed. */
  failed: number;
  /** Items whose outcome came from the checkpoint. */
  replayed: number;
  /** Batches sent. */
  invocations: number;
  /** Further attempts at items, after a throw, a timeout or a crash. */
  retries: number;
  elapsedMs: number;
  /** What it has cost so far, with all that its items have started. Zero on this machine. */
  costUsd: number;
  /** The counted requests and billed time that make that up. */
  cost: Cost;
}

export interface MapOptions extends ReportOptions {
  /** The most batches in flight. Given here, the call has a cap of its own. Default: the runtime's. */
  concurrency?: number;
  /** Items per invocation. Default: `'auto'`, which starts at one and follows measured time and bytes. */
  batchSize?: number | 'auto';
  /** With a known length, halve the batches near the end. Default: `true`. */
  adaptiveTailBatching?: boolean;
  /** The input's length, where it has neither `length` nor `size`. */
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
  /** The most items read but not yet yielded. Default: 262,144, and more for a wide run. */
  window?: number;
  /** Give the function the item's index too. Default: only if it is written in the call, with a second parameter. */
  withIndex?: boolean;
  /** Yield `[arg, result]`. Default: `false`. */
  withArgs?: boolean;
  /** Yield a failed item's `TaskError` instead of throwing it. Default: `false`. */
  safeExceptions?: boolean;
  /** Called once for each item that finally fails, just before its error is yielded or thrown. */
  onError?: (error: TaskError) => unknown;
  /** The longest that one item may run. It stops a busy loop or a blocked native call too. */
  timeoutMs?: number;
  /** Further attempts after a throw or a timeout. Default: 0. */
  retries?: number;
  /** The wait before each of those. Default: about 200 ms, doubling up to 20 s. */
  retryDelayMs?: number;
  /** Further attempts for the item that was running when its worker died. Default: 2. */
  crashRetries?: number;
  /** With `safeExceptions`: throw once more items than this have failed. */
  maxFailures?: number;
  /** A name, any text. A later run with the same name replays stored results and computes only the rest. */
  checkpoint?: string;
  /** What to do when the checkpoint was made by other code. Default: `'error'`. */
  onCodeChange?: 'error' | 'reuse' | 'recompute';
  /** Replay stored failures instead of running those items again. Default: `false`. */
  replayErrors?: boolean;
  /** Stop, and reject with the signal's reason. */
  signal?: AbortSignal;
  /** End after this many results. */
  limit?: number;
  /** End after this long. */
  timeBudgetMs?: number;
  /** The most items started in any second, over all workers. */
  rateLimit?: number;
  /** Run on the smallest deployed executor with at least this much memory. */
  memoryMb?: number;
  /** What each running item or task holds of the amounts named in `init`. */
  resources?: Readonly<Record<string, number>>;
  /** Environment variables for the function, over those that it gets from the script. One that is `undefined` is unset. */
  env?: Readonly<Record<string, string | undefined>>;
  /** Files and folders that the function reads, relative to the working folder. */
  include?: readonly string[];
  /** Packages to ship whole instead of bundled, such as those with native addons. */
  external?: readonly string[];
  /** Called as the stats change, at most ten times a second, and once at the end. */
  onProgress?: (stats: MapStats) => unknown;
}

const MAX_ENV_BYTES = 32 * 1024;

export const aCheckpointName: Rule = {
  ...aText,
  expected: 'a string of 1 to 10,000 characters',
  inRange: (name: string) => name.length > 0 && name.length <= 10_000,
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

export const MAP_RULES: Record<keyof MapOptions, Rule> = {
  concurrency: aConcurrency,
  batchSize: either(anInteger(1, 10_000_000), oneOf('auto')),
  adaptiveTailBatching: aBoolean,
  total: anInteger(0),
  tailBatchesPerWorker: anInteger(1),
  tailMinBatchSize: anInteger(1),
  handBack: aBoolean,
  speculate: aBoolean,
  itemConcurrency: anInteger(1, 100_000),
  keepOrder: aBoolean,
  window: anInteger(1),
  withIndex: aBoolean,
  withArgs: aBoolean,
  safeExceptions: aBoolean,
  onError: aFunction,
  timeoutMs: aDuration(1),
  retries: anInteger(0),
  retryDelayMs: aDuration(0),
  crashRetries: anInteger(0),
  maxFailures: anInteger(0),
  checkpoint: aCheckpointName,
  onCodeChange: oneOf('error', 'reuse', 'recompute'),
  replayErrors: aBoolean,
  signal: { expected: 'an AbortSignal', isType: (value) => typeof (value as AbortSignal)?.aborted === 'boolean' },
  limit: anInteger(0),
  timeBudgetMs: aDuration(0),
  rateLimit: aPositiveNumber,
  memoryMb: aPositiveNumber,
  resources: amounts,
  env: variables,
  include: texts,
  external: texts,
  onProgress: aFunction,
  ...REPORT_RULES,
};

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

export function checkMapOptions(caller: string, options: MapOptions): void {
  checkOptions(caller, options, MAP_RULES, ALIASES);
}
