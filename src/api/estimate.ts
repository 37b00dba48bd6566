// `estimate`, which is not available on a worker.

import { warn, warnOfExtra } from '../common/warnings.js';
import { KeyLoads } from '../estimate/key-loads.js';
import { draw } from '../estimate/sample.js';
import { type Estimate, runTrial, type Trial } from '../estimate/trial.js';
import { HeldInput, isEager } from '../map/input.js';
import { unwrapping } from '../options/limits.js';
import { checkMapOptions, type MapOptions, schedulingOf } from '../options/map-options.js';
import { anInteger, checkValue } from '../options/rules.js';
import { batchingOf } from '../shipping/batched.js';
import { withRetryIf } from '../shipping/retrying.js';
import type { DriverSession } from '../tasks/driver/driver-session.js';
import { isBatched } from './batched.js';
import { checkMapArguments, type MapInput, type Mappable, wantsIndex } from './map.js';
import { processSession } from './process-session.js';
import { currentRuntime } from './runtime.js';

/** The options of `estimate`. All but `sample` are those of the map that it is about. */
export interface EstimateOptions<Arg = unknown> extends MapOptions<Arg> {
  /** How many items to run. Default: 100, or ten calls of a batched function if that is more. */
  sample?: number;
}

/** So many items are drawn, so that the sample can be spread evenly over input of unknown length. */
const LEAST_DRAWN = 5000;

/**
 * Runs a random sample of a map, and forecasts the time and the cost of all of it. With `checkpoint`, the sample's results
 * are kept for the real run.
 *
 * @example
 * ```ts
 * const { costUsd, elapsedMs } = await estimate(crawl, urls, { sample: 50, itemConcurrency: 20 });
 * console.log(`Up to $${costUsd.high.toFixed(2)} and ${Math.ceil(elapsedMs.high / 60_000)} minutes`);
 * ```
 */
export async function estimate<Arg, Result>(
  fn: Mappable<Arg, Result>,
  input: MapInput<Arg>,
  options: EstimateOptions<NoInfer<Arg>> = {},
): Promise<Estimate> {
  warnOfExtra('estimate', arguments, 3);
  checkMapArguments('estimate', fn, input);
  const callSize = batchingOf(fn)?.size ?? 1;
  const { sample = Math.max(100, 10 * callSize), ...given } = (options ?? {}) as EstimateOptions;
  checkMapOptions('estimate', typeof options === 'object' && options !== null ? given : (options as MapOptions));
  if (Reflect.get(given, 'onYield') !== undefined)
    throw new TypeError(
      'estimate: it cannot forecast what `onYield` will stop. Estimate a function that runs all the steps.',
    );
  checkValue('estimate: the option `sample`', sample, anInteger(1, 1_000_000));
  if (isEager(input) || typeof (input as Partial<Iterator<unknown>>).next === 'function') {
    const message =
      'estimate() reads its input, and this one can be read only once. Make it anew for the real run, which would otherwise find it empty.';
    warn({ code: 'FANRAY_INPUT_CHANGED', message });
  }
  const { limit = Number.POSITIVE_INFINITY, withIndex = wantsIndex(fn) } = given;
  const runtime = currentRuntime();
  const session = processSession() as DriverSession;
  const scheduling = schedulingOf('map', given, { isIndexed: withIndex || undefined, isBatched: isBatched(fn) });
  const spec = session.parts.mapSpec(withRetryIf(fn, given.retryIf), scheduling, given, input);
  const held = new HeldInput(input);
  held.begin();
  // As in a map, a `total` does not shorten an input whose length is known.
  const total = given.total && Math.max(given.total, held.length ?? 0);
  const loads = new KeyLoads(given);
  const most = Math.min(total ?? Number.POSITIVE_INFINITY, limit);
  const { drawn, length } = await draw(input, held, Math.max(LEAST_DRAWN, sample), most, loads, Math.random).finally(
    () => void held.close().catch(() => {}),
  );
  // An item travels with its index in the whole input, so that the checkpoint knows it again.
  const start: Trial['start'] = (chosen, own, observer) =>
    session.mapOn(
      { ...spec, observer },
      chosen.map(({ value, index }) => (withIndex ? [value, index] : value)),
      { ...own, withIndex: false, limits: withIndex ? unwrapping(own.limits, ([item]) => [item]) : own.limits },
    );
  const items = total === undefined ? length : most;
  return runTrial({
    engine: await runtime.engine(),
    items,
    drawn,
    loads,
    sample,
    callSize,
    options: given,
    prices: runtime.config.prices,
    start,
  });
}
