// The work of one executor for one actor. It reads calls, has them run in one runner after another, and commits them.

import { Notifier } from '../../common/async.js';
import { backoffMs, type Clock, sleep } from '../../common/clock.js';
import { TaskCancelledError, TaskError } from '../../common/errors.js';
import { trace } from '../../common/trace.js';
import { type ActorSettings, type CallOptions, isSequential, unknownGroup } from '../../options/actor-options.js';
import { isDetached } from '../../protocol/actors.js';
import type { Message } from '../../protocol/messages.js';
import type { Output } from '../../report/printer.js';
import { pack } from '../../tasks/messages.js';
import { DriverChannel } from '../../worker/driver-channel.js';
import type { Assignment, RunnerRequest } from '../../worker/runner.js';
import { type ActorInit, PACKET_MESSAGES, type ToActor } from '../messages.js';
import { codeKeyOf } from '../store/definition.js';
import { instanceId } from '../store/registry.js';
import { CallQueue, type QueuedCall } from './call-queue.js';
import { Committer, type CommitterOwner } from './committer.js';
import { DeactivationPolicy } from './deactivation-policy.js';
import { type DriverLink, EmbeddedDriver, type LinkOwner, RemoteDriver } from './driver-link.js';
import { Incarnation, type IncarnationOwner, UNREAD_MS } from './incarnation.js';
import type { ActivationContext } from './lease-holder.js';
import { MailboxReader } from './mailbox-reader.js';
import { RestartPolicy } from './restart-policy.js';

/** No more calls are read while this much waits. No call starts while results of this size wait to be committed. */
const BACKLOG = { calls: 100_000, bytes: 64 * 2 ** 20 };

/** After this many executors in a row have vanished, each call is recorded before it starts, to find the guilty one. */
const TRACK_AFTER_LOSSES = 2;

const OUT_OF_TIME =
  "loading its code and state used up much of the Lambda function's time. Deploy the stack with a longer `timeout`";

export class ActivationHost implements CommitterOwner, IncarnationOwner, LinkOwner {
  readonly clock: Clock;
  readonly channel: DriverChannel;
  readonly callQueue: CallQueue;
  readonly committer: Committer;
  readonly driverLink: DriverLink;
  readonly deactivation: DeactivationPolicy;
  readonly reader: MailboxReader;
  readonly #context: ActivationContext;
  readonly #settings: ActorSettings;
  readonly #restarts: RestartPolicy;
  readonly #methods: Map<string | undefined, CallOptions>;
  readonly #changed = new Notifier();
  /** The last saved state, and the ids of the refs in it. */
  #state: Buffer | undefined;
  #keeps: string | undefined;
  #incarnation: Incarnation | undefined;
  #incarnationCount = 0;
  /** Calls before this serial are recorded as they start. */
  #tracksCallsUntil = 0;
  #failure: { error: unknown } | undefined;

  /** `startedAt` is when the invocation began. */
  constructor(context: ActivationContext, state: Buffer | undefined, startedAt: number) {
    const { event, host, holder, definition } = context;
    this.clock = host.clock;
    this.#context = context;
    this.#settings = definition.settings;
    this.#state = state;
    this.#methods = new Map(this.#settings.methods);
    this.channel = new DriverChannel(event, host, { onSent: (count) => holder.renew(count), onError: this.fail });
    this.callQueue = new CallQueue(this.#settings);
    this.committer = new Committer(context, this);
    this.driverLink = isDetached(event.actor) ? new EmbeddedDriver(context, this) : new RemoteDriver(this);
    this.#restarts = new RestartPolicy(this.#settings, holder.lease, this.committer);
    this.deactivation = new DeactivationPolicy(context, startedAt, this.review);
    this.reader = new MailboxReader(event, host, {
      onCall: (call) => this.#admit(call),
      onMessage: (caller, head) => this.#receive(caller, head),
      onRead: (isLoss) => {
        if (isLoss) void this.committer.commit();
        this.review();
      },
      isFull: () => this.callQueue.size >= BACKLOG.calls || this.callQueue.bytes >= BACKLOG.bytes,
      onError: this.fail,
    });
  }

  get trackedCalls(): number[] | undefined {
    return this.#tracksCalls ? [...(this.#incarnation?.held.keys() ?? [])] : undefined;
  }

  /**
   * Ends with the lease given up. It rejects, with the lease still held, if the work could not be done or committed.
   */
  async run(isTakeover: boolean): Promise<void> {
    try {
      await this.#restore(isTakeover);
      while (await this.#needsRunner()) await this.#runIncarnation();
      this.reader.stop();
      const { death } = this.#restarts;
      if (death !== undefined) this.committer.update(death);
      if (this.#failure === undefined) await this.committer.close(death ? 'dead' : 'asleep');
    } catch (error) {
      this.fail(error);
    }
    this.deactivation.close();
    await Promise.all([this.committer.abandon(), this.driverLink.close()]);
    if (this.#failure !== undefined) throw this.#failure.error;
  }

  /** Stops at once, and commits nothing more. */
  readonly fail = (error: unknown): void => {
    this.#failure ??= { error };
    void this.committer.abandon();
    this.reader.stop();
    this.#incarnation?.end({ kind: 'stopped' });
    this.#changed.notify();
  };

  readonly reply = (message: Message): void => this.#incarnation?.reply(message);

  readonly output: Output = (fd, text) => this.committer.print(fd, undefined, Buffer.from(`${text}\n`));

  /** Decides what the runner is to do next. It is called after every change. */
  readonly review = (): void => {
    const incarnation = this.#incarnation;
    this.deactivation.update(this.callQueue.size > 0 || Boolean(incarnation?.held.size), this.driverLink.isBusy);
    this.#changed.notify();
    if (incarnation === undefined) return;
    const command = this.deactivation.commandFor(incarnation, isSequential(this.#settings), this.callQueue.size > 0);
    if (command === 'leave') incarnation.leave();
    else if (command === 'orphaned' || command === 'late') incarnation.end({ kind: command });
    else if (command === 'run') this.#giveCalls(incarnation);
    incarnation.generators.review();
  };

  flushWork(): Promise<unknown> {
    return this.driverLink.flushed();
  }

  onSaved(state: Buffer | undefined, keeps: string[]): void {
    if (state === undefined) return;
    const { driver } = this.#context.event.actor;
    this.#state = state;
    this.committer.update({}, state);
    if (driver !== undefined && keeps.join() !== this.#keeps)
      this.committer.reply(driver, { kind: 'keeps', holds: keeps });
    this.#keeps = keeps.join();
  }

  isBlocking({ group }: QueuedCall): boolean {
    return (
      this.callQueue.isAnyQueued(group) || (isSequential(this.#settings) && (this.#incarnation?.held.size ?? 0) > 1)
    );
  }

  onUnread(call: QueuedCall): void {
    const message =
      `${this.committer.nameOf(call)} was stopped, as nobody read its values for ${UNREAD_MS / 1000} s while other calls ` +
      'waited behind it. Read it to its end first, or give it a concurrency group of its own.';
    this.#cancel(call, new TaskError(message), true);
  }

  get #tracksCalls(): boolean {
    return this.#tracksCallsUntil > 0 && this.callQueue.floor < this.#tracksCallsUntil;
  }

  /** Finds the calls that earlier activations left open, and those that have come since. */
  async #restore(isTakeover: boolean): Promise<void> {
    const { lease } = this.#context.holder;
    const { losses, running = [] } = lease;
    await this.committer.holdDuring(this.reader.restore(lease));
    await this.reader.listen();
    const suspects = running.flatMap((serial) => this.callQueue.at(serial) ?? []);
    if (this.callQueue.size === 0 && losses > 0) this.committer.update({ losses: 0 });
    else if (isTakeover) this.#restarts.afterTakeover(losses, suspects);
    if (losses >= TRACK_AFTER_LOSSES) this.#tracksCallsUntil = this.reader.count * PACKET_MESSAGES;
  }

  /** Waits until a runner is needed, or until none will be. */
  async #needsRunner(): Promise<boolean> {
    for (;;) {
      this.review();
      if (this.#failure !== undefined || this.#restarts.death !== undefined) return false;
      if (this.callQueue.size > 0 && this.deactivation.allowsRunner(this.#incarnationCount === 0)) return true;
      if (this.deactivation.isLeaving) return false;
      await this.#changed.wait();
    }
  }

  async #runIncarnation(): Promise<void> {
    const { event, host, definition } = this.#context;
    const { clock } = host;
    const restarts = this.#restarts;
    const incarnation = new Incarnation(this);
    const request: RunnerRequest = {
      ...definition.code,
      attempt: event.attempt,
      keyOf: (hash) => codeKeyOf(event.actor, definition.code, hash),
      logs: event.logs,
      onPrint: (fd, serial, bytes) => this.committer.print(fd, incarnation.held.get(serial as number)?.call, bytes),
      onCold: host.meter?.addColdMs,
    };
    this.#incarnation = incarnation;
    this.#incarnationCount++;
    const exit = await incarnation.run(
      (stop) => host.runners.acquire(request, stop),
      () => this.#assignment(),
    );
    trace('actor %s#%d: its runner has ended (%s)', event.actor.id, event.index, exit.kind);
    this.#incarnation = undefined;
    if (exit.kind === 'late') restarts.afterDeadline(incarnation, clock.now(), this.deactivation.fullMs);
    else restarts.afterIncarnation(incarnation, exit, this.#state !== undefined);
    if (exit.kind === 'late' && this.committer.outcomeCount === 0) throw new Error(OUT_OF_TIME);
    this.callQueue.requeue();
    // If this executor died before the crash was stored, it would not count against `maxRestarts` or `maxTaskRetries`.
    if (exit.kind === 'crashed' || exit.kind === 'unconstructed') await this.committer.commit();
    // What a constructor needs, such as a database, may be back in a moment.
    if (restarts.unconstructed > 0 && restarts.death === undefined)
      await sleep(clock, backoffMs(restarts.unconstructed, 200, 2000, clock.random()));
  }

  /** To its runner, an actor is one item that never ends. */
  #assignment(): Assignment {
    const { event, definition } = this.#context;
    const { actor, index, attempt } = event;
    const init: ActorInit = {
      place: { actorId: instanceId(actor, index), index, parallelism: actor.replicas },
      actor: { id: actor.id, name: actor.name },
      isSequential: isSequential(this.#settings),
      isDetachedActor: isDetached(actor),
      transient: this.#settings.transient,
      args: definition.args,
      state: this.#state,
      savesEach: this.#restarts.savesEach,
    };
    return {
      args: [pack(init, "the actor's arguments and state").entry],
      options: {},
      calling: 'item',
      itemConcurrency: 1,
      itemAttempt: 1,
      remainingMs: this.deactivation.remainingMs,
      idPrefix: `${attempt.execution.id}-${this.#incarnationCount}`,
      isCheckpointed: false,
      handBackAfterBytes: 1,
      reportsEachItem: true,
    };
  }

  #giveCalls(incarnation: Incarnation): void {
    if (!incarnation.isConstructed || incarnation.isLeaving || this.committer.bytes >= BACKLOG.bytes) return;
    const tracksCalls = this.#tracksCalls;
    for (const call of this.callQueue.take(incarnation.held, isSequential(this.#settings) && !tracksCalls))
      incarnation.give(call, tracksCalls ? this.committer.commit() : undefined);
  }

  #admit(call: QueuedCall): void {
    const { actor, index } = this.#context.event;
    if (trace.enabled) trace('actor %s#%d: read call %d from its mailbox', actor.id, index, call.call);
    call.group ??= this.#methods.get(call.method)?.group;
    call.events ??= this.#methods.get(call.method)?.events;
    this.callQueue.add(call);
    if (!this.callQueue.hasGroup(call.group))
      this.committer.reject(call, unknownGroup(call.group as string, this.#settings.groups));
  }

  #receive(caller: string, head: Exclude<ToActor, { kind: 'call' }>): void {
    const call = 'call' in head ? this.callQueue.find(caller, head.call) : undefined;
    if (head.kind === 'from') this.committer.acknowledge(caller, head.seen);
    else if (head.kind === 'rest') {
      if (head.activation === this.#context.event.attempt.execution.id) this.deactivation.dismiss(head.dropsTasks);
    } else if (call === undefined) return;
    else if (head.kind === 'room') this.#incarnation?.generators.grant(call, head.allowed);
    else this.#cancel(call, new TaskCancelledError(`${this.committer.nameOf(call)} was cancelled.`), head.isRecursive);
  }

  #cancel(call: QueuedCall, error: Error, isRecursive: boolean): void {
    this.committer.reject(call, error);
    this.#incarnation?.stop(call, isRecursive);
  }
}
