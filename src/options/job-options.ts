// The options of `submit`, and of a job's methods. All but the name are a map's.

import { aCheckpointName, checkMapOptions, MAP_RULES, type MapOptions } from './map-options.js';
import { checkOptions, checkValue } from './rules.js';

/** The options of `submit`. `withArgs`, `safeExceptions`, `keepOrder` and `progress` become the defaults for reading it. */
export interface JobOptions<Arg = unknown>
  extends Omit<MapOptions<Arg>, 'onError' | 'onProgress' | 'progressText' | 'signal' | 'checkpoint'> {
  /** Any text. It is also the name of the job's checkpoint. */
  name: string;
}

/** The options of a job's `wait`. */
export interface JobWaitOptions {
  /** Stop waiting, and reject with the signal's reason. The job goes on. Default: none. */
  signal?: AbortSignal;
  /** Show a progress bar on stderr. Default: as given to `submit`, and without that if stderr is a terminal. */
  progress?: boolean;
}

/** The options of a job's `results`. */
export interface JobResultsOptions {
  /** Yield `[arg, result]`. Default: as given to `submit`, and without that `false`. */
  withArgs?: boolean;
  /** Yield a failed item's `TaskError` instead of throwing it. Default: as given to `submit`, and without that `false`. */
  safeExceptions?: boolean;
  /** Yield in the input's order, or as results are ready. Default: as given to `submit`, and without that `true`. */
  keepOrder?: boolean;
  /** Stop reading, and reject with the signal's reason. The job goes on. Default: none. */
  signal?: AbortSignal;
}

/** For each option of a map that a job cannot have, what to do instead. */
const REFUSED = {
  onError: 'Read the failures with job.results({ safeExceptions: true }) or `fanray failures`',
  onProgress: 'Use job.status() or job.wait({ progress: true })',
  progressText: 'Use job.status()',
  onYield: 'Let the function decide by itself when to stop',
  signal: 'Use job.cancel() or the option `timeBudgetMs`, or give the signal to job.wait()',
};

/** Returns the options of the map that the job is. */
export function checkJobOptions(options: JobOptions): MapOptions & { checkpoint: string } {
  if (typeof options !== 'object' || options === null || options.name === undefined)
    throw new TypeError("submit(fn, input, options): a job needs a name, as in { name: 'thumbnails' }.");
  const { name, ...rest } = options as JobOptions & MapOptions;
  checkValue('submit: the option `name`', name, aCheckpointName);
  for (const [option, remedy] of Object.entries(REFUSED)) {
    if (Reflect.get(rest, option) === undefined) continue;
    throw new TypeError(`submit: a job cannot have the option \`${option}\`, as it outlives the script. ${remedy}.`);
  }
  if ((rest.checkpoint ?? name) !== name)
    throw new TypeError("submit: a job cannot have the option `checkpoint`, as its `name` is its checkpoint's too.");
  checkMapOptions('submit', rest);
  return { ...rest, checkpoint: name };
}

export function checkWaitOptions(options: JobWaitOptions): void {
  const { signal, progress } = MAP_RULES;
  checkOptions('job.wait', options, { signal, progress });
}

export function checkResultsOptions(options: JobResultsOptions): void {
  const { withArgs, safeExceptions, keepOrder, signal } = MAP_RULES;
  checkOptions('job.results', options, { withArgs, safeExceptions, keepOrder, signal });
}
