// The life cycle of one invocation of an executor, as the driver sees it. A batch's attempt and an actor's activation
// share it.

import type { InvokeOptions } from '../backends/ports.js';
import type { WorkEvent } from '../protocol/events.js';
import type { Ticket } from './admission.js';
import type { Nesting, Reservation, Resources, Slots, WorkerState } from './capacity.js';
import type { Engine } from './engine.js';

type InvocationState =
  /** What the event needs is still being stored. */
  | { is: 'preparing' }
  | { is: 'sent'; unclaimedMs: number }
  | { is: 'claimed' }
  /** It has ended or is presumed dead, and holds nothing any more. */
  | { is: 'released' };

/** Holds a slot, resources and a place in the admission window, from before the event is sent until it is released. */
export class Invocation {
  state: InvocationState = { is: 'preparing' };
  /** Whether the backend has seen the executor end. Only the local backend can. */
  hasExited = false;
  readonly #engine: Engine;
  readonly #reservation: Reservation;
  readonly #ticket: Ticket;

  /** `overlap` is how many items run at once, each of which needs `resources`. */
  constructor(engine: Engine, slots: Slots, resources: Resources | undefined, overlap: number, nesting?: Nesting) {
    this.#engine = engine;
    this.#reservation = engine.capacity.reserve(slots, resources, overlap, nesting);
    this.#ticket = engine.dispatcher.admission.enter();
  }

  get workerState(): WorkerState {
    return this.#reservation.workerState;
  }

  setWorkerState(workerState: WorkerState): void {
    if (this.state.is === 'released' || workerState === this.workerState) return;
    this.#reservation.change(workerState);
    this.#engine.dispatcher.wake();
  }

  /** Sends the event, or sends it again. */
  send(event: WorkEvent, options: InvokeOptions): Promise<void> {
    if (this.state.is === 'released') return Promise.resolve();
    const onEnd = (error?: Error): void => {
      this.hasExited = true;
      options.onEnd?.(error);
    };
    this.state = { is: 'sent', unclaimedMs: 0 };
    this.hasExited = false;
    this.#ticket.sentAt = this.#engine.clock.now();
    return this.#engine.backend.invoker.invoke(event, { ...options, onEnd });
  }

  /** Stands in for `send` if an earlier driver has sent the event, so long ago. On this machine its executors have ended with it. */
  adopt(unclaimedMs: number): void {
    this.state = { is: 'sent', unclaimedMs };
    this.hasExited = this.#engine.backend.isOnThisMachine === true;
  }

  /** Counts time in which no executor has claimed the event. Returns whether the claim is overdue. */
  waitForClaim(watchedMs: number): boolean {
    const { admission } = this.#engine.dispatcher;
    if (this.state.is !== 'sent') return false;
    this.state.unclaimedMs += watchedMs;
    return this.state.unclaimedMs > admission.claimTimeoutMs;
  }

  /** Tells the admission window that the platform has no room. */
  markOverdue(): void {
    this.#engine.dispatcher.admission.timedOut(this.#ticket);
  }

  /** Returns whether the claim is new. */
  markClaimed(): boolean {
    if (this.state.is !== 'sent') return false;
    this.state = { is: 'claimed' };
    this.#engine.dispatcher.admission.claimed(this.#ticket);
    this.#engine.dispatcher.wake();
    return true;
  }

  /** Returns whether it held anything until now. */
  release(): boolean {
    if (this.state.is === 'released') return false;
    this.state = { is: 'released' };
    this.#reservation.end();
    this.#engine.dispatcher.admission.leave(this.#ticket);
    this.#engine.dispatcher.wake();
    return true;
  }
}
