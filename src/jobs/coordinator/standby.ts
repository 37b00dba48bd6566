// Every coordinator starts as the standby, which watches the lease. Nobody else may be there to notice a death.

import { randomUUID } from 'node:crypto';
import { readRows, swapRow } from '../../backends/ports.js';
import { deferred } from '../../common/async.js';
import { BackendError } from '../../common/errors.js';
import { isPresumedDead } from '../../common/heartbeat.js';
import { PollingLoop, type PollResult } from '../../common/polling-loop.js';
import { hasEnded } from '../../common/process.js';
import { jobLeaseKey, jobRowKey } from '../../protocol/jobs.js';
import { expiryFrom, type Row, writeBody } from '../../protocol/rows.js';
import { CoordinatorRequests } from '../coordinator-requests.js';
import { JOB_HEARTBEAT_MS, type JobView, jobViewOf, type StandbyBody, standbyOf } from '../store/lease.js';
import type { CoordinatorContext } from './host.js';
import { JobLeaseHolder } from './lease-holder.js';

/** A new standby polls often, as it has most likely been sent for to take over. */
const POLL_MS = [30, JOB_HEARTBEAT_MS] as const;

/** An event that Lambda has delivered again finds an old lease. It is alone until it takes over, so it does that sooner. */
const ABANDONED = { ageMs: 55_000, silentMs: 3 * JOB_HEARTBEAT_MS };

export function noSuccessor(): BackendError {
  return new BackendError(
    "A job's coordinator ran out of time before its successor had started. Lambda may be throttling it.",
  );
}

export class Standby {
  readonly #context: CoordinatorContext;
  readonly #id = randomUUID();
  readonly #outcome = deferred<JobLeaseHolder | undefined>();
  readonly #loop: PollingLoop;
  readonly #requests: CoordinatorRequests;
  #watched: StandbyBody['watched'] | undefined;
  #polledAt = 0;
  #renewedAt = Number.NEGATIVE_INFINITY;
  #count = 0;
  #hasSeenHeartbeat = false;

  constructor(context: CoordinatorContext) {
    const { storage, invoker, job, plan } = context;
    const poll = (): Promise<PollResult> =>
      this.#poll()
        .catch(this.#outcome.reject)
        .then(() => 'unchanged');
    this.#context = context;
    this.#loop = new PollingLoop(storage.clock, {
      poll,
      waitRange: () => [POLL_MS[0], Math.min(POLL_MS[1], plan.windowMs / 8)],
    });
    this.#requests = new CoordinatorRequests(invoker, storage.clock, job, plan.windowMs / 2);
  }

  /** Resolves to the holder once this invocation has the lease, or to nothing if it is not needed any more. */
  awaitLease(): Promise<JobLeaseHolder | undefined> {
    this.#loop.hint();
    this.#loop.start();
    return this.#outcome.promise.finally(() => this.#loop.stop());
  }

  async #poll(): Promise<void> {
    const { job, host, plan, storage } = this.#context;
    const [leaseRow, standbyRow] = await readRows(storage.records, [
      jobLeaseKey(job.generation),
      jobRowKey(job, 'standby'),
    ]);
    const view = jobViewOf(leaseRow);
    const isReplaced = this.#count > 0 && standbyRow?.owner !== this.#id;
    if (view?.lease.id !== job.id || view.state === 'ended' || isReplaced || host.backend.isLost?.())
      return this.#outcome.resolve(undefined);
    const silentMs = this.#watch(view, standbyOf(standbyRow));
    const now = storage.clock.now();
    if (now >= plan.deadline) {
      await this.#context.invoker.invokeCoordinator({ kind: 'job', job });
      throw noSuccessor();
    }
    const { holder: process } = view.lease;
    const isAbandoned = silentMs > ABANDONED.silentMs && storage.clock.date() - view.lease.date > ABANDONED.ageMs;
    const isDead = isPresumedDead(silentMs, JOB_HEARTBEAT_MS) || (process && hasEnded(process));
    if (view.state === 'free' || isDead || (isAbandoned && !this.#hasSeenHeartbeat)) {
      const holder = new JobLeaseHolder(this.#context, view, silentMs);
      if (await holder.claim()) return this.#outcome.resolve(holder);
    }
    if (now - this.#renewedAt >= JOB_HEARTBEAT_MS) await this.#renew(standbyRow);
    // A holder that is alive has sent for another standby by now.
    if (now >= plan.handOverAt + plan.windowMs / 2) await this.#requests.request();
  }

  /** Returns for how long the lease has not been written. Time in which this process could not poll does not count. */
  #watch({ owner }: JobView, earlier: StandbyBody | undefined): number {
    const now = this.#context.storage.clock.now();
    const passedMs = this.#watched === undefined ? 0 : Math.min(now - this.#polledAt, 2 * JOB_HEARTBEAT_MS);
    const before = this.#watched ?? earlier?.watched;
    this.#hasSeenHeartbeat ||= this.#watched !== undefined && this.#watched.owner !== owner;
    this.#polledAt = now;
    this.#watched = { owner, silentMs: before?.owner === owner ? before.silentMs + passedMs : 0 };
    return this.#watched.silentMs;
  }

  /** The first write replaces any other standby, which then ends. */
  async #renew(before: Row | undefined): Promise<void> {
    const { job, plan, storage } = this.#context;
    const { clock, records } = storage;
    const leftMs = Number.isFinite(plan.handOverAt) ? Math.round(plan.handOverAt - clock.now()) : undefined;
    const body = writeBody({ count: this.#count++, leftMs, watched: this.#watched });
    const row = {
      ...jobRowKey(job, 'standby'),
      state: 'standby',
      owner: this.#id,
      body,
      expiresAt: expiryFrom(clock.date()),
    };
    this.#renewedAt = clock.now();
    await swapRow(records, row, before);
  }
}
