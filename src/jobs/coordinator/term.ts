// A term is one coordinator's time with the lease. This file decides when a term ends, and ends it.

import { readRows } from '../../backends/ports.js';
import { isOutage } from '../../backends/retrying.js';
import { deferred } from '../../common/async.js';
import { Timer, waitAtMost } from '../../common/clock.js';
import { PollingLoop, type PollResult } from '../../common/polling-loop.js';
import { trace } from '../../common/trace.js';
import { createEngine } from '../../driver/engine.js';
import { purgeGeneration } from '../../map/checkpoint/generation.js';
import { jobRowKey } from '../../protocol/jobs.js';
import { readRunHead } from '../../report/stored-runs.js';
import { deleteJobDefinition, fetchJobDefinition, type JobDefinition } from '../store/definition.js';
import { type Ending, JOB_HEARTBEAT_MS, type JobLease, type JobWarning, jobViewOf } from '../store/lease.js';
import { OutputWriter } from '../store/output.js';
import { StoredInput } from '../store/pages.js';
import { Superseded } from '../store/series.js';
import { checkProgress, endingOf, withWarning } from './endings.js';
import type { CoordinatorContext } from './host.js';
import { JobAccount } from './job-account.js';
import { JobWork } from './job-work.js';
import { JournalWriter } from './journal-writer.js';
import type { JobLeaseHolder } from './lease-holder.js';
import { awaitSuccessor, StandbyWatch } from './succession.js';

/** How long each step of leaving may take, at most. */
const LEAVING_MS = 3000;

/** Why a coordinator leaves a job that has not ended. With `trouble`, a successor may do better. */
type Departure = { is: 'time' } | { is: 'lost' } | { is: 'trouble'; error: unknown };

export class Term {
  readonly #context: CoordinatorContext;
  readonly #holder: JobLeaseHolder;
  readonly #account: JobAccount;
  readonly #journal: JournalWriter;
  readonly #input: StoredInput;
  readonly #output: OutputWriter;
  readonly #standby: StandbyWatch;
  readonly #loop: PollingLoop;
  readonly #timers: Record<'deadline' | 'handOver' | 'budget', Timer>;
  readonly #patienceMs: number;
  readonly #ending = deferred<Ending>();
  readonly #departure = deferred<Departure>();
  #warnings: JobWarning[] | undefined;
  #definition: JobDefinition | undefined;
  #work: JobWork | undefined;
  #state: 'loading' | 'working' | 'closed' = 'loading';
  /** What had been achieved when progress was last seen, when that was, and how many coordinators were lost since. */
  #progress: { count: number | undefined; atMs: number; losses: number };

  constructor(context: CoordinatorContext, holder: JobLeaseHolder) {
    const { job, storage, plan } = context;
    const { clock } = storage;
    const { input, rows, warnings, totals, idleMs, losses } = holder.lease;
    const account = new JobAccount(context, holder);
    const hooks = { elapsedMs: () => account.elapsedMs, totals: () => account.read().totals, fail: this.#fail };
    const poll = (): Promise<PollResult> =>
      this.#supervise()
        .catch(this.#fail)
        .then(() => 'unchanged');
    this.#context = context;
    this.#holder = holder;
    this.#account = account;
    this.#journal = new JournalWriter(context, holder, hooks);
    this.#input = new StoredInput(storage, job, input);
    this.#output = new OutputWriter(storage, job, rows.output);
    this.#standby = new StandbyWatch(context);
    this.#loop = new PollingLoop(clock, { poll, waitRange: () => [30, Math.min(JOB_HEARTBEAT_MS, plan.windowMs / 8)] });
    this.#timers = { deadline: new Timer(clock), handOver: new Timer(clock), budget: new Timer(clock) };
    this.#patienceMs = Math.min(LEAVING_MS, plan.windowMs / 4);
    this.#warnings = warnings;
    this.#progress = { count: undefined, atMs: totals.elapsedMs - idleMs, losses };
    holder.current = () => this.#current();
  }

  async run(): Promise<void> {
    const { plan, storage } = this.#context;
    const now = storage.clock.now();
    void this.#holder.lost.then(() => this.#departure.resolve({ is: 'lost' }));
    if (Number.isFinite(plan.deadline)) {
      this.#timers.handOver.set(plan.handOverAt - now, () => this.#loop.expectChange());
      this.#timers.deadline.set(plan.deadline - now, () => this.#departure.resolve({ is: 'time' }));
    }
    this.#loop.hint();
    this.#loop.start();
    try {
      const stopping = this.#runUntilStopped().catch((error: unknown): Departure => ({ is: 'trouble', error }));
      const outcome = await Promise.race([stopping, this.#departure.promise]);
      trace('job %s: its coordinator leaves (%s)', this.#context.job.id, 'is' in outcome ? outcome.is : outcome.state);
      await ('is' in outcome ? this.#leave(outcome) : this.#end(outcome));
    } finally {
      this.#close();
      this.#holder.letLapse();
    }
  }

  /** Resolves once the job has come to an end and its workers have stopped. */
  async #runUntilStopped(): Promise<Ending | Departure> {
    if (this.#holder.lease.ending !== undefined) this.#ending.resolve(this.#holder.lease.ending);
    await this.#load().catch((error: unknown) => {
      if (isOutage(error)) throw error;
      this.#fail(error);
    });
    const ending = await this.#ending.promise;
    this.#work?.stopSending();
    // A successor that finds an ending collects nothing more, so the outcomes that have led to it are stored first.
    await this.#journal.flush();
    // Only the holder of the lease may stop workers, and a coordinator that was frozen does not know whether it still is.
    if (this.#state === 'closed' || !(await this.#holder.write({ ending }))) return { is: 'lost' };
    await this.#work?.stop();
    await this.#journal.flush();
    return ending;
  }

  async #load(): Promise<void> {
    const { job, storage } = this.#context;
    const [journal, input, account] = [this.#journal, this.#input, this.#account];
    const recovering = journal.recover().then((open) => {
      if (journal.written !== undefined) account.catchUp(journal.written);
      return open;
    });
    const others = Promise.all([
      fetchJobDefinition(storage.blobs, job),
      readRunHead(storage.records, job.id),
      input.refresh(),
    ]);
    await Promise.allSettled([recovering, others]);
    const [open, [definition, earlierRun]] = [await recovering, await others];
    if (this.#state === 'closed') return;
    const { timeBudgetMs } = definition.options;
    this.#definition = definition;
    this.#work = new JobWork(this.#context, {
      ...{ definition, input, journal, account, earlierRun, prices: this.#holder.lease.prices },
      output: this.#output.print,
      warn: (warning) => {
        this.#warnings = withWarning(this.#warnings, warning);
      },
      onChange: () => this.#review(),
      fail: this.#fail,
    });
    if (timeBudgetMs !== undefined)
      this.#timers.budget.set(timeBudgetMs - account.elapsedMs, () => this.#ending.resolve({ state: 'done' }));
    await this.#work.recover(open);
    if (this.#state !== 'loading') return;
    this.#state = 'working';
    this.#review();
    if (this.#holder.lease.ending === undefined) await this.#work.start();
  }

  #review(): void {
    if (this.#state !== 'working') return;
    const { completed, failed, retries } = this.#account.counts;
    const count = completed + failed + retries + this.#input.pages.length;
    const before = this.#progress;
    const hasAdvanced = before.count !== undefined && count !== before.count;
    this.#progress = hasAdvanced ? { count, atMs: this.#account.elapsedMs, losses: 0 } : { ...before, count };
    if (this.#work?.isDone) this.#ending.resolve({ state: 'done' });
  }

  /** Looks after the standby, and looks for a reason to end the job or to hand it over. */
  async #supervise(): Promise<void> {
    const { job, host, plan, storage } = this.#context;
    const standby = this.#standby;
    const [standbyRow, cancelRow] = await readRows(storage.records, [
      jobRowKey(job, 'standby'),
      jobRowKey(job, 'cancel'),
    ]);
    if (this.#state === 'closed') return;
    if (host.backend.isLost?.()) this.#departure.resolve({ is: 'lost' });
    if (cancelRow !== undefined || host.closing?.aborted) this.#ending.resolve({ state: 'cancelled' });
    if (host.closing === undefined) await standby.observe(standbyRow);
    if (standby.isReady && !this.#holder.lease.hasStandby) this.#holder.renew();
    if (standby.isReady && this.#state === 'working' && storage.clock.now() >= plan.handOverAt) {
      this.#work?.stopSending();
      if (!this.#work?.hasNestedWork) this.#departure.resolve({ is: 'time' });
    }
    this.#account.chargeCoordinators(standby.sent);
    this.#review();
    this.#work?.checkBudget();
    // A wait whose end is known is no lack of progress.
    if ((this.#work?.waitingFor?.ms ?? 0) > 0) this.#progress.atMs = this.#account.elapsedMs;
    const idleMs = this.#account.elapsedMs - this.#progress.atMs;
    checkProgress({ losses: this.#progress.losses, idleMs }, host.remainingMs, this.#definition?.options);
  }

  readonly #fail = (error: unknown): void => {
    if (error instanceof Superseded || isOutage(error)) this.#departure.resolve({ is: 'trouble', error });
    else this.#ending.resolve(endingOf(error));
  };

  #current(): Partial<JobLease> {
    const { totals, open } = this.#account.read();
    // A successor takes these counts from the journal, and must find no more in the lease.
    const { elapsedMs: _, usage: __, ...counts } = this.#journal.written ?? this.#holder.lease.totals;
    return {
      totals: { ...totals, ...counts },
      open,
      waitingFor: this.#work?.waitingFor,
      total: this.#input.total ?? this.#holder.lease.total,
      hasStandby: this.#standby.isReady || this.#context.host.closing !== undefined,
      rows: { journal: this.#journal.series.next, output: this.#output.series.next },
      losses: this.#progress.losses,
      idleMs: totals.elapsedMs - this.#progress.atMs,
      warnings: this.#warnings,
    };
  }

  async #end(ending: Ending): Promise<void> {
    const { job, storage } = this.#context;
    this.#close();
    this.#account.chargeCoordinators(this.#standby.sent + 1);
    await this.#work?.close(this.#patienceMs, false);
    await waitAtMost(storage.clock, this.#patienceMs, this.#output.flushed());
    await deleteJobDefinition(storage.blobs, job);
    if (!(await this.#holder.write({ ending, holder: undefined, open: undefined }, 'ended'))) await this.#afterLoss();
  }

  async #leave(departure: Departure): Promise<void> {
    const { storage, host } = this.#context;
    const briefly = (work: Promise<unknown> | undefined): Promise<void> =>
      waitAtMost(storage.clock, this.#patienceMs, work ?? Promise.resolve());
    this.#state = 'closed';
    this.#loop.stop();
    const isHeld = this.#holder.state === 'held' && !host.backend.isLost?.();
    if (this.#holder.state === 'lost' && (await this.#isDiscarded())) await briefly(this.#work?.stop());
    if (!isHeld) this.#work?.engine.report.stopRecording();
    await briefly(this.#work?.abandon());
    if (isHeld) await briefly(this.#journal.flush());
    this.#close();
    await this.#work?.close(this.#patienceMs, isHeld);
    await briefly(this.#output.flushed());
    if (host.backend.isLost?.()) return;
    this.#account.chargeCoordinators(this.#standby.sent);
    const losses = departure.is === 'time' ? 0 : this.#progress.losses + 1;
    if (!(await this.#holder.write({ losses, holder: undefined }, 'free'))) return this.#afterLoss();
    await awaitSuccessor(this.#context, this.#standby.isReady);
  }

  /** Whether the lease was lost because the job was deleted, or submitted anew. Nobody will adopt its attempts then. */
  async #isDiscarded(): Promise<boolean> {
    const loss = await this.#holder.lost;
    return 'row' in loss && jobViewOf(loss.row)?.lease.id !== this.#context.job.id;
  }

  async #afterLoss(): Promise<void> {
    const loss = await this.#holder.lost;
    if ('error' in loss) throw loss.error;
    if (loss.row?.state !== 'deleted') return;
    // The job may have stored more after its checkpoint was deleted.
    const { backend, clock } = this.#context.host;
    await purgeGeneration(createEngine(backend, { clock, warn() {} }), this.#context.job.generation);
  }

  #close(): void {
    this.#state = 'closed';
    this.#loop.stop();
    this.#journal.close();
    for (const timer of Object.values(this.#timers)) timer.clear();
  }
}
