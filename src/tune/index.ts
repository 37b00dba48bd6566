// The entry point of `fanray/tune`. It reaches the engine only through the package's public functions.

import { warnOfExtra } from '../common/warnings.js';
import type { ModuleFunction } from '../index.js';
import { checkShippable } from '../shipping/from-module.js';
import { checkTuneOptions, warnOfMistakes } from './options.js';
import { SearchSpace } from './search-space.js';
import type { ConfigOf } from './space.js';
import { StudyRun } from './study.js';
import type { Objective, Study, TuneOptions } from './types.js';

export {
  type ConfigOf,
  choice,
  type Domain,
  grid,
  type HasDomain,
  integer,
  logUniform,
  uniform,
  type Writable,
} from './space.js';
export type { EarlyStopping, Objective, Study, Trial, TuneOptions } from './types.js';

/**
 * Searches a space for the config with the best score, with trials in parallel. A trial that fails is recorded, and the
 * study goes on.
 *
 * @throws `FanrayError` if no trial is done at the end.
 *
 * @example
 * ```ts
 * const study = await tune(({ x }) => (x - 2) ** 2, { x: uniform(-10, 10) }, { trials: 50 });
 * console.log(study.best.config.x);
 * ```
 */
export async function tune<Space extends object>(
  objective: Objective<ConfigOf<NoInfer<Space>>> | ModuleFunction<(config: ConfigOf<NoInfer<Space>>) => unknown>,
  space: Space,
  options: TuneOptions<ConfigOf<NoInfer<Space>>> = {},
): Promise<Study<ConfigOf<Space>>> {
  warnOfExtra('tune', arguments, 3);
  checkShippable('tune(fn, space)', objective);
  checkTuneOptions(options as TuneOptions);
  const searched = new SearchSpace(space);
  warnOfMistakes(searched, Object.keys(options).length > 0);
  const run = new StudyRun(searched, { ...options } as TuneOptions);
  return run.run(objective as Objective<object>) as Promise<Study<ConfigOf<Space>>>;
}
