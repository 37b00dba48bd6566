// Holds an actor's lease. It makes the writes of the lease row one after another, with heartbeats between them.

import { randomUUID } from 'node:crypto';
import { type Backend, swapRow } from '../../backends/ports.js';
import { deferred } from '../../common/async.js';
import { Heartbeat } from '../../common/heartbeat.js';
import type { ActorEvent } from '../../protocol/events.js';
import type { StoreHost } from '../../tasks/driver/value-store.js';
import type { ExecutorHost } from '../../worker/invocation.js';
import type { Definition } from '../store/definition.js';
import { type Lease, type LeaseStatus, type LeaseView, leaseRow, leaseViewOf } from '../store/lease.js';

/** The row that stands in the lease's place, or the error that leaves that unknown. */
type LeaseLoss = { view: LeaseView } | { error: unknown };

export class LeaseHolder {
  /** No other executor has this id, not even one that was given the same event. */
  readonly id = randomUUID();
  /** The row as it was last written. Before the claim, which is the first write, it is the row as it was read. */
  view: LeaseView;
  state: 'held' | 'given up' | 'lost' = 'held';
  readonly #event: ActorEvent;
  readonly #host: ExecutorHost;
  readonly #heartbeat: Heartbeat;
  readonly #loss = deferred<LeaseLoss>();
  #packetCount = 0;

  constructor(event: ActorEvent, host: ExecutorHost, view: LeaseView) {
    this.view = view;
    this.#event = event;
    this.#host = host;
    this.#heartbeat = new Heartbeat(host.clock, event.heartbeatMs, () => this.#put({}, 'awake'));
  }

  get lease(): Lease {
    return this.view.lease;
  }

  /** Resolves if the lease is lost. */
  get lost(): Promise<LeaseLoss> {
    return this.#loss.promise;
  }

  /** Resolves to whether the row was written. Once the lease is lost or given up, it never is. */
  write(changes: Partial<Lease>, status: LeaseStatus = 'awake'): Promise<boolean> {
    return this.#heartbeat.write(() => this.#put(changes, status));
  }

  /**
   * Renews the lease now, which also finds out whether it is still held. `packetCount` is what the driver can now read.
   */
  renew(packetCount = this.#packetCount): void {
    this.#packetCount = packetCount;
    this.#heartbeat.renewNow();
  }

  async #put(changes: Partial<Lease>, status: LeaseStatus): Promise<boolean> {
    if (this.state !== 'held') return false;
    const { records, clock, meter } = this.#host;
    const { actor, index, attempt, driver } = this.#event;
    const before = this.view;
    const version = before.lease.version + 1;
    const lease = { ...before.lease, ...changes, activation: undefined, version };
    const usageReport = meter?.report(JSON.stringify(lease).length);
    const activation = { id: attempt.execution.id, driver, packetCount: this.#packetCount, usageReport };
    const view = { status, owner: `${this.id}.${version}`, lease: { ...lease, activation } };
    try {
      const row = leaseRow(actor, index, view, clock.date());
      const stored = await swapRow(records, row, { state: before.status, owner: before.owner });
      const found = stored === row ? view : leaseViewOf(stored);
      if (found.owner !== view.owner) return this.#lose({ view: found });
    } catch (error) {
      return this.#lose({ error });
    }
    this.view = view;
    if (status === 'awake') return true;
    this.state = 'given up';
    this.#heartbeat.stop();
    return true;
  }

  #lose(loss: LeaseLoss): false {
    this.state = 'lost';
    this.#heartbeat.stop();
    this.#loss.resolve(loss);
    return false;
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
