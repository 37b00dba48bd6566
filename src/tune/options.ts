// Checks the options of `tune`.

import { quote } from '../common/errors.js';
import { warn } from '../common/warnings.js';
import { MAP_RULES, rulesFor } from '../options/map-options.js';
import { aBoolean, aFunction, anInteger, checkOptions, either, oneOf, type Rule } from '../options/rules.js';
import type { SearchSpace } from './search-space.js';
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

/** The options that are nobody's parameter, and so were most likely put in the space by mistake. */
const ONLY_OPTIONS = ['trials', 'goal', 'earlyStopping', 'onTrial'];

export function warnOfMistakes({ given, parameters }: SearchSpace, hasOptions: boolean): void {
  const misplaced = hasOptions ? undefined : ONLY_OPTIONS.find((name) => Object.hasOwn(given, name));
  const [listed] = (parameters.length === 0 && Object.entries(given).find(([, value]) => Array.isArray(value))) || [];
  const code = 'FANRAY_IGNORED_ARGUMENT';
  if (misplaced !== undefined)
    warn({
      code,
      message: `tune: \`${misplaced}\` is in the space, where it is only a constant. Options are the third argument.`,
    });
  if (listed !== undefined)
    warn({
      code,
      message: `tune: the space has nothing to search, as an array is a constant. To try each value of ${quote(listed)}, use grid([…]).`,
    });
}

export function checkTuneOptions(options: TuneOptions<never>): void {
  if (Object.hasOwn(options ?? {}, 'metric'))
    throw new TypeError(
      'tune: there is no option "metric". Let the objective return or yield the score itself, as a number.',
    );
  checkOptions('tune', options, RULES, ALIASES);
  if (typeof options.earlyStopping !== 'object') return;
  const aliases = { grace_period: 'minSteps', reduction_factor: 'factor' };
  checkOptions('tune, in `earlyStopping`', options.earlyStopping, { minSteps: anInteger(1), factor: aFactor }, aliases);
}
