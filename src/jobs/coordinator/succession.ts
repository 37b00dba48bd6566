// How a coordinator sees to it that there is a next one. It sends for a standby whenever there is none that is fit.

import { sleep } from '../../common/clock.js';
import { isPresumedDead } from '../../common/heartbeat.js';
import type { Row } from '../../protocol/rows.js';
import { CoordinatorRequests } from '../coordinator-requests.js';
import { JOB_HEARTBEAT_MS, readJob, standbyOf } from '../store/lease.js';
import type { CoordinatorContext } from './host.js';
import { noSuccessor } from './standby.js';

const SUCCESSOR_POLL_MS = 200;
const LONGEST_STAY_MS = 60_000;

export class StandbyWatch {
  /** Whether there is a standby that is fit to take over. */
  isReady = false;
  /** How many events have been sent. */
  sent = 0;
  readonly #context: CoordinatorContext;
  readonly #requests: CoordinatorRequests;
  /** The row as it was last read, and when it was seen to change. The first reading may be of this invocation's own row. */
  #seen: { text: string; changedAt: number } | undefined;

  constructor(context: CoordinatorContext) {
    this.#context = context;
    this.#requests = new CoordinatorRequests(
      context.invoker,
      context.storage.clock,
      context.job,
      context.plan.windowMs,
    );
  }

  async observe(row: Row | undefined): Promise<void> {
    const { plan, storage } = this.#context;
    const now = storage.clock.now();
    const text = `${row?.owner} ${row?.body}`;
    if (text !== this.#seen?.text) this.#seen = { text, changedAt: this.#seen ? now : Number.NEGATIVE_INFINITY };
    const silentMs = now - this.#seen.changedAt;
    const leftMs = (standbyOf(row)?.leftMs ?? Number.POSITIVE_INFINITY) - silentMs;
    // A standby that is to take over must be known to be alive now.
    this.isReady =
      now < plan.handOverAt
        ? !isPresumedDead(silentMs, JOB_HEARTBEAT_MS) && leftMs > 0
        : silentMs < 2 * JOB_HEARTBEAT_MS && leftMs > plan.worthwhileMs;
    if (this.isReady) return this.#requests.reset();
    const sending = this.#requests.request();
    if (sending !== undefined) this.sent++;
    await sending;
  }
}

/**
 * After giving up the lease, a coordinator stays until its successor has a standby too. So one death, or one lost event,
 * never leaves the job alone.
 */
export async function awaitSuccessor(
  { job, host, plan, storage, invoker }: CoordinatorContext,
  hasStandby: boolean,
): Promise<void> {
  const { clock, records } = storage;
  const requests = new CoordinatorRequests(invoker, clock, job, plan.windowMs);
  const askAt = clock.now() + (hasStandby ? 2 * JOB_HEARTBEAT_MS : 0);
  const giveUpAt = Math.min(plan.exitAt, clock.now() + LONGEST_STAY_MS);
  if (host.closing !== undefined) return invoker.invokeCoordinator({ kind: 'job', job });
  for (;;) {
    const view = await readJob(records, job.generation);
    if (view?.lease.id !== job.id || view.state === 'ended' || (view.state === 'held' && view.lease.hasStandby)) return;
    const isLate = clock.now() >= giveUpAt;
    if (clock.now() >= askAt || isLate) await requests.request();
    if (isLate) throw noSuccessor();
    await sleep(clock, SUCCESSOR_POLL_MS);
  }
}
