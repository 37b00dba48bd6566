// Turns what an objective gave into a trial.

import { warn } from '../common/warnings.js';
import { type GeneratorResult, TaskError } from '../index.js';
import { show } from '../options/rules.js';
import type { Trial } from './types.js';

/** `reported` is how many steps the script had heard of, which is all that is known of a trial that threw. */
export function trialOf<Config>(config: Config, outcome: GeneratorResult | TaskError, reported: number): Trial<Config> {
  if (outcome instanceof TaskError)
    return { config, score: Number.NaN, steps: reported, state: 'failed', error: outcome };
  const { values, returned, isStopped } = outcome;
  const [score, steps] = values.length > 0 ? [values.at(-1), values.length] : [returned, 1];
  if (typeof score !== 'number' || Number.isNaN(score)) {
    const remedy =
      typeof score === 'number' ? '' : ' The objective must return a number, or be a generator that yields numbers.';
    const error = new TaskError(`The trial's score is ${show(score)}.${remedy}`, { arg: config, attempts: 1 });
    return { config, score: Number.NaN, steps, state: 'failed', error };
  }
  if (typeof returned === 'number' && returned !== score) {
    const message =
      "tune: the objective returned another number than the last that it yielded. A generator's score is the last that it " +
      'yields, so the returned number is not used. If that is the score, yield it.';
    warn({ code: 'FANRAY_TRIAL_SCORE', message });
  }
  return { config, score, steps, state: isStopped ? 'stopped' : 'done' };
}

export function showNumber(value: number): string {
  const rounded = Number.isInteger(value) && Math.abs(value) < 1e9 ? value : Number(value.toPrecision(4));
  return rounded !== 0 && (Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e9)
    ? rounded.toExponential()
    : String(rounded);
}

/** A parameter's value in a few characters. */
export function showValue(value: unknown): string {
  return typeof value === 'number'
    ? showNumber(value)
    : typeof value === 'string' && value !== ''
      ? value
      : show(value);
}
