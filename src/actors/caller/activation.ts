import { NO_WORKER_REMEDY, type Ticket } from '../../driver/admission.js';
import type { Reservation as Hold, WorkerState } from '../../driver/capacity.js';
import type { Engine } from '../../driver/engine.js';
import { type Caller, WorkerChannel } from '../../driver/worker-channel.js';
import { describeActor } from '../../protocol/actors.js';
import { newId } from '../../protocol/addresses.js';
import { BackendError } from '../../protocol/errors.js';
import type { ActorEvent } from '../../protocol/events.js';
import { PROTOCOL_VERSION } from '../../protocol/version.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import { WorkerRequestHandler } from '../../tasks/driver/worker-request-handler.js';
import type { LeaseView } from '../store/lease.js';
import type { ReplicaId } from '../store/mailbox.js';

export interface ActivationParts extends ReplicaId {
  engine: Engine;
  session: DriverSession;
  /** The owner of the lease row now. */
  from: string | undefined;
  /** Given if this driver is to schedule what the actor starts. */
  caller: Pick<Caller, 'code' | 'depth' | 'reportScope' | 'identity'> | undefined;
  /** Asks the actor to sleep once it is idle. */
  askToRest(stay: string, dropsTasks?: boolean): void;
  /** The lease should be looked at now. */
  hint(): void;
  fail(error: unknown): void;
}

/** One waking of an actor as the driver that asked for it sees it, from the event until the lease is another's. */
export class Activation {
  readonly id: string;
  isClaimed = false;
  /** Whether it has been asked to make room. */
  isDismissed = false;
  readonly #parts: ActivationParts;
  readonly #event: ActorEvent;
  readonly #ticket: Ticket;
  readonly #channel: WorkerChannel | undefined;
  #hold: Hold | undefined;
  /** What its questions to this driver say that it is doing, and what this driver's calls do. */
  #asked: WorkerState = 'running';
  #called: WorkerState = 'running';
  #isHalted = false;
  #unclaimedMs = 0;
  /** How often the lease has been read since the executor ended. The first reading may have been made before. */
  #looksSinceEnd: number | undefined;

  constructor(parts: ActivationParts) {
    const { engine, session, actor, index, from, caller, fail } = parts;
    const { backend, clock, capacity, slots, dispatcher } = engine;
    const { beatMs, mailMs, actorPollMs } = backend.tuning;
    this.id = newId(clock.date());
    this.#parts = parts;
    const attempt = { run: { id: this.id, partitions: 1 }, number: 0 };
    const limits = { concurrency: slots.cap, resources: capacity.totals, workers: backend.workerLimit?.count };
    this.#event = {
      ...{ kind: 'actor', protocol: PROTOCOL_VERSION, actor, index, from, attempt, driver: engine.id, limits, beatMs },
      logs: actor.logs ?? engine.report.root.logs,
      mailMs: { spacing: mailMs, poll: actorPollMs },
    };
    // Slots of its own, so that no number of actors takes any from tasks.
    this.#hold = capacity.lease({ cap: 1, used: 0 }, actor.resources, 1);
    this.#ticket = dispatcher.admission.enter();
    const setState = (workerState: WorkerState): void => {
      this.#asked = workerState;
      this.setState(this.#called);
    };
    this.#channel =
      caller &&
      new WorkerChannel(
        engine,
        attempt,
        { ...caller, argAt() {}, setState },
        { answer: (own) => new WorkerRequestHandler(session, engine, own), fail },
      );
    this.#invoke();
  }

  get isResting(): boolean {
    return this.isClaimed && !this.isDismissed && this.#hold?.workerState === 'resting';
  }

  get holdsResources(): boolean {
    return this.#parts.actor.resources !== undefined;
  }

  /** Whether its executor is known to have ended without giving up the lease. */
  get hasVanished(): boolean {
    return (this.#looksSinceEnd ?? 0) > 1;
  }

  /** `called` is what this driver's own calls make of it. */
  setState(called: WorkerState): void {
    this.#called = called;
    const workerState = called === 'running' ? this.#asked : called;
    if (this.#hold === undefined || this.#hold.workerState === workerState) return;
    this.#hold.change(workerState);
    this.#parts.engine.dispatcher.wake();
  }

  dismiss(): void {
    this.isDismissed = true;
    this.#parts.askToRest(this.id);
  }

  /** Nothing more can be paid for, so it is not to stay for its own tasks either. */
  halt(): void {
    if (!this.#isHalted) this.#parts.askToRest(this.id, true);
    this.isDismissed = this.#isHalted = true;
  }

  /** Acts on all that the actor had said by this reading of the lease. Resolves to whether the activation is over. */
  async follow({ status, owner, lease: { stay } }: LeaseView, watchedMs: number): Promise<boolean> {
    const { engine, from, hint } = this.#parts;
    if (this.#looksSinceEnd !== undefined && this.#looksSinceEnd++ === 0) hint();
    if (stay?.id !== this.id) {
      if (owner === from) this.#waitForClaim(watchedMs);
      // It may have come and gone between two readings.
      else await this.#channel?.hear(Number.POSITIVE_INFINITY);
      return owner !== from;
    }
    if (!this.isClaimed) {
      engine.dispatcher.admission.claimed(this.#ticket);
      engine.dispatcher.wake();
    }
    this.isClaimed = true;
    if (stay.mail > 0) await this.#channel?.hear(stay.mail);
    return status !== 'awake';
  }

  /** Gives up its worker and its resources, as it has ended or is taken to have. */
  release(): void {
    if (this.#hold === undefined) return;
    const { dispatcher } = this.#parts.engine;
    this.#hold.end();
    this.#hold = undefined;
    dispatcher.admission.leave(this.#ticket);
    dispatcher.wake();
  }

  async end(): Promise<void> {
    this.release();
    await this.#channel?.end();
  }

  /** The same event goes again, as only one of them can claim the lease. */
  #waitForClaim(watchedMs: number): void {
    const { engine, actor, fail } = this.#parts;
    const { admission } = engine.dispatcher;
    this.#unclaimedMs += watchedMs;
    const isLate = this.#unclaimedMs > admission.claimTimeoutMs;
    if (isLate) admission.timedOut(this.#ticket);
    if (isLate && admission.isStalled) {
      admission.resetStall();
      fail(
        new BackendError(
          `No worker has started for the ${describeActor(actor)} in several minutes. ${NO_WORKER_REMEDY}`,
        ),
      );
    } else if (isLate || this.hasVanished) this.#invoke();
  }

  #invoke(): void {
    const { engine, actor, hint, fail } = this.#parts;
    const onEnd = (error?: Error): void => {
      this.#looksSinceEnd = 0;
      if (error !== undefined && this.#hold !== undefined) fail(error);
      else hint();
    };
    this.#unclaimedMs = 0;
    this.#looksSinceEnd = undefined;
    this.#ticket.sentAt = engine.clock.now();
    engine.backend.invoker.invoke(this.#event, { memoryMb: actor.memoryMb, onEnd }).catch(onEnd);
  }
}
