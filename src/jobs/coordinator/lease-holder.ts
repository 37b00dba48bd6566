// Holds a job's lease.

import { RowLease } from '../../backends/row-lease.js';
import { thisProcess } from '../../common/process.js';
import { JOB_HEARTBEAT_MS, type JobLease, type JobView, jobRow } from '../store/lease.js';
import type { CoordinatorContext } from './host.js';

export class JobLeaseHolder extends RowLease {
  /** The row as it was last written. Before the claim, it is the row as it was read. */
  view: JobView;
  /** Gives the fields that each write brings up to date. */
  current = (): Partial<JobLease> => ({});
  /** For how long the job had gone without a coordinator, as far as this one saw. */
  readonly silentMs: number;
  readonly #context: CoordinatorContext;
  #writes = 0;

  constructor(context: CoordinatorContext, view: JobView, silentMs: number) {
    super(context.storage, JOB_HEARTBEAT_MS);
    this.view = view;
    this.silentMs = silentMs;
    this.#context = context;
  }

  get lease(): JobLease {
    return this.view.lease;
  }

  claim(): Promise<boolean> {
    const holder = this.#context.host.backend.isOnThisMachine ? thisProcess() : undefined;
    return this.write({ holder, hasStandby: false, losses: this.lease.losses + Number(this.view.state === 'held') });
  }

  /** Resolves to whether the row was written. */
  write(changes: Partial<JobLease>, state: JobView['state'] = 'held'): Promise<boolean> {
    return this.heartbeat.write(() => this.#put(changes, state));
  }

  renew(): void {
    this.heartbeat.renewNow();
  }

  /** Stops renewing the lease, so that another coordinator takes it over. */
  letLapse(): void {
    this.heartbeat.stop();
  }

  protected writeHeartbeat(): Promise<boolean> {
    return this.#put({}, 'held');
  }

  async #put(changes: Partial<JobLease>, state: JobView['state']): Promise<boolean> {
    const { job, storage } = this.#context;
    const lease = { ...this.lease, ...this.current(), ...changes, date: Math.floor(storage.clock.date()) };
    const view = { state, owner: `${this.id}.${this.#writes++}`, lease };
    const isWritten = await this.swap(jobRow(job.generation, view), this.view, state !== 'held');
    if (isWritten) this.view = view;
    return isWritten;
  }
}
