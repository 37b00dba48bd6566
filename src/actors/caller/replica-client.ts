// A driver's client for one replica. It watches the lease for replies, and wakes the replica or has it taken over.

import { fetchPayload } from '../../backends/payloads.js';
import { BackendError, BudgetExceededError } from '../../common/errors.js';
import { isPresumedDead } from '../../common/heartbeat.js';
import type { Watcher } from '../../driver/poller.js';
import type { Caller, RequestHandler } from '../../driver/worker-channel.js';
import {
  describeActor,
  isDetached,
  leaseKey,
  type MethodCall,
  type Registration,
  registrationKey,
  replyBatchKey,
} from '../../protocol/actors.js';
import type { RowKey } from '../../protocol/addresses.js';
import type { Code } from '../../protocol/archive.js';
import { DamagedData, explainDamage } from '../../protocol/blob.js';
import { decodePacket, type Message } from '../../protocol/messages.js';
import type { Row } from '../../protocol/rows.js';
import type { Task } from '../../tasks/driver/task.js';
import { WorkerRequestHandler } from '../../tasks/driver/worker-requests.js';
import { PACKET_MESSAGES, type ToCaller } from '../messages.js';
import { storeOwnCode } from '../store/definition.js';
import {
  ABSENT_LEASE,
  deathError,
  type Lease,
  type LeaseView,
  leaseViewOf,
  readLease,
  readReplies,
} from '../store/lease.js';
import { Activation, type WakeableReplica } from './activation.js';
import { Calls, type CallsOwner, type ClientContext } from './calls.js';
import { ReplicaReport } from './replica-report.js';

/** How many activations in a row may fail to do their work before the calls do. */
const MAX_PROBLEMS = 3;

/** An actor, with its code if the driver that wakes it is to schedule its work. */
export interface KnownActor {
  actor: Registration;
  nested?: { code: Code; depth: number };
}

interface Reading {
  view: LeaseView;
  at: number;
  watchedMs: number;
}

export class ReplicaClient implements Watcher, WakeableReplica, CallsOwner {
  readonly actor: Registration;
  readonly index: number;
  readonly address: RowKey;
  /** Set once the replica is known to be dead. */
  death: Error | undefined;
  opening: Promise<void> | undefined;
  leaseReadAt = Number.NEGATIVE_INFINITY;
  readonly #context: ClientContext;
  readonly #nested: KnownActor['nested'];
  readonly #report: ReplicaReport;
  readonly #calls: Calls;
  /** This driver's activations: one that holds the lease, and one that has been sent to claim it. */
  readonly #activations = new Set<Activation>();
  /** The last read of the lease that has been acted on, and one that has not. */
  #view = ABSENT_LEASE;
  #reading: Reading | undefined;
  #following: Promise<void> | undefined;
  #isWatched = false;
  /** The time since the lease last changed. */
  #silentMs = 0;
  #problems = 0;

  constructor(context: ClientContext, { actor, nested }: KnownActor, index: number) {
    this.actor = actor;
    this.index = index;
    this.address = leaseKey(actor, index);
    this.#context = context;
    this.#nested = nested;
    this.#report = new ReplicaReport(context.engine, actor, index, (error) => this.#stopSpending(error));
    this.#calls = new Calls(context, this, this.#report);
  }

  get lease(): Lease {
    return this.#view.lease;
  }

  /** How many of this driver's calls the replica has yet to finish. */
  get load(): number {
    return this.#calls.size;
  }

  get isIdle(): boolean {
    return !this.#isWatched && this.#calls.size === 0 && this.#activations.size === 0;
  }

  /**
   * Drops the rows of an actor that has long been dead. Those of one that outlives drivers are left to expire, as
   * others may read them.
   */
  forgetRows(): void {
    const { actor, index } = this;
    this.#calls.forgetBefore(Number.POSITIVE_INFINITY);
    if (isDetached(actor)) return;
    const replies = Array.from({ length: Math.min(this.#view.lease.commits, 100) }, (_, at) =>
      replyBatchKey(actor, index, at + 1),
    );
    this.#context.engine.backend.records.forget?.([registrationKey(actor), this.address, ...replies]);
  }

  send(task: Task, call: MethodCall): void {
    const error = this.death ?? this.#report.budgetError();
    if (error !== undefined) task.finish({ error });
    else {
      if (!this.#isWatched) this.opening ??= this.#watchLease();
      this.#calls.add(task, call);
    }
  }

  flushed(): Promise<void> {
    return this.#calls.flushed();
  }

  isPaused(): boolean {
    return this.#calls.areAllPaused;
  }

  observe(row: Row | undefined, watchedMs: number): boolean {
    const view = leaseViewOf(row);
    const last = (this.#reading?.view ?? this.#view).lease;
    // This row is from a poll that began before the client last read the lease for itself.
    if (view.lease.version < last.version && view.status !== 'dead') return false;
    this.#reading = {
      view,
      at: this.#context.engine.clock.now(),
      watchedMs: watchedMs + (this.#reading?.watchedMs ?? 0),
    };
    this.#following ??= this.#follow();
    return (
      view.lease.commits !== last.commits ||
      view.lease.activation?.id !== last.activation?.id ||
      view.lease.activation?.packetCount !== last.activation?.packetCount
    );
  }

  onSent(): void {
    this.#context.poller.expectChange();
    this.#review();
  }

  onStateChange(): void {
    const state = this.#calls.size === 0 ? 'resting' : this.#calls.areAllPaused ? 'paused' : 'running';
    for (const activation of this.#activations) activation.setState(state);
  }

  dismiss(activation: string, dropsTasks?: boolean): void {
    this.#calls.post({ kind: 'rest', activation, dropsTasks });
  }

  wake(): void {
    const { engine, session, poller, activator } = this.#context;
    const handleRequests = (caller: Caller): RequestHandler => new WorkerRequestHandler(session, engine, caller);
    const nested = this.#nested && { ...this.#nested, scope: this.#report.scope, identity: this, handleRequests };
    const activation = new Activation(engine, poller, this, this.#view.owner, nested);
    this.#report.onActivation();
    this.#activations.add(activation);
    activator.activations.add(activation);
    poller.expectChange();
  }

  /** Fails the open calls. With `withdraws`, the actor is also asked never to run them. */
  fail(error: unknown, withdraws = true): void {
    this.#calls.failAll(explainDamage(error), withdraws);
    this.#problems = 0;
    for (const activation of this.#activations) if (!activation.isClaimed) void this.#end(activation);
    this.#review();
  }

  /** The driver is ending, or has ended the actor. Calls that are still out fail with `error`. */
  async close(error: Error): Promise<void> {
    await this.flushed();
    await this.#following;
    this.#calls.failAll(error);
    await Promise.all([...this.#activations].map((activation) => this.#end(activation)));
    this.#review();
  }

  #stopSpending(error: Error): void {
    this.fail(
      new BudgetExceededError(`${error.message} This call had been sent, and may or may not have been applied.`),
    );
    for (const activation of this.#activations) activation.dismiss('halted');
  }

  /**
   * Reads the lease, and starts to watch it. Replies that were committed before now are for other callers, and are
   * skipped.
   */
  async #watchLease(): Promise<void> {
    const { engine, poller } = this.#context;
    try {
      await this.#following;
      this.#view = await readLease(engine.backend.records, this.actor, this.index);
      this.#report.follow(this.#view, true);
      this.#silentMs = 0;
      this.#isWatched = true;
      poller.watch(this);
    } finally {
      this.opening = undefined;
    }
  }

  async #follow(): Promise<void> {
    // This lets the poller call `observe` on every client before any of them acts.
    await undefined;
    for (let reading = this.#reading; reading !== undefined; reading = this.#reading) {
      this.#reading = undefined;
      await this.#act(reading).catch((error: unknown) => this.fail(error));
    }
    this.#following = undefined;
  }

  /**
   * The actor's messages are handled before its replies, which may hold refs that only those messages have named. The
   * replies are handled before the activation ends, because it keeps those refs alive.
   */
  async #act({ view, at, watchedMs }: Reading): Promise<void> {
    const { lease } = view;
    const over: Activation[] = [];
    for (const activation of [...this.#activations])
      if (await activation.follow(view, watchedMs)) over.push(activation);
    const seen = this.#view.lease.commits;
    const messages = lease.commits > seen ? await this.#context.engine.dispatcher.during(this.#fetch(lease, seen)) : [];
    this.#silentMs = view.owner === this.#view.owner ? this.#silentMs + watchedMs : 0;
    this.#view = view;
    this.leaseReadAt = at;
    this.#report.follow(view);
    this.#calls.forgetBefore((lease.floor ?? 0) / PACKET_MESSAGES);
    for (const message of messages) this.#calls.receive(message);
    if (messages.some(({ head }) => head.kind !== 'printed')) this.#problems = 0;
    if (view.status === 'dead') this.death ??= deathError(this.actor, lease);
    if (this.death !== undefined) this.#calls.failAll(this.death);
    else this.#calls.failPassed(lease.floor ?? 0);
    for (const activation of over) void this.#end(activation);
    if (lease.problem !== undefined && over.some(({ id }) => id === lease.activation?.id))
      await this.#recover(lease.problem);
    this.#review();
  }

  async #fetch(lease: Lease, seen: number): Promise<Message<ToCaller>[]> {
    const { id, backend, sweeper } = this.#context.engine;
    const payloads = await readReplies(backend, this, lease, seen, id);
    const blobs = await Promise.all(payloads.map((payload) => fetchPayload(backend.blobs, payload)));
    for (const { key } of payloads) if (key !== undefined) sweeper.add(key);
    return blobs.flatMap((blob) => {
      try {
        return decodePacket(blob, 'A reply') as Message<ToCaller>[];
      } catch (error) {
        // The calls of a damaged reply fail once the actor is seen to have passed them.
        if (error instanceof DamagedData) return [];
        throw error;
      }
    });
  }

  async #recover(problem: string): Promise<void> {
    const { engine } = this.#context;
    const code = this.#nested?.code;
    if (++this.#problems >= MAX_PROBLEMS)
      this.fail(
        new BackendError(`A worker could not run the ${describeActor(this.actor)}: ${problem.replace(/\.$/, '')}.`),
      );
    else if (code !== undefined)
      await Promise.all([engine.code.repair(code), storeOwnCode(engine.backend.blobs, this.actor, code)]);
  }

  /** Decides whether the replica must be woken or taken over, and whether its lease must still be watched. */
  #review(): void {
    const { engine, poller, activator } = this.#context;
    const activations = [...this.#activations];
    const holder = activations.find(({ isClaimed }) => isClaimed);
    const { status } = this.#view;
    const isSilent = isPresumedDead(this.#silentMs, engine.backend.tuning.heartbeatMs);
    const isLost = status === 'awake' && (isSilent || holder?.hasVanished === true);
    if (isLost && holder !== undefined) {
      holder.release();
      activator.activations.delete(holder);
    }
    const isComing = activations.some(({ isClaimed }) => !isClaimed);
    activator.want(this, this.#calls.isAnyWritten && !isComing && (status === 'asleep' || isLost));
    this.onStateChange();
    const isNeeded = this.#calls.size > 0 || isComing || (holder !== undefined && !isLost);
    if (isNeeded || !this.#isWatched) return;
    this.#isWatched = false;
    this.#report.end(isLost);
    poller.unwatch(this);
  }

  #end(activation: Activation): Promise<void> {
    this.#activations.delete(activation);
    this.#context.activator.activations.delete(activation);
    return activation.end();
  }
}
