// The one lease. An actor's executor holds one, and so does a job's coordinator.

import { randomUUID } from 'node:crypto';
import { deferred } from '../common/async.js';
import { Heartbeat } from '../common/heartbeat.js';
import type { Row } from '../protocol/rows.js';
import { swapRow, type TimedStorage } from './ports.js';

/** The row that stands in the lease's place, or the error that leaves that unknown. */
export type LeaseLoss = { row: Row | undefined } | { error: unknown };

/**
 * Makes the writes of a row one after another, with heartbeats between them. Each gives the row a new owner, on condition
 * that it still has the last, so a holder that was replaced can write nothing. The first write is the claim.
 */
export abstract class RowLease {
  /** No other holder has this id, not even one that was given the same event. */
  readonly id = randomUUID();
  state: 'held' | 'given up' | 'lost' = 'held';
  protected readonly heartbeat: Heartbeat;
  readonly #storage: TimedStorage;
  readonly #loss = deferred<LeaseLoss>();

  constructor(storage: TimedStorage, heartbeatMs: number) {
    this.#storage = storage;
    this.heartbeat = new Heartbeat(storage.clock, heartbeatMs, () => this.writeHeartbeat());
  }

  /** Resolves if the lease is lost. */
  get lost(): Promise<LeaseLoss> {
    return this.#loss.promise;
  }

  protected abstract writeHeartbeat(): Promise<unknown>;

  /** Resolves to whether the row was written. Once the lease is lost or given up, it never is. */
  protected async swap(row: Row, before: { state: string; owner?: string }, givesUp: boolean): Promise<boolean> {
    if (this.state !== 'held') return false;
    const found = await swapRow(this.#storage.records, row, before).then(
      (stored) => ({ row: stored }),
      (error: unknown) => ({ error }),
    );
    const isWritten = 'row' in found && found.row?.owner === row.owner;
    if (isWritten && !givesUp) return true;
    this.state = isWritten ? 'given up' : 'lost';
    this.heartbeat.stop();
    if (!isWritten) this.#loss.resolve(found);
    return isWritten;
  }
}
