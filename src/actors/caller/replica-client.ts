import { DEAD } from '../../driver/attempt-monitor.js';
import type { Poller, Watcher } from '../../driver/poller.js';
import {
  describeActor,
  isDetached,
  leaseKey,
  type Registration,
  receiptKey,
  registrationKey,
} from '../../protocol/actors.js';
import type { RowKey } from '../../protocol/addresses.js';
import type { Code } from '../../protocol/archive.js';
import { BackendError, BudgetExceededError } from '../../protocol/errors.js';
import { type Message, openPacket } from '../../protocol/mail.js';
import type { Row } from '../../protocol/rows.js';
import { DamagedData } from '../../protocol/version.js';
import type { Task } from '../../tasks/driver/task.js';
import type { MethodCall } from '../client.js';
import { PACKET_MESSAGES, type ToCaller } from '../messages.js';
import { deathError } from '../store/death.js';
import { storeOwnCode } from '../store/definition.js';
import { type Lease, type LeaseView, readLease, UNWRITTEN, viewOf } from '../store/lease.js';
import { fetchPayload } from '../store/payload.js';
import { takeReceipts } from '../store/receipts.js';
import { Activation } from './activation.js';
import type { Activatable, Activator } from './activator.js';
import { Calls, type CallsParts } from './calls.js';
import { MailboxWriter, type OutgoingMessage } from './mailbox-writer.js';
import { ReplicaReport } from './replica-report.js';

/** How many activations in a row may fail to do their work before the calls do. */
const MOST_PROBLEMS = 3;

/** What all the replica clients of one driver share. */
export interface ClientContext extends Omit<CallsParts, 'post' | 'report'> {
  poller: Poller;
  activator: Activator;
}

/** An actor, with its code if the driver that wakes it is to schedule its work. */
export interface KnownActor {
  actor: Registration;
  nested?: { code: Code; depth: number };
}

/** A driver's way to one replica: sends calls, watches the lease for their outcomes, and wakes it or takes it over. */
export class ReplicaClient implements Watcher, Activatable {
  readonly actor: Registration;
  readonly index: number;
  readonly address: RowKey;
  /** Set once it is known to be dead. */
  death: Error | undefined;
  readonly #clientContext: ClientContext;
  readonly #nested: KnownActor['nested'];
  readonly #report: ReplicaReport;
  readonly #calls: Calls;
  readonly #sender: MailboxWriter;
  /** The one that holds the lease, and one that is on its way to. */
  readonly #activations = new Set<Activation>();
  /** The last reading that has been acted on, and one that has not. */
  #view = UNWRITTEN;
  #reading: { view: LeaseView; watchedMs: number } | undefined;
  #opening: Promise<void> | undefined;
  #following: Promise<void> | undefined;
  #isWatched = false;
  #quietMs = 0;
  #problems = 0;

  constructor(clientContext: ClientContext, { actor, nested }: KnownActor, index: number) {
    this.actor = actor;
    this.index = index;
    this.address = leaseKey(actor, index);
    this.#clientContext = clientContext;
    this.#nested = nested;
    this.#report = new ReplicaReport(clientContext.engine, actor, index, (error) => this.#stopSpending(error));
    this.#calls = new Calls({ ...clientContext, report: this.#report, post: (outgoing) => this.#post(outgoing) });
    this.#sender = new MailboxWriter(clientContext.engine, this, {
      ready: () => this.#opening,
      position: () => ({ read: this.#view.lease.read, seen: this.#view.lease.commits }),
      onSent: () => {
        clientContext.poller.expectNews();
        this.#review();
      },
      onError: (error) => this.fail(error, false),
    });
  }

  /** How many of this driver's calls it has yet to finish. */
  get load(): number {
    return this.#calls.size;
  }

  get isIdle(): boolean {
    return !this.#isWatched && this.#calls.size === 0 && this.#activations.size === 0;
  }

  /** The actor has long been dead. The rows of one that outlives drivers are left to expire, as others may read them. */
  forgetRows(): void {
    const { actor, index } = this;
    this.#sender.forgetBefore(Number.POSITIVE_INFINITY);
    if (isDetached(actor)) return;
    const receipts = Array.from({ length: Math.min(this.#view.lease.commits, 100) }, (_, at) =>
      receiptKey(actor, index, at + 1),
    );
    this.#clientContext.engine.backend.records.forget?.([registrationKey(actor), this.address, ...receipts]);
  }

  send(task: Task, invocation: MethodCall): void {
    const error = this.death ?? this.#report.refusal();
    if (error !== undefined) task.finish({ error });
    else {
      if (!this.#isWatched) this.#opening ??= this.#open();
      this.#calls.add(task, invocation);
    }
  }

  flushed(): Promise<void> {
    return this.#sender.flushed();
  }

  isPaused(): boolean {
    return this.#calls.areAllPaused;
  }

  observe(row: Row | undefined, watchedMs: number): boolean {
    const view = viewOf(row);
    const last = (this.#reading?.view ?? this.#view).lease;
    // A poll that began before this client was last opened.
    if (view.lease.version < last.version && view.status !== 'dead') return false;
    this.#reading = { view, watchedMs: watchedMs + (this.#reading?.watchedMs ?? 0) };
    this.#following ??= this.#follow();
    return (
      view.lease.commits !== last.commits ||
      view.lease.stay?.id !== last.stay?.id ||
      view.lease.stay?.mail !== last.stay?.mail
    );
  }

  wake(): void {
    const { engine, session, poller, activator } = this.#clientContext;
    const activation = new Activation({
      ...{ engine, session, actor: this.actor, index: this.index, from: this.#view.owner },
      caller: this.#nested && { ...this.#nested, reportScope: this.#report.reportScope, identity: this },
      askToRest: (id, dropsTasks) => this.#sender.post({ head: { kind: 'rest', stay: id, dropsTasks }, values: [] }),
      hint: () => poller.hint(),
      fail: (error) => this.fail(error),
    });
    this.#report.onActivation();
    this.#activations.add(activation);
    activator.activations.add(activation);
    poller.expectNews();
  }

  /** Fails the calls that are out. With `withdraws`, the actor is asked never to run them. */
  fail(error: unknown, withdraws = true): void {
    const remedy = "Check that nothing else changes what is in fanray's bucket, table or folder.";
    this.#calls.failAll(
      error instanceof DamagedData ? new BackendError(`${error.message}. ${remedy}`) : error,
      withdraws,
    );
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
    for (const activation of this.#activations) activation.halt();
  }

  #post(outgoing: OutgoingMessage): void {
    this.#sender.post(outgoing);
    if (this.#calls.size === 1 || outgoing.head.kind !== 'call') this.#setState();
  }

  /** What was committed while this driver had no call out is not for it, and is skipped. */
  async #open(): Promise<void> {
    const { engine, poller } = this.#clientContext;
    try {
      await this.#following;
      this.#view = await readLease(engine.backend.records, this.actor, this.index);
      this.#report.follow(this.#view, true);
      this.#quietMs = 0;
      this.#isWatched = true;
      poller.watch(this);
    } finally {
      this.#opening = undefined;
    }
  }

  async #follow(): Promise<void> {
    // Not before the poller has shown every client its row, and never without yielding.
    await undefined;
    for (let reading = this.#reading; reading !== undefined; reading = this.#reading) {
      this.#reading = undefined;
      await this.#act(reading.view, reading.watchedMs).catch((error: unknown) => this.fail(error));
    }
    this.#following = undefined;
  }

  /** Mail comes before results, which may hold refs that only it has named. Results come before the end of an activation, which keeps those alive. */
  async #act(view: LeaseView, watchedMs: number): Promise<void> {
    const { lease } = view;
    const over: Activation[] = [];
    for (const activation of [...this.#activations])
      if (await activation.follow(view, watchedMs)) over.push(activation);
    const seen = this.#view.lease.commits;
    const messages =
      lease.commits > seen ? await this.#clientContext.engine.dispatcher.during(this.#fetch(lease, seen)) : [];
    this.#quietMs = view.owner === this.#view.owner ? this.#quietMs + watchedMs : 0;
    this.#view = view;
    this.#report.follow(view);
    this.#sender.forgetBefore((lease.floor ?? 0) / PACKET_MESSAGES);
    for (const message of messages) this.#calls.receive(message);
    if (messages.some(({ head }) => head.kind !== 'printed')) this.#problems = 0;
    if (view.status === 'dead') this.death ??= deathError(this.actor, lease);
    if (this.death !== undefined) this.#calls.failAll(this.death);
    else this.#calls.failPassed(lease.floor ?? 0);
    for (const activation of over) void this.#end(activation);
    if (lease.problem !== undefined && over.some(({ id }) => id === lease.stay?.id)) await this.#recover(lease.problem);
    this.#review();
  }

  async #fetch(lease: Lease, seen: number): Promise<Message<ToCaller>[]> {
    const { id, backend, sweeper } = this.#clientContext.engine;
    const mine = await takeReceipts(backend, this, lease, seen, id);
    const blobs = await Promise.all(mine.map(({ parcel }) => fetchPayload(backend.blobs, parcel)));
    for (const { parcel } of mine) if (parcel.key !== undefined) sweeper.add(parcel.key);
    return blobs.flatMap((blob) => {
      try {
        return openPacket(blob, 'A receipt') as Message<ToCaller>[];
      } catch (error) {
        // Its calls fail once the actor is seen to have passed them.
        if (error instanceof DamagedData) return [];
        throw error;
      }
    });
  }

  async #recover(problem: string): Promise<void> {
    const { engine } = this.#clientContext;
    const code = this.#nested?.code;
    if (++this.#problems < MOST_PROBLEMS)
      return void (
        code && (await Promise.all([engine.code.repair(code), storeOwnCode(engine.backend.blobs, this.actor, code)]))
      );
    this.fail(
      new BackendError(`A worker could not run the ${describeActor(this.actor)}: ${problem.replace(/\.$/, '')}.`),
    );
  }

  #review(): void {
    const { poller, activator } = this.#clientContext;
    const activations = [...this.#activations];
    const holder = activations.find(({ isClaimed }) => isClaimed);
    const { status } = this.#view;
    const isLost = status === 'awake' && (this.#quietMs > DEAD.ms || holder?.hasVanished === true);
    if (isLost && holder !== undefined) {
      holder.release();
      activator.activations.delete(holder);
    }
    const isComing = activations.some(({ isClaimed }) => !isClaimed);
    activator.want(this, this.#calls.isAnyWritten && !isComing && (status === 'asleep' || isLost));
    this.#setState();
    const isNeeded = this.#calls.size > 0 || isComing || (holder !== undefined && !isLost);
    if (isNeeded || !this.#isWatched) return;
    this.#isWatched = false;
    this.#report.end(isLost);
    poller.unwatch(this);
  }

  #setState(): void {
    const called = this.#calls.size === 0 ? 'resting' : this.#calls.areAllPaused ? 'paused' : 'running';
    for (const activation of this.#activations) activation.setState(called);
  }

  #end(activation: Activation): Promise<void> {
    this.#activations.delete(activation);
    this.#clientContext.activator.activations.delete(activation);
    return activation.end();
  }
}
