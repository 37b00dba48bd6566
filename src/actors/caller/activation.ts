// Wakes actors. An activation is one invocation of an actor's executor, from its event until it gives up the lease.

import { BackendError } from '../../common/errors.js';
import { trace } from '../../common/trace.js';
import { NO_WORKER_REMEDY } from '../../driver/admission.js';
import type { WorkerState } from '../../driver/capacity.js';
import type { Dispatchable } from '../../driver/dispatcher.js';
import type { Engine } from '../../driver/engine.js';
import { Invocation } from '../../driver/invocation.js';
import type { Poller } from '../../driver/poller.js';
import { type ChannelOwner, WorkerChannel } from '../../driver/worker-channel.js';
import { describeActor, type ReplicaId } from '../../protocol/actors.js';
import { newId } from '../../protocol/addresses.js';
import { PROTOCOL_VERSION } from '../../protocol/blob.js';
import type { ActorEvent } from '../../protocol/events.js';
import type { LeaseView } from '../store/lease.js';

/** Of the workers that can exist at once, actors leave this share to tasks for as long as they can. */
const TASKS_SHARE = 0.25;

/** The client of the replica that an activation runs. */
export interface WakeableReplica extends ReplicaId {
  wake(): void;
  /** Asks the activation to end once it is idle. With `dropsTasks`, its own tasks do not keep it awake. */
  dismiss(activation: string, dropsTasks?: boolean): void;
  fail(error: unknown): void;
}

/** One activation, as the driver that asked for it sees it. */
export class Activation {
  readonly id: string;
  /** `dismissed`: it is to make room once it is idle. `halted`: it is not to stay awake for its own tasks either. */
  request: 'none' | 'dismissed' | 'halted' = 'none';
  isClaimed = false;
  readonly #engine: Engine;
  readonly #poller: Poller;
  readonly #replica: WakeableReplica;
  readonly #event: ActorEvent;
  readonly #invocation: Invocation;
  readonly #channel: WorkerChannel | undefined;
  /** What the actor is doing, judged by its requests to this driver and by this driver's calls. */
  #stateByRequests: WorkerState = 'running';
  #stateByCalls: WorkerState = 'running';
  /**
   * How often the lease has been read since the executor ended. The first read may have begun before that, so only a
   * second shows that the lease was not given up.
   */
  #readsSinceExit = 0;

  /**
   * `from` is the present owner of the lease row. `nested` is given if this driver is to schedule what the actor
   * starts.
   */
  constructor(
    engine: Engine,
    poller: Poller,
    replica: WakeableReplica,
    from: string | undefined,
    nested: Omit<ChannelOwner, 'fail'> | undefined,
  ) {
    const { backend, clock, capacity, slots } = engine;
    const { actor, index } = replica;
    this.id = newId(clock.date());
    this.#engine = engine;
    this.#poller = poller;
    this.#replica = replica;
    this.#event = {
      kind: 'actor',
      protocol: PROTOCOL_VERSION,
      attempt: { execution: { id: this.id, partitions: 1 }, number: 0 },
      actor,
      index,
      from,
      driver: engine.id,
      limits: { concurrency: slots.cap, resources: capacity.totals, workers: backend.workerLimit?.count },
      logs: actor.logs ?? engine.report.root.logs,
      heartbeatMs: backend.tuning.heartbeatMs,
      messageMs: { spacing: backend.tuning.messageMs, poll: backend.tuning.actorPollMs },
    };
    // An actor has a slot of its own, so that no number of actors takes any from tasks.
    this.#invocation = new Invocation(engine, { cap: 1, used: 0 }, actor.resources, 1);
    const setState = (workerState: WorkerState): void => {
      this.#stateByRequests = workerState;
      this.setState(this.#stateByCalls);
    };
    const fail = (error: unknown): void => replica.fail(error);
    this.#channel = nested && new WorkerChannel(engine, this.#event.attempt, { ...nested, setState, fail });
    this.#send();
  }

  get isResting(): boolean {
    return this.isClaimed && this.request === 'none' && this.#invocation.workerState === 'resting';
  }

  get holdsResources(): boolean {
    return this.#replica.actor.resources !== undefined;
  }

  /** Whether the executor is known to have ended without giving up the lease. */
  get hasVanished(): boolean {
    return this.#readsSinceExit > 1;
  }

  setState(byCalls: WorkerState): void {
    this.#stateByCalls = byCalls;
    this.#invocation.setWorkerState(byCalls === 'running' ? this.#stateByRequests : byCalls);
  }

  dismiss(request: 'dismissed' | 'halted'): void {
    if (this.request === 'halted') return;
    this.request = request;
    this.#replica.dismiss(this.id, request === 'halted' || undefined);
  }

  /** Acts on all that the actor had sent by this read of the lease. Resolves to whether the activation is over. */
  async follow({ status, owner, lease: { activation } }: LeaseView, watchedMs: number): Promise<boolean> {
    const { from } = this.#event;
    if (this.#invocation.hasExited && this.#readsSinceExit++ === 0) this.#poller.hint();
    if (activation?.id !== this.id) {
      if (owner === from) this.#waitForClaim(watchedMs);
      // The activation may have come and gone between two reads.
      else await this.#channel?.receive(Number.POSITIVE_INFINITY);
      return owner !== from;
    }
    this.#invocation.markClaimed();
    this.isClaimed = true;
    if (activation.packetCount > 0) await this.#channel?.receive(activation.packetCount);
    return status !== 'awake';
  }

  /** Gives up the worker and the resources, because the activation has ended or is presumed dead. */
  release(): void {
    this.#invocation.release();
  }

  async end(): Promise<void> {
    this.release();
    await this.#channel?.end();
  }

  /** An overdue event is sent again as it is, because only one copy of it can claim the lease. */
  #waitForClaim(watchedMs: number): void {
    const isOverdue = this.#invocation.waitForClaim(watchedMs);
    if (isOverdue) this.#invocation.markOverdue();
    if (isOverdue && this.#engine.dispatcher.admission.takeStall()) {
      const actor = describeActor(this.#replica.actor);
      this.#replica.fail(
        new BackendError(`No worker has started for the ${actor} in several minutes. ${NO_WORKER_REMEDY}`),
      );
    } else if (isOverdue || this.hasVanished) this.#send();
  }

  #send(): void {
    const { actor, index } = this.#replica;
    const onExit = (error?: Error): void => {
      if (error !== undefined && this.#invocation.state.is !== 'released') this.#replica.fail(error);
      else this.#poller.hint();
    };
    trace('actor %s#%d: waking it, as activation %s', actor.id, index, this.id);
    this.#readsSinceExit = 0;
    this.#invocation.send(this.#event, { memoryMb: actor.memoryMb, onEnd: onExit }).catch(onExit);
  }
}

/** Wakes actors as there are workers and resources for them, and sends idle ones to sleep when those are short. */
export class Activator implements Dispatchable {
  readonly depth = 1;
  readonly isDelayed = false;
  /** The activations that hold a worker, oldest first. */
  readonly activations = new Set<Activation>();
  readonly #engine: Engine;
  readonly #replicas = new Set<WakeableReplica>();

  constructor(engine: Engine) {
    this.#engine = engine;
    engine.dispatcher.add(this);
  }

  get isStarved(): boolean {
    return this.#replicas.size > 0 && this.#next() === undefined;
  }

  want(replica: WakeableReplica, isWanted: boolean): void {
    if (!isWanted) this.#replicas.delete(replica);
    else if (!this.#replicas.has(replica)) {
      this.#replicas.add(replica);
      this.#engine.dispatcher.wake();
    }
  }

  trySend(): boolean {
    const replica = this.#next();
    if (replica === undefined) this.#makeRoom();
    else if (this.#replicas.delete(replica)) replica.wake();
    return replica !== undefined;
  }

  starve(): void {
    const [replica] = this.#replicas;
    replica?.fail(this.#engine.capacity.shortage(`The ${describeActor(replica.actor)}`, replica.actor.resources));
  }

  get #isFull(): boolean {
    const { backend, capacity } = this.#engine;
    const limit = backend.workerLimit?.count ?? Number.POSITIVE_INFINITY;
    return capacity.isFull || this.activations.size >= Math.max(1, Math.floor(limit * (1 - TASKS_SHARE)));
  }

  #next(): WakeableReplica | undefined {
    if (this.#replicas.size === 0) return undefined;
    const { backend, capacity } = this.#engine;
    const limit = backend.workerLimit?.count ?? Number.POSITIVE_INFINITY;
    // A steady flow of tasks could keep every worker busy for ever. So if no actor is awake, one is sent anyway, and
    // waits for a worker as a task would.
    const isTurn = this.activations.size === 0 && capacity.idle < limit;
    // If every worker is waiting, they may all be waiting for this actor.
    const isAwaited = capacity.idle === capacity.workers && !capacity.isFull;
    if (this.#isFull && !isTurn && !isAwaited) return undefined;
    const nesting = { depth: this.depth, isParent: false };
    for (const replica of this.#replicas) if (capacity.roomFor(replica.actor.resources, nesting) > 0) return replica;
    return undefined;
  }

  #makeRoom(): void {
    const { capacity, dispatcher } = this.#engine;
    if (capacity.counts.resting === 0 || (this.#replicas.size === 0 && !dispatcher.isAnyStarved)) return;
    const activations = [...this.activations];
    let wanted = this.#isFull
      ? Math.max(1, this.#replicas.size) - activations.filter(({ request }) => request !== 'none').length
      : 0;
    for (const activation of activations)
      if (activation.isResting && (wanted-- > 0 || activation.holdsResources)) activation.dismiss('dismissed');
  }
}
