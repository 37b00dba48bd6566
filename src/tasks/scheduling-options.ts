import type { MapOptions } from '../map/options.js';
import { variablesOf } from '../protocol/environment.js';

/** A task can start others, which can start others, this many levels down. */
export const MAX_NESTING = 64;

const TASK_OPTIONS = [
  'concurrency',
  'batchSize',
  'timeoutMs',
  'retries',
  'retryDelayMs',
  'crashRetries',
  'rateLimit',
  'memoryMb',
  'resources',
  'env',
  'include',
  'external',
  'progress',
  'logs',
  'events',
  'maxCostUsd',
] as const;

const MAP_OPTIONS = [
  ...TASK_OPTIONS,
  'adaptiveTailBatching',
  'total',
  'tailBatchesPerWorker',
  'tailMinBatchSize',
  'handBack',
  'speculate',
  'itemConcurrency',
  'keepOrder',
  'window',
] as const;

/** How calls belong together, beyond what users' options can say. */
export interface GroupOptions {
  /** Calls of one group share their `concurrency`, `rateLimit` and `maxCostUsd`. */
  group?: string;
  /** The pool that keeps their runners to itself. */
  keeper?: string;
  itemsPerRunner?: number;
  /** Each item of a map is an array of arguments. */
  spreads?: boolean;
  /** Each item of a map travels with its index. */
  isIndexed?: boolean;
}

/** The options that the driver acts on, and not the caller. They are plain JSON, so a worker can send them. */
export type SchedulingOptions = Pick<MapOptions, (typeof MAP_OPTIONS)[number]> & GroupOptions;

export function schedulingOf(use: 'task' | 'map', options: MapOptions, groupOptions: GroupOptions): SchedulingOptions {
  const given = (use === 'task' ? TASK_OPTIONS : MAP_OPTIONS).map((name) => [name, options[name]]);
  return JSON.parse(
    JSON.stringify({ ...Object.fromEntries(given), env: options.env && variablesOf(options.env), ...groupOptions }),
  );
}

/** Whether a task has a use for an option. Its caller acts on the two that the driver does not. */
export function isTaskOption(name: string): boolean {
  return [...TASK_OPTIONS, 'signal', 'onError'].includes(name);
}
