// The options of a stream's run.

import { MAP_RULES, type MapOptions, type ReportOptions, rulesFor } from './map-options.js';
import { anInteger, checkOptions, type Rule } from './rules.js';

/** The options of a stream's `toArray` and `values`. */
export interface StreamOptions
  extends ReportOptions,
    Pick<
      MapOptions,
      | 'signal'
      | 'concurrency'
      | 'retries'
      | 'retryDelayMs'
      | 'crashRetries'
      | 'memoryMb'
      | 'env'
      | 'include'
      | 'external'
    > {
  /**
   * The most elements that an iterable or a source class gives to one epoch. Default: it follows measured time and
   * bytes.
   */
  epochSize?: number;
}

/** The options of a sink's `run`. */
export interface RunOptions extends StreamOptions, Pick<MapOptions, 'onCodeChange'> {
  /**
   * A name, any text. A later run with the same name goes on from the last epoch that this one finished. Default: none.
   */
  checkpoint?: string;
}

const RULES = { ...rulesFor('stream'), epochSize: anInteger(1) };

export function checkRunOptions(options: RunOptions, caller = 'run', more: Record<string, Rule> = {}): void {
  checkOptions(caller, options, {
    ...RULES,
    ...more,
    checkpoint: MAP_RULES.checkpoint,
    onCodeChange: MAP_RULES.onCodeChange,
  });
}

export function checkStreamOptions(caller: string, options: StreamOptions): void {
  if ((options as RunOptions | null)?.checkpoint !== undefined)
    throw new TypeError(
      `${caller}: a checkpoint keeps a stream's state, and not its output. Use .sink(fn).run({ checkpoint }).`,
    );
  checkOptions(caller, options, RULES);
}
