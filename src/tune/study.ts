// Runs a study as one map. Its input is the configs, each of which is chosen only once there is a worker for it.

import { Notifier } from '../common/async.js';
import { getOrInsert } from '../common/collections.js';
import { warn, warnOfTrouble } from '../common/warnings.js';
import {
  capacity,
  FanrayError,
  type GeneratorResult,
  imap,
  type Mappable,
  SerializationError,
  TaskError,
} from '../index.js';
import { SuccessiveHalving } from './halving.js';
import { MOST_TRIALS } from './options.js';
import { writeReport } from './report.js';
import { showNumber, showValue, trialOf } from './scores.js';
import { Search, type SearchSettings } from './search.js';
import type { Point, SearchSpace } from './search-space.js';
import { KIND } from './space.js';
import { checkStorable, readStoredTrials, type StoredTrial } from './stored-trials.js';
import type { Study, Trial, TuneOptions } from './types.js';

const DEFAULT_TRIALS = 100;

/** TPE learns only from trials that have ended. So by default it runs no more at once than the larger of these. */
const TPE_AT_ONCE = { count: 10, share: 0.1 };

interface Started {
  point: Point;
  isReplayed: boolean;
  /** How many steps the script has heard of. */
  steps: number;
  trial?: Trial<object>;
}

export class StudyRun {
  readonly #space: SearchSpace;
  readonly #options: TuneOptions<object>;
  readonly #settings: SearchSettings;
  /** How many trials each combination of the grids gets. */
  readonly #trials: number;
  readonly #halving: SuccessiveHalving | undefined;
  readonly #searches = new Map<number, Search>();
  /** By their configs, in the order in which they were started. */
  readonly #started = new Map<object, Started>();
  readonly #trialEnded = new Notifier();
  #stored: StoredTrial[] = [];
  #running = 0;
  #best: Required<Started> | undefined;

  constructor(space: SearchSpace, options: TuneOptions<object>) {
    const isSampled = space.parameters.some(({ domain }) => domain[KIND] !== 'grid');
    const { trials = isSampled ? DEFAULT_TRIALS : 1, search = 'tpe', seed = Math.random(), earlyStopping } = options;
    if (trials * space.combinations > MOST_TRIALS) {
      throw new RangeError(
        `tune: the grids have ${space.combinations} combinations, and each would get ${trials} trials. A study can have ` +
          `${MOST_TRIALS} in all. Use choice() in place of some grids, or fewer \`trials\`.`,
      );
    }
    this.#space = space;
    this.#options = options;
    this.#settings = { space, seed, search: isSampled ? search : 'random' };
    this.#trials = trials;
    this.#halving = earlyStopping ? new SuccessiveHalving(earlyStopping === true ? {} : earlyStopping) : undefined;
  }

  /** Both maps are made before the first `await`, so that the objective is copied as it is at the call of `tune`. */
  async run(objective: Mappable<object, unknown>): Promise<Study<object>> {
    const {
      trials,
      goal,
      search,
      earlyStopping,
      seed,
      onTrial,
      onError,
      maxFailures = MOST_TRIALS,
      batchSize = 1,
      replayErrors = true,
      ...given
    } = this.#options;
    const options = {
      ...given,
      ...{ batchSize, replayErrors, withIndex: false, keepOrder: false, checkAt: this.#halving?.rungs ?? [] },
      onYield: (scores: unknown[], config: object) => this.#goesOn(scores, config),
    };
    const { checkpoint } = options;
    // A map of no items only opens the checkpoint, and acts on `onCodeChange`.
    const opening =
      checkpoint === undefined ? undefined : imap(objective, [], { ...options, progress: false, events: false });
    const outcomes = imap(objective, this.#configs(), {
      ...options,
      total: this.#trials * this.#space.combinations,
      progressText: () => this.#bestText(),
      withArgs: true,
      safeExceptions: true,
    });
    await opening?.next();
    if (checkpoint !== undefined) this.#stored = await readStoredTrials(checkpoint, this.#space, this.#trials);
    let failures = 0;
    for await (const [config, outcome] of outcomes) {
      const { trial, isReplayed } = this.#end(config, outcome);
      if (!isReplayed && trial.error !== undefined) await onError?.(trial.error);
      if (!isReplayed) await onTrial?.(trial);
      if (trial.error !== undefined && ++failures > maxFailures)
        throw this.#error(
          `more trials have failed than the ${maxFailures} of \`maxFailures\`. The last: ${trial.error.message}`,
          trial.error,
        );
      this.#running--;
      this.#trialEnded.notify();
    }
    return this.#study();
  }

  async *#configs(): AsyncGenerator<object> {
    const { checkpoint, replayErrors = true } = this.#options;
    let replaying = 0;
    for (const { point, config, hasThrown } of this.#stored) {
      const isReplayed = replayErrors || !hasThrown;
      if (isReplayed) replaying++;
      this.#searchFor(this.#space.combinationOf(point)).restore(point);
      yield this.#start(point, isReplayed, config);
    }
    // New trials are chosen and compared in the light of all the stored ones.
    while (this.#running > this.#stored.length - replaying) await this.#trialEnded.wait();
    const atOnce = await this.#mostAtOnce();
    for (let round = 0; round < this.#trials; round++) {
      for (let combination = 0; combination < this.#space.combinations; combination++) {
        const search = this.#searchFor(combination);
        if (search.count > round) continue;
        while (this.#running >= atOnce) await this.#trialEnded.wait();
        const config = this.#start(search.next(), false);
        if (checkpoint !== undefined) checkStorable(config);
        yield config;
      }
    }
  }

  async #mostAtOnce(): Promise<number> {
    const isModelled = this.#settings.search === 'tpe';
    if (!isModelled && this.#halving === undefined) return Number.POSITIVE_INFINITY;
    const forTpe = Math.max(TPE_AT_ONCE.count, Math.floor(TPE_AT_ONCE.share * this.#trials)) * this.#space.combinations;
    return this.#options.concurrency ?? Math.min((await capacity()).concurrency, isModelled ? forTpe : MOST_TRIALS);
  }

  #searchFor(combination: number): Search {
    return getOrInsert(this.#searches, combination, () => new Search(this.#settings, combination));
  }

  #start(point: Point, isReplayed: boolean, config = this.#space.configAt(point)): object {
    this.#started.set(config, { point, isReplayed, steps: 0 });
    this.#running++;
    return config;
  }

  #goesOn(scores: readonly unknown[], config: object): boolean {
    const started = this.#started.get(config) as Started;
    if (started.trial !== undefined) return false;
    started.steps = scores.length;
    this.#record(config, scores);
    return this.#halving?.goesOn(config, scores.length) ?? true;
  }

  #record(config: object, scores: readonly unknown[]): void {
    this.#halving?.record(config, (steps) => {
      const score = scores[steps - 1];
      return typeof score === 'number' ? this.#lossOf(score) : undefined;
    });
  }

  #end(config: object, outcome: GeneratorResult | TaskError): Required<Started> {
    if (outcome instanceof TaskError && outcome.attempts === 0 && outcome.cause instanceof SerializationError)
      throw new SerializationError(`tune: a config cannot be sent to a worker. ${outcome.message}`);
    const started = this.#started.get(config) as Started;
    const trial = trialOf(config, outcome, started.steps);
    const ended = Object.assign(started, { trial });
    const { state, score, steps } = trial;
    // A trial that has led and then failed must not go on stopping the others.
    this.#record(config, state === 'failed' ? [] : (outcome as GeneratorResult).values);
    if (state === 'done') this.#halving?.finish(config, steps, this.#lossOf(score));
    this.#searchFor(this.#space.combinationOf(started.point)).end(
      started.point,
      state === 'failed' ? undefined : this.#lossOf(score),
    );
    if (this.#isBetter(trial, this.#best?.trial)) this.#best = ended;
    if (this.#halving !== undefined && state === 'done' && (outcome as GeneratorResult).values.length === 0) {
      const message =
        'tune: `earlyStopping` can stop only a generator that yields a score after each step, and this objective yields none.';
      warn({ code: 'FANRAY_IGNORED_ARGUMENT', message });
    }
    return ended;
  }

  #lossOf(score: number): number {
    return this.#options.goal === 'max' ? -score : score;
  }

  #isBetter({ state, score }: Trial<object>, best: Trial<object> | undefined): boolean {
    return state === 'done' && (best === undefined || this.#lossOf(score) < this.#lossOf(best.score));
  }

  #bestText(): string | undefined {
    if (this.#best === undefined) return undefined;
    const { point, trial } = this.#best;
    const values = this.#space.parameters.map(({ name }, at) => `${name}=${showValue(this.#space.valueAt(point, at))}`);
    return [`best ${showNumber(trial.score)}`, ...values].join(' ');
  }

  /** The error has the trials that have ended, so that they are not lost with it. */
  #error(message: string, cause: TaskError | undefined): FanrayError {
    const value = [...this.#started.values()].flatMap(({ trial }) => trial ?? []);
    return Object.defineProperty(new FanrayError(`tune: ${message}`, cause && { cause }), 'trials', { value });
  }

  #study(): Study<object> {
    const { goal = 'min', onTrial, onError } = this.#options;
    const ended = [...this.#started.values()].filter((one): one is Required<Started> => one.trial !== undefined);
    const trials = ended.map(({ trial }) => trial);
    const errors = trials.flatMap(({ error }) => error ?? []);
    // Of equal scores the first counts, in whatever order the trials have ended.
    const best = trials.reduce<Trial<object> | undefined>(
      (most, one) => (this.#isBetter(one, most) ? one : most),
      undefined,
    );
    if (best === undefined) throw this.#error(whyNoBest(trials, errors[0], this.#options), errors[0]);
    if (errors.length > 0 && onTrial === undefined && onError === undefined) {
      const message = `tune: ${errors.length} of ${trials.length} trials failed, and are in study.trials. The first: ${errors[0]?.message}`;
      warnOfTrouble(message, 'FANRAY_TRIALS_FAILED');
    }
    return {
      best: { config: best.config, score: best.score },
      trials,
      report: async (file) => writeReport(file, { space: this.#space, goal, ended, best }),
    };
  }
}

function whyNoBest(trials: Trial<object>[], first: TaskError | undefined, options: TuneOptions<object>): string {
  const none = `none of the ${trials.length} trials is done, so there is no best one.`;
  const again =
    options.checkpoint === undefined ? '' : ' The checkpoint keeps trials that threw, unless `replayErrors` is false.';
  if (first !== undefined) return `${none}${again} The first failure: ${first.message}`;
  return options.timeBudgetMs === undefined
    ? `${none} An earlier run has stopped them all early. Raise \`trials\`, or use another checkpoint.`
    : 'no trial ran to its end within `timeBudgetMs`, so there is no best one. Give it more time, and check that the objective ends by itself.';
}
