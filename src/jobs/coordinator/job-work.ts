// The driver inside a coordinator: the ordinary engine, with the job's pages as its input and its journal as its reader.

import { EmbeddedSession } from '../../actors/embedded-session.js';
import { deferred } from '../../common/async.js';
import { sleep, waitAtMost } from '../../common/clock.js';
import { quote, TaskError } from '../../common/errors.js';
import { errorOf } from '../../common/warnings.js';
import { createEngine, type Engine } from '../../driver/engine.js';
import { type ExecutionSettings, planExecution } from '../../driver/execution-plan.js';
import type { Outcomes } from '../../driver/items.js';
import { markExecutionEnded, registerExecution } from '../../map/checkpoint/generation.js';
import { tooManyFailures } from '../../map/failure-limits.js';
import { itemError } from '../../map/results.js';
import { jobLeaseKey } from '../../protocol/jobs.js';
import { failureKindAt } from '../../protocol/values/entries.js';
import { readWithoutClasses } from '../../protocol/values/without-classes.js';
import { usdOf } from '../../report/prices.js';
import type { Output } from '../../report/printer.js';
import { Reporter } from '../../report/reporter.js';
import { type RunHead, shortened } from '../../report/spans.js';
import type { JobDefinition } from '../store/definition.js';
import { restoreEnvironment } from '../store/environment.js';
import type { OpenWork } from '../store/journal.js';
import { COORDINATOR_SLOTS, type JobLease, type JobWarning } from '../store/lease.js';
import type { StoredInput } from '../store/pages.js';
import { expandSource } from './expansion.js';
import type { CoordinatorContext } from './host.js';
import type { JobAccount } from './job-account.js';
import { JobSource } from './job-source.js';
import type { JournalWriter } from './journal-writer.js';

/** On this machine, the workers of a coordinator that has died get this long to record what they had finished. */
const RECORDING_MS = 1000;

/** A budget keeps back what the coordinators use in this time, for a takeover and for stopping the job. */
const RESERVED_MS = 50_000;

const UNAWAITED: JobWarning = {
  code: 'FANRAY_TASK_NOT_AWAITED',
  message:
    "Items of a job started tasks and did not await them, and some of those were cancelled as the job's coordinator " +
    'was replaced. Await each task in the item that starts it.',
};

export interface WorkParts {
  definition: JobDefinition;
  input: StoredInput;
  journal: JournalWriter;
  account: JobAccount;
  prices: JobLease['prices'];
  /** What earlier coordinators have stored for the timeline. */
  earlierRun: RunHead | undefined;
  output: Output;
  warn(warning: JobWarning): void;
  /** An item has ended, the input has grown, or nested work has settled. */
  onChange(): void;
  fail(error: unknown): void;
}

export class JobWork {
  readonly engine: Engine;
  readonly #context: CoordinatorContext;
  readonly #parts: WorkParts;
  readonly #embedded: EmbeddedSession;
  readonly #settings: ExecutionSettings;
  readonly #source: JobSource;
  readonly #stopped = new AbortController();
  #expanding: Promise<unknown> | undefined;
  #registering: Promise<void> | undefined;
  #lastFailure = 'Too many items have failed';

  constructor(context: CoordinatorContext, parts: WorkParts) {
    const { job, host } = context;
    const { definition, input, journal, account, fail } = parts;
    const { code, runtime, name } = definition;
    this.#context = context;
    this.#parts = parts;
    const engine = this.#createEngine();
    this.engine = engine;
    const warn = this.#warn;
    const { environment } = runtime;
    const difference =
      environment && host.closing === undefined && restoreEnvironment(environment, job.id, code.program.env);
    if (difference) warn(difference);
    this.#embedded = new EmbeddedSession(engine, { collect: host.collect, warn, onSettled: parts.onChange });
    const options = { ...definition.options, concurrency: undefined };
    const spec = { name: code.name, scheduling: options, depth: 0, holds: [], ship: async () => code };
    const scope = engine.report.root.open('map', code.name, options, `The job ${quote(name)}`);
    const placement = { ...this.#embedded.session.scheduler.place(engine, spec, false), scope };
    const settings = planExecution(engine, code, options, placement, job.generation);
    const prepare = (): Promise<void> => (this.#registering = registerExecution(engine, settings.address));
    this.#settings = { ...settings, prepare, journal, earlierMs: account.elapsedMs };
    if (options.maxCostUsd !== undefined) journal.lease = jobLeaseKey(job.generation);
    const hooks = { counts: account.counts, elapsedMs: () => account.elapsedMs, onOutcomes: this.#onOutcomes, fail };
    this.#source = new JobSource(engine, this.#settings, input, hooks);
    account.attach(scope.account, this.#source.scheduler.attempts);
    scope.account.reservedUsd = usdOf(account.standbyUsage(RESERVED_MS), engine.report.prices);
  }

  /** Whether every item has its outcome, and nothing that they started is still running. */
  get isDone(): boolean {
    const { completed, failed } = this.#parts.account.counts;
    return completed + failed === this.#parts.input.total && !this.#embedded.isBusy;
  }

  /** What holds the job back, if anything does. */
  get waitingFor(): JobLease['waitingFor'] {
    return this.#settings.scope.waitingFor?.();
  }

  /** Whether work may be under way that items have started. It would end with this coordinator, and be done again. */
  get hasNestedWork(): boolean {
    const { attempts, execution } = this.#source.scheduler;
    const mayStartWork = execution.hasWaited || this.#settings.code.startsWork === 'likely';
    return this.#embedded.isBusy || (mayStartWork && attempts.size > 0);
  }

  /** Takes over what earlier coordinators have left. */
  async recover(open: OpenWork): Promise<void> {
    const { backend, clock } = this.engine;
    if (backend.isOnThisMachine && open.entries.length > 0) await sleep(clock, RECORDING_MS);
    await this.#source.recover(open);
  }

  async start(): Promise<void> {
    const { definition, input, onChange, fail } = this.#parts;
    const { limiter, earlierMs = 0 } = this.#settings;
    const { engine } = this;
    const { signal } = this.#stopped;
    if (this.#parts.account.counts.invocations > 0 && earlierMs > 0) limiter.holdForOnePeriod();
    const onPage = (): void => {
      this.#source.wake();
      onChange();
    };
    const expanding = expandSource(this.#context, { engine, definition, input, signal, warn: this.#warn, onPage });
    this.#expanding = expanding.catch((error: unknown) => signal.aborted || fail(error));
    if (this.#source.scheduler.attempts.size > 0) await this.#nextPoll();
    this.#source.start();
  }

  /** The coordinators cost money even while no batch is in flight, when nothing else looks at the budget. */
  checkBudget(): void {
    const { account } = this.#settings.scope;
    if (account.holds.size === 0 && (account.spare()?.usd ?? 0) < 0) throw account.exceeded();
  }

  stopSending(): void {
    this.#stopped.abort();
    this.#source.stop();
    this.#source.scheduler.stopSending();
  }

  /** Cancels what is in flight. Resolves once the workers have recorded what they had finished. */
  async stop(): Promise<void> {
    this.stopSending();
    await Promise.all([this.#source.scheduler.stop(), this.#expanding]);
  }

  /** Leaves what is in flight to the next coordinator. */
  async abandon(): Promise<void> {
    this.stopSending();
    await Promise.all([this.#source.scheduler.abandon(), this.#expanding, this.#embedded.actors.flushed()]);
  }

  /** Waits at most so long for each step. `isHandOver` says that the job goes on. */
  async close(patienceMs: number, isHandOver: boolean): Promise<void> {
    const { engine } = this;
    this.#embedded.actors.letCallsRun();
    // The work of unfinished items has just been cancelled, and needs a moment to end.
    if (isHandOver && this.#embedded.isBusy) await sleep(engine.clock, patienceMs / 4);
    if (isHandOver && this.#embedded.isBusy) this.#parts.warn(UNAWAITED);
    const unregistering = this.#registering?.then(() => markExecutionEnded(engine, this.#settings.address));
    await waitAtMost(
      engine.clock,
      patienceMs,
      Promise.all([unregistering, engine.report.close(), engine.sweeper.flush()]),
    );
    await this.#embedded.close("The job's coordinator has ended.");
  }

  #createEngine(): Engine {
    const { job, host } = this.#context;
    const { definition, prices, earlierRun: earlier, output } = this.#parts;
    const { name, options, runtime } = definition;
    const { backend, clock } = host;
    const warn = (message: string): void => this.#parts.warn({ code: 'FANRAY_TROUBLE', message });
    const origin = { script: shortened(`job ${name}`), stack: runtime.stack, warn, earlier };
    const { logs, events } = options;
    const report = new Reporter({ clock, id: job.id, origin, output, prices, logs, events, progress: false });
    // Batches must not take the room that the next coordinator needs.
    const workers = runtime.workers && Math.max(1, runtime.workers - COORDINATOR_SLOTS);
    const concurrency = Math.min(options.concurrency ?? runtime.concurrency, workers ?? Number.POSITIVE_INFINITY);
    const workerLimit = workers ? { remedy: "raise Lambda's concurrency", count: workers } : backend.workerLimit;
    const own = { ...backend, workerLimit, close: async () => {} };
    return createEngine(own, { clock, concurrency, resources: runtime.resources, warn, report });
  }

  /** Until the adopted attempts have been polled, the budget does not know what they have cost. */
  #nextPoll(): Promise<void> {
    const { poller } = this.engine;
    const polled = deferred();
    const end = (): false => {
      poller.unwatch(watcher);
      polled.resolve();
      return false;
    };
    const watcher = {
      address: jobLeaseKey(this.#context.job.generation),
      observe: end,
      fail: end,
      isPaused: () => false,
    };
    poller.watch(watcher);
    return polled.promise;
  }

  readonly #warn: WorkParts['warn'] = (warning) => {
    if (this.#parts.definition.runtime.strict && warning.code !== 'FANRAY_TROUBLE') throw errorOf(warning);
    this.#parts.warn(warning);
  };

  readonly #onOutcomes = (outcomes: Outcomes): void => {
    const { account, journal, definition, onChange, fail } = this.#parts;
    const { counts } = account;
    const { length } = outcomes.items.args;
    journal.done(outcomes);
    counts.completed += length - outcomes.failed;
    counts.failed += outcomes.failed;
    if (outcomes.origin?.rows !== undefined) counts.replayed += length;
    const tally = tooManyFailures(definition.options, counts.failed, counts.completed + counts.failed);
    if (outcomes.failed > 0) this.#lastFailure = firstError(outcomes).message;
    if (tally !== undefined) fail(new TaskError(`${this.#lastFailure} (${tally})`));
    onChange();
  };
}

function firstError({ items, bytes, offsets, attempts }: Outcomes): TaskError {
  const at = offsets.findIndex((offset) => failureKindAt(bytes, offset) !== undefined);
  const offset = offsets[at] as number;
  const failure = { kind: failureKindAt(bytes, offset) ?? 'throw', detail: readWithoutClasses(bytes, offset) };
  return itemError(failure, { index: items.indices[at] as number, arg: undefined, attempts, isUnsendable: false });
}
