// Holds an actor's lease.

import type { Backend } from '../../backends/ports.js';
import { RowLease } from '../../backends/row-lease.js';
import type { ActorEvent } from '../../protocol/events.js';
import type { StoreHost } from '../../tasks/driver/value-store.js';
import type { ExecutorHost } from '../../worker/invocation.js';
import type { Definition } from '../store/definition.js';
import { type Lease, type LeaseStatus, type LeaseView, leaseRow } from '../store/lease.js';

export class LeaseHolder extends RowLease {
  /** The row as it was last written. Before the claim, which is the first write, it is the row as it was read. */
  view: LeaseView;
  readonly #event: ActorEvent;
  readonly #host: ExecutorHost;
  #packetCount = 0;

  constructor(event: ActorEvent, host: ExecutorHost, view: LeaseView) {
    super(host, event.heartbeatMs);
    this.view = view;
    this.#event = event;
    this.#host = host;
  }

  get lease(): Lease {
    return this.view.lease;
  }

  /** Resolves to whether the row was written. */
  write(changes: Partial<Lease>, status: LeaseStatus = 'awake'): Promise<boolean> {
    return this.heartbeat.write(() => this.#put(changes, status));
  }

  /**
   * Renews the lease now, which also finds out whether it is still held. `packetCount` is what the driver can now read.
   */
  renew(packetCount = this.#packetCount): void {
    this.#packetCount = packetCount;
    this.heartbeat.renewNow();
  }

  protected writeHeartbeat(): Promise<boolean> {
    return this.#put({}, 'awake');
  }

  async #put(changes: Partial<Lease>, status: LeaseStatus): Promise<boolean> {
    const { clock, meter } = this.#host;
    const { actor, index, attempt, driver } = this.#event;
    const before = this.view;
    const version = before.lease.version + 1;
    const lease = { ...before.lease, ...changes, activation: undefined, version };
    const usageReport = meter?.report(JSON.stringify(lease).length);
    const activation = { id: attempt.execution.id, driver, packetCount: this.#packetCount, usageReport };
    const view = { status, owner: `${this.id}.${version}`, lease: { ...lease, activation } };
    const row = leaseRow(actor, index, view, clock.date());
    const isWritten = await this.swap(row, { state: before.status, owner: before.owner }, status !== 'awake');
    if (isWritten) this.view = view;
    return isWritten;
  }
}

export interface ActorHost extends ExecutorHost, Pick<StoreHost, 'collect'> {
  /** Opens a backend for the actor's own tasks, and for waking it again. */
  openBackend(): Backend;
  /** Whether an executor that this one invokes would outlive it. */
  canWakeItself: boolean;
}

/** What all the parts of one activation work with. */
export interface ActivationContext {
  event: ActorEvent;
  host: ActorHost;
  holder: LeaseHolder;
  definition: Definition;
}
