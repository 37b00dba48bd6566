import { randomUUID } from 'node:crypto';
import { swapRow } from '../../backends/ports.js';
import type { ActorEvent } from '../../protocol/events.js';
import type { Billing } from '../../worker/billing.js';
import { type Lease, type LeaseView, leaseRow, type Status, viewOf } from '../store/lease.js';
import type { Registry } from '../store/registry.js';

type LeaseHolderHost = Registry & { billing?: Billing };

/** Holds an actor's lease: makes its writes one after another, and beats between them. */
export class LeaseHolder {
  /** No other executor has it, even one that was given the same event. */
  readonly id = randomUUID();
  /** Resolves if the lease is lost: to what stands in its place, or to the error that leaves that unknown. */
  readonly lost: Promise<{ view: LeaseView } | { error: unknown }>;
  isLost = false;
  readonly #event: ActorEvent;
  readonly #host: LeaseHolderHost;
  #view: LeaseView;
  #lose!: (how: Awaited<LeaseHolder['lost']>) => void;
  #isOver = false;
  #mail = 0;
  #writing: Promise<unknown> = Promise.resolve();
  #isBeatDue = false;
  #cancelBeat: (() => void) | undefined;

  /** `view` is the row as it is before the claim, which is the first write. */
  constructor(event: ActorEvent, host: LeaseHolderHost, view: LeaseView) {
    this.#event = event;
    this.#host = host;
    this.#view = view;
    this.lost = new Promise((resolve) => {
      this.#lose = resolve;
    });
  }

  /** As it was last written. */
  get lease(): Lease {
    return this.#view.lease;
  }

  get owner(): string | undefined {
    return this.#view.owner;
  }

  get status(): Status {
    return this.#view.status;
  }

  /** Resolves to whether it was written. After one that was not, or that ends the activation, none is. */
  write(changes: Partial<Lease>, status: Status = 'awake'): Promise<boolean> {
    const written = this.#writing.then(() => this.#put(changes, status));
    this.#writing = written;
    return written;
  }

  /** Also finds out whether the lease is still held. `mail` is the number of packets that the driver can now read. */
  beat(mail = this.#mail): void {
    this.#mail = mail;
    if (this.#isBeatDue) return;
    this.#isBeatDue = true;
    this.#writing = this.#writing.then(() => this.#isBeatDue && this.#put({}, 'awake'));
  }

  async #put(changes: Partial<Lease>, status: Status): Promise<boolean> {
    if (this.#isOver) return false;
    const { records, clock, billing } = this.#host;
    const { actor, index, attempt, driver, beatMs } = this.#event;
    const before = this.#view;
    const version = before.lease.version + 1;
    const lease = { ...before.lease, ...changes, stay: undefined, version };
    const bill = billing?.bill(JSON.stringify(lease).length);
    const stay = { id: attempt.run.id, driver, mail: this.#mail, bill };
    const view = { status, owner: `${this.id}.${version}`, lease: { ...lease, stay } };
    this.#isBeatDue = false;
    this.#cancelBeat?.();
    try {
      const row = leaseRow(actor, index, view, clock.date());
      const there = await swapRow(records, row, { state: before.status, owner: before.owner });
      const found = there === row ? view : viewOf(there);
      if (found.owner !== view.owner) return this.#end({ view: found });
    } catch (error) {
      return this.#end({ error });
    }
    this.#view = view;
    this.#isOver = status !== 'awake';
    if (!this.#isOver) this.#cancelBeat = clock.after(beatMs, () => this.beat());
    return true;
  }

  #end(how: Awaited<LeaseHolder['lost']>): false {
    this.#isOver = this.isLost = true;
    this.#lose(how);
    return false;
  }
}
