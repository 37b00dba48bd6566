// `submit`, `getJob`, `listJobs` and `readCheckpoint`. None of them is available on a worker.

import { systemClock } from '../common/clock.js';
import { FanrayError, quote } from '../common/errors.js';
import { warnOfExtra } from '../common/warnings.js';
import type { Engine } from '../driver/engine.js';
import { cancelJob, waitForJob } from '../jobs/client/control.js';
import { JobWatch, readJobs } from '../jobs/client/job-watch.js';
import { JobResults } from '../jobs/client/results.js';
import { type JobStatus, statusOf } from '../jobs/client/status.js';
import { type Submission, submitJob } from '../jobs/client/submit.js';
import { descriptionOf, type SourceDescription } from '../jobs/store/sources.js';
import { type CheckpointEntry, readEntries } from '../map/checkpoint/read.js';
import { HeldInput, type InputSource } from '../map/input.js';
import { MapCall, type MapRequest } from '../map/map-call.js';
import { iterateResults, type MapIterable } from '../map/reading.js';
import type { Config } from '../options/init-options.js';
import {
  checkJobOptions,
  checkResultsOptions,
  checkWaitOptions,
  type JobOptions,
  type JobResultsOptions,
  type JobWaitOptions,
} from '../options/job-options.js';
import { hasFunctions } from '../options/limits.js';
import { aCheckpointName, type MapOptions, schedulingOf } from '../options/map-options.js';
import { checkValue, overlay } from '../options/rules.js';
import { withRetryIf } from '../shipping/retrying.js';
import type { DriverSession } from '../tasks/driver/driver-session.js';
import type { RefTarget } from '../tasks/session.js';
import { isBatched, withBatching } from './batched.js';
import { checkMapArguments, type MapInput, type Mappable, type MapResult, wantsIndex } from './map.js';
import { processSession } from './process-session.js';
import { currentRuntime } from './runtime.js';

/** A handle of one submission of a job. `WithArgs` and `Safe` are what `submit` was given of those options. */
export interface Job<Arg = unknown, Result = unknown, WithArgs extends boolean = false, Safe extends boolean = false> {
  /** What was given as the option `name`. */
  readonly name: string;
  /** Says how the job is going. */
  status(): Promise<JobStatus>;
  /**
   * Resolves to the final status, once the job is done.
   *
   * @throws the job's `error` if it has failed, and `TaskCancelledError` if it was cancelled.
   */
  wait(options?: JobWaitOptions): Promise<JobStatus>;
  /** Yields the results as `imap` does, and follows a job that is running. Leaving early does not stop the job. */
  results<Paired extends boolean = WithArgs, Caught extends boolean = Safe>(
    options?: JobResultsOptions & { withArgs?: Paired; safeExceptions?: Caught },
  ): MapIterable<MapResult<Arg, Result, NoInfer<Paired>, NoInfer<Caught>>>;
  /** Stops the job, and keeps what is finished. Resolves once its workers have stopped. */
  cancel(): Promise<void>;
}

/**
 * Starts a map that goes on without the script, and resolves once nothing more is needed of this process. The job's name
 * is also its checkpoint's, so submitting it again computes only what is missing or has failed.
 *
 * @throws `FanrayError` if a job of that name is running.
 *
 * @example
 * ```ts
 * const job = await submit(crawl, urls, { name: 'crawl', retries: 2, maxCostUsd: 20 });
 * ```
 */
export async function submit<Arg, Result, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: Mappable<Arg, Result>,
  input: MapInput<Arg>,
  options: JobOptions<NoInfer<Arg>> & { withArgs?: WithArgs; safeExceptions?: Safe },
): Promise<Job<Arg, Result, NoInfer<WithArgs>, NoInfer<Safe>>> {
  warnOfExtra('submit', arguments, 3);
  checkMapArguments('submit', fn, input);
  const given = checkJobOptions(options as JobOptions);
  const {
    checkpoint: name,
    withIndex = wantsIndex(fn),
    maxFailures,
    maxFailureRate,
    timeBudgetMs,
    replayErrors,
    limit,
  } = given;
  const runtime = currentRuntime();
  const { config } = runtime;
  const session = processSession() as DriverSession;
  const scheduling = schedulingOf('map', withRuntimeDefaults(withBatching(fn, given), config), {
    isIndexed: withIndex || undefined,
    isBatched: isBatched(fn),
  });
  // Only the script can call the functions of `limits`, so it must read the items.
  const description = hasFunctions(given.limits) ? undefined : usableDescription(input, limit, config);
  const spec = session.parts.mapSpec(withRetryIf(fn, given.retryIf), scheduling, given, input);
  const held = new HeldInput(description === undefined ? input : []);
  held.begin();
  try {
    await runtime.settled(name);
    const engine = await runtime.engine();
    const submission: Submission = {
      ...{ name, given, description, input: held, code: await spec.ship(engine) },
      options: { ...scheduling, maxFailures, maxFailureRate, timeBudgetMs, replayErrors, limit },
      settings: { strict: config.strict, stack: config.stack, region: config.stack ? undefined : config.region },
      resolve: async (handle) => ({ arg: (await session.get([handle as RefTarget]))[0] }),
    };
    return jobNamed(name, await submitJob(engine, submission));
  } finally {
    void held.close().catch(() => {});
  }
}

/** A job has no part in the script's run, so it gets the run's budget as its own. A detached process has no terminal. */
function withRuntimeDefaults(given: MapOptions, { logs, events, maxCostUsd, stack }: Config): MapOptions {
  const options = overlay<MapOptions>({ logs, events, maxCostUsd }, given);
  return options.logs === 'inherit' && stack === undefined ? { ...options, logs: true } : options;
}

/** Gives nothing if the input must be read by the script after all. */
function usableDescription(
  input: InputSource,
  limit: number | undefined,
  config: Config,
): SourceDescription | undefined {
  const description = descriptionOf(input);
  // Credentials that `init` was given cannot be passed on to another process.
  if (description?.kind !== 'range') return config.stack === undefined && config.credentials ? undefined : description;
  const { start, step } = description;
  const count = Math.min(description.count, limit ?? description.count);
  if (!Number.isSafeInteger(count))
    throw new RangeError(
      'submit: a job must end, but this range() never does. Give it an end, or pass the option `limit`.',
    );
  // Steps that are too small for their numbers give some of those twice, and equal items must be counted.
  const largest = Math.max(Math.abs(start), Math.abs(start + step * count), Math.abs(step * count));
  return Math.abs(step) > 4 * Number.EPSILON * largest ? description : undefined;
}

/**
 * Finds a job by its name, from any process.
 *
 * @throws `FanrayError` if there is none.
 *
 * @example
 * ```ts
 * const job = await getJob<string, string>('crawl');
 * for await (const page of job.results()) console.log(page.length);
 * ```
 */
export async function getJob<Arg = unknown, Result = unknown>(name: string): Promise<Job<Arg, Result>> {
  warnOfExtra('getJob', arguments, 1);
  checkValue('getJob: the name', name, aCheckpointName);
  return jobNamed(name, (await JobWatch.open(await currentRuntime().engine(), name)).job.id);
}

/**
 * Lists the jobs of the current backend, sorted by name.
 *
 * @example
 * ```ts
 * for (const { name, state, completed, total } of await listJobs()) console.log(name, state, completed, total);
 * ```
 */
export async function listJobs(): Promise<JobStatus[]> {
  warnOfExtra('listJobs', arguments, 0);
  return (await readJobs(await currentRuntime().engine())).map(({ name, view }) => statusOf(name, view));
}

/**
 * Yields what a checkpoint has of each item, be it a job's or a map's. It needs neither the function nor the input, and
 * changes nothing.
 *
 * @throws `CheckpointError` if there is none, and after the last item if a part of it is damaged.
 *
 * @example
 * ```ts
 * for await (const { arg, error } of readCheckpoint('crawl')) if (error) console.log(arg, error.message);
 * ```
 */
export function readCheckpoint<Arg = unknown, Result = unknown>(
  name: string,
): AsyncIterable<CheckpointEntry<Arg, Result>> {
  warnOfExtra('readCheckpoint', arguments, 1);
  checkValue('readCheckpoint: the name', name, aCheckpointName);
  return {
    async *[Symbol.asyncIterator]() {
      const runtime = currentRuntime();
      await runtime.settled(name);
      yield* readEntries(await runtime.engine(), name) as AsyncIterable<CheckpointEntry<Arg, Result>>;
    },
  };
}

function jobNamed<Arg, Result, WithArgs extends boolean, Safe extends boolean>(
  name: string,
  id: string,
): Job<Arg, Result, WithArgs, Safe> {
  const open = async (): Promise<[Engine, JobWatch]> => {
    const engine = await currentRuntime().engine();
    const watch = await JobWatch.open(engine, name);
    if (watch.job.id === id) return [engine, watch];
    throw new FanrayError(
      `The job ${quote(name)} has been submitted again since this handle was made. getJob() finds the new one.`,
    );
  };
  return {
    name,
    async status() {
      const [, watch] = await open();
      watch.showWarnings();
      return watch.status;
    },
    async wait(options = {}) {
      checkWaitOptions(options);
      const runtime = currentRuntime();
      const signal = AbortSignal.any([runtime.closed, options.signal ?? runtime.closed]);
      return waitForJob(...(await open()), {
        signal,
        progress: options.progress,
        defaultProgress: runtime.config.progress,
      });
    },
    results(given = {}) {
      checkResultsOptions(given);
      const start: MapRequest['open'] = async (call) => {
        currentRuntime().register(call.activity);
        const [engine, watch] = await open();
        const { progress: _, ...defaults } = watch.view.lease.reading;
        const options = overlay<MapOptions>({ keepOrder: true, ...defaults }, given);
        mapCall.setOptions(options);
        return () => new JobResults(engine, watch, options, call);
      };
      const mapCall = new MapCall({ clock: systemClock, input: new HeldInput([]), options: given, open: start });
      return iterateResults(mapCall, systemClock);
    },
    cancel: async () => cancelJob(...(await open())),
  };
}
