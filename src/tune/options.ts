// Checks the options of `tune`.

import { MAP_RULES, rulesFor } from '../options/map-options.js';
import { aBoolean, aFunction, anInteger, checkOptions, either, oneOf, type Rule } from '../options/rules.js';
import type { TuneOptions } from './types.js';

/** The most trials of a study, over all the combinations of its grids. */
export const MOST_TRIALS = 100_000;

const anObject: Rule = { expected: '{ minSteps, factor }', isType: (value) => typeof value === 'object' };
const aNumber: Rule = {
  expected: 'a finite number',
  isType: (value) => typeof value === 'number',
  inRange: Number.isFinite,
};
const aFactor: Rule = {
  ...aNumber,
  expected: 'a number from 1.5 to 1000',
  inRange: (value: number) => value >= 1.5 && value <= 1000,
};

const { checkpoint, onCodeChange, replayErrors, timeBudgetMs, maxFailures } = MAP_RULES;

const RULES = {
  ...rulesFor('task'),
  ...{ checkpoint, onCodeChange, replayErrors, timeBudgetMs, maxFailures },
  trials: anInteger(1, MOST_TRIALS),
  goal: oneOf('min', 'max'),
  search: oneOf('tpe', 'random'),
  earlyStopping: either(aBoolean, anObject),
  seed: aNumber,
  onTrial: aFunction,
};

/** Names from Ray Tune and Optuna. */
const ALIASES = {
  num_samples: 'trials',
  n_trials: 'trials',
  mode: 'goal',
  direction: 'goal',
  search_alg: 'search',
  sampler: 'search',
  scheduler: 'earlyStopping',
  pruner: 'earlyStopping',
  max_concurrent_trials: 'concurrency',
  n_jobs: 'concurrency',
  callbacks: 'onTrial',
  name: 'checkpoint',
};

export function checkTuneOptions(options: TuneOptions<never>): void {
  checkOptions('tune', options, RULES, ALIASES);
  if (typeof options.earlyStopping !== 'object') return;
  const aliases = { grace_period: 'minSteps', reduction_factor: 'factor' };
  checkOptions('tune, in `earlyStopping`', options.earlyStopping, { minSteps: anInteger(1), factor: aFactor }, aliases);
}
