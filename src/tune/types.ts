// The types of a study, and of the options of `tune`.

import type { MapOptions, TaskError } from '../index.js';

/** A function of a config that returns its score, or a generator that yields a score after each step. */
export type Objective<Config> = (
  config: Config,
) => number | PromiseLike<number> | Generator<number> | AsyncGenerator<number>;

/** One run of the objective. */
export interface Trial<Config> {
  /** What the objective was given. */
  config: Config;
  /** What it returned, or the last that it yielded. It is `NaN` if the trial has failed. */
  score: number;
  /** How many scores it yielded, or 1 if it returned one. A trial that timed out, crashed or threw in an earlier run may have had more. */
  steps: number;
  /** `'stopped'` says that early stopping has ended it. */
  state: 'done' | 'stopped' | 'failed';
  /** Why it failed. */
  error?: TaskError;
}

/** What `tune` resolves to. */
export interface Study<Config> {
  /** The best of the trials that are done. */
  best: { config: Config; score: number };
  /** All the trials, in the order in which they were started. */
  trials: Trial<Config>[];
  /** Writes a web page that plots the score by trial and by parameter. It needs no other file and no network. */
  report(file: string | URL): Promise<void>;
}

/** When trials are compared: after `minSteps` steps, and again whenever their steps have grown by `factor`. */
export interface EarlyStopping {
  /** No trial is stopped before it has done this many steps. Default: 1. */
  minSteps?: number;
  /** At each comparison, one trial in so many goes on. Default: 4. */
  factor?: number;
}

/** The options of `tune`. Those of a task apply to each trial, and those of a checkpoint to the study. */
export interface TuneOptions<Config = unknown>
  extends Pick<
    MapOptions<Config>,
    | 'batchSize'
    | 'checkpoint'
    | 'crashRetries'
    | 'env'
    | 'events'
    | 'external'
    | 'include'
    | 'limits'
    | 'logs'
    | 'maxCostUsd'
    | 'maxFailures'
    | 'memoryMb'
    | 'onCodeChange'
    | 'onError'
    | 'progress'
    | 'rateLimit'
    | 'resources'
    | 'retries'
    | 'retryDelayMs'
    | 'retryIf'
    | 'signal'
    | 'timeBudgetMs'
    | 'timeoutMs'
  > {
  /** How many trials to run, for each combination of the grids. Default: 100, or 1 if the space has only grids and constants. */
  trials?: number;
  /** Whether a lower or a higher score is better. Default: `'min'`. */
  goal?: 'min' | 'max';
  /** TPE learns from the trials so far where to look next. Default: `'tpe'`. */
  search?: 'tpe' | 'random';
  /** Stop the trials of a generator that fall behind the others. Default: `false`. */
  earlyStopping?: boolean | EarlyStopping;
  /** With a seed and a `concurrency` of 1, the same configs are tried each time. Default: a random one. */
  seed?: number;
  /** Called as each trial ends, but not for those that a checkpoint replays. It is awaited. Default: none. */
  onTrial?: (trial: Trial<Config>) => unknown;
  /** The most trials at once. Default: the runtime's, and under TPE no more than 10 or a tenth of `trials`. */
  concurrency?: number;
  /** Keep the trials that threw, timed out or crashed in an earlier run. With `false` they run again. Default: `true`. */
  replayErrors?: boolean;
}
