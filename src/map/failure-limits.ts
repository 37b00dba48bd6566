// The options `maxFailures` and `maxFailureRate`, for maps and jobs.

import type { MapOptions } from '../options/map-options.js';

/** A rate of failures counts only once so many items have ended. */
const LEAST_ENDED = 100;

/** Gives a sentence that says which option has been passed, if one has. */
export function tooManyFailures(
  { maxFailures, maxFailureRate }: MapOptions,
  failed: number,
  ended: number,
): string | undefined {
  if (failed > (maxFailures ?? failed)) return `That is ${failed} failed, and maxFailures is ${maxFailures}.`;
  if (maxFailureRate === undefined || ended < LEAST_ENDED || failed / ended <= maxFailureRate) return undefined;
  return `That is ${failed} failed of ${ended}, and maxFailureRate is ${maxFailureRate}.`;
}
