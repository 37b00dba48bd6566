import { isDetached } from '../../protocol/actors.js';
import { backoffMs, waitAtMost } from '../../protocol/clock.js';
import { TaskCancelledError, TaskError } from '../../protocol/errors.js';
import type { ActorEvent } from '../../protocol/events.js';
import type { Message } from '../../protocol/mail.js';
import { pack } from '../../tasks/packing.js';
import { DriverChannel } from '../../worker/driver-channel.js';
import type { ExecutorHost } from '../../worker/executor.js';
import type { Job, RunnerRequest } from '../../worker/runner.js';
import { type ActorInit, PACKET_MESSAGES } from '../messages.js';
import { type CallOptions, isSerial, unknownGroup } from '../options.js';
import { codeKeyOf, type Definition } from '../store/definition.js';
import { instanceId } from '../store/registry.js';
import { CallQueue, type QueuedCall } from './call-queue.js';
import { Committer, type MailboxProgress } from './committer.js';
import { DeactivationPolicy } from './deactivation-policy.js';
import { type DriverLink, RemoteDriver } from './driver-link.js';
import { EmbeddedDriver, type EmbeddedDriverParts } from './embedded-driver.js';
import { UNREAD_MS } from './generators.js';
import { Incarnation } from './incarnation.js';
import type { LeaseHolder } from './lease-holder.js';
import { LogRouter } from './log-router.js';
import { MailboxReader, type MailboxReaderHooks } from './mailbox-reader.js';
import { CallOutcomes } from './outcomes.js';
import { takeCalls } from './prefetch.js';
import { RestartPolicy } from './restart-policy.js';

/** No more is read while this much waits, and no call starts while results of this size wait to be committed. */
const BACKLOG = { calls: 100_000, bytes: 64 * 2 ** 20 };

/** After this many executors in a row have vanished, each call is recorded before it starts, to find the guilty one. */
const TRACK_AFTER_LOSSES = 2;

export interface ActivationHostParts {
  event: ActorEvent;
  host: ExecutorHost & EmbeddedDriverParts['host'];
  leaseHolder: LeaseHolder;
  definition: Definition;
  /** The last saved state. */
  state: Buffer | undefined;
  /** When the invocation began. */
  startedAt: number;
  isTakeover: boolean;
}

/** The work of one executor for one actor: reads calls, has them run in one runner after another, and commits them. */
export class ActivationHost {
  readonly deactivation: DeactivationPolicy;
  readonly reader: MailboxReader;
  readonly #parts: ActivationHostParts;
  readonly #callQueue: CallQueue;
  readonly #driverChannel: DriverChannel;
  readonly #driverLink: DriverLink;
  readonly #committer: Committer;
  readonly #outcomes: CallOutcomes;
  readonly #restartPolicy: RestartPolicy;
  readonly #logRouter: LogRouter;
  readonly #methods: Map<string | undefined, CallOptions>;
  #state: Buffer | undefined;
  #keeps: string | undefined;
  #incarnation: Incarnation | undefined;
  #incarnations = 0;
  /** Calls before this serial are recorded as they start. */
  #tracksCallsUntil = 0;
  #failure: { error: unknown } | undefined;
  #onNews: (() => void) | undefined;

  constructor(parts: ActivationHostParts) {
    const { event, host, leaseHolder, definition } = parts;
    const { settings } = definition;
    const [onChange, onError] = [(): void => this.#review(), (error: unknown): void => this.fail(error)];
    const reply = (message: Message): void => this.#incarnation?.reply(message);
    const output: EmbeddedDriverParts['output'] = (fd, text) =>
      this.#logRouter.add(fd, undefined, Buffer.from(`${text}\n`));
    const driverChannel = new DriverChannel(event, host, { onSent: (mail) => leaseHolder.beat(mail), onError });
    this.#parts = parts;
    this.#driverChannel = driverChannel;
    this.#state = parts.state;
    this.#methods = new Map(settings.methods);
    this.#callQueue = new CallQueue(settings);
    this.#driverLink = isDetached(event.actor)
      ? new EmbeddedDriver({ ...parts, driverChannel, reply, output, onChange, onError })
      : new RemoteDriver(driverChannel, reply);
    this.#committer = new Committer({
      ...{ ...parts, driverChannel, onError },
      progress: () => this.#progress(),
      prepare: async () => void (await this.#driverLink.flushed()),
      onCommitted: () => {
        this.reader.expectNews();
        this.#review();
      },
    });
    this.#logRouter = new LogRouter(event, host.clock, this.#committer);
    this.#outcomes = new CallOutcomes({
      ...{ actor: event.actor, callQueue: this.#callQueue, committer: this.#committer, logRouter: this.#logRouter },
      ...{ clock: host.clock, worker: host.billing?.bill().worker },
    });
    this.#restartPolicy = new RestartPolicy(settings, leaseHolder.lease, this.#committer, this.#outcomes);
    this.deactivation = new DeactivationPolicy({ ...parts, idleTimeoutMs: settings.idleTimeoutMs, onChange });
    this.reader = new MailboxReader(event, host, {
      onCall: (call) => this.#admit(call),
      onMessage: (caller, head) => this.#hear(caller, head),
      onRead: (isLoss) => {
        if (isLoss) void this.#committer.commit();
        this.#review();
      },
      isFull: () => this.#callQueue.size >= BACKLOG.calls || this.#callQueue.bytes >= BACKLOG.bytes,
      onError,
    });
  }

  /** Ends with the lease given up. It rejects, with the lease still held, if the work could not be done or committed. */
  async run(): Promise<void> {
    try {
      await this.#takeUp();
      while (await this.#hasWork()) await this.#live();
      this.reader.stop();
      this.#logRouter.close();
      if (this.#restartPolicy.death !== undefined) this.#committer.note(this.#restartPolicy.death);
      if (this.#failure === undefined) await this.#committer.close(this.#restartPolicy.death ? 'dead' : 'asleep');
    } catch (error) {
      this.fail(error);
    }
    this.deactivation.close();
    this.#logRouter.close();
    this.reader.stop();
    await Promise.all([this.#committer.abandon(), this.#driverLink.close()]);
    if (this.#failure !== undefined) throw this.#failure.error;
  }

  /** Stops at once, and commits nothing more. */
  fail(error: unknown): void {
    this.#failure ??= { error };
    void this.#committer.abandon();
    this.reader.stop();
    this.#incarnation?.end({ kind: 'stopped' });
    this.#onNews?.();
  }

  async #takeUp(): Promise<void> {
    const { leaseHolder, isTakeover } = this.#parts;
    const { losses, running = [] } = leaseHolder.lease;
    await this.#committer.holdDuring(this.reader.restore(leaseHolder.lease));
    await this.reader.listen();
    if (this.#callQueue.size === 0 && losses > 0) this.#committer.note({ losses: 0 });
    else if (isTakeover)
      this.#restartPolicy.afterLoss(
        losses,
        running.flatMap((serial) => this.#callQueue.at(serial) ?? []),
      );
    if (losses >= TRACK_AFTER_LOSSES) this.#tracksCallsUntil = this.reader.count * PACKET_MESSAGES;
  }

  /** Waits until a runner is needed, or none will be. */
  async #hasWork(): Promise<boolean> {
    for (;;) {
      this.#review();
      if (this.#failure !== undefined || this.#restartPolicy.death !== undefined) return false;
      if (this.#callQueue.size > 0 && this.deactivation.allowsRunner(this.#incarnations === 0)) return true;
      if (this.deactivation.isLeaving) return false;
      await new Promise<void>((resolve) => {
        this.#onNews = resolve;
      });
    }
  }

  async #live(): Promise<void> {
    const { event, host, definition } = this.#parts;
    const { clock } = host;
    const request: RunnerRequest = {
      ...definition.code,
      attempt: event.attempt,
      keyOf: (hash) => codeKeyOf(event.actor, definition.code, hash),
      logs: event.logs,
      onPrint: (fd, serial, bytes) => this.#logRouter.add(fd, incarnation.held.get(serial as number)?.call, bytes),
      onCold: host.billing?.noteCold,
    };
    const incarnation: Incarnation = new Incarnation({
      ...{
        clock,
        driverChannel: this.#driverChannel,
        driverLink: this.#driverLink,
        committer: this.#committer,
        outcomes: this.#outcomes,
      },
      acquire: (stop) => host.runners.acquire(request, stop),
      job: () => this.#job(),
      onSaved: (state, keeps) => this.#saved(state, keeps),
      onChange: () => this.#review(),
      isInTheWay: ({ group }) =>
        this.#callQueue.isAnyQueued(group) || (isSerial(definition.settings) && incarnation.held.size > 1),
      onUnread: (call) => this.#cancel(call, unread(this.#outcomes.nameOf(call)), true),
    });
    this.#incarnation = incarnation;
    this.#incarnations++;
    const exitReason = await incarnation.run();
    this.#incarnation = undefined;
    if (exitReason.kind !== 'late')
      this.#restartPolicy.afterIncarnation(incarnation, exitReason, this.#state !== undefined);
    else {
      this.#restartPolicy.afterDeadline(incarnation, clock.now(), this.deactivation.fullMs);
      if (this.#outcomes.count === 0) throw outOfTime();
    }
    this.#callQueue.requeue();
    // What a constructor needs, such as a database, may be back in a moment.
    if (this.#restartPolicy.unmade > 0 && this.#restartPolicy.death === undefined)
      await waitAtMost(clock, backoffMs(this.#restartPolicy.unmade, 200, 2000, clock.random()), new Promise(() => {}));
  }

  #job(): Job {
    const { event, definition } = this.#parts;
    const { actor, index, attempt } = event;
    const { settings, args } = definition;
    const actorInit: ActorInit = {
      place: { actorId: instanceId(actor, index), index, parallelism: actor.replicas },
      actor: { id: actor.id, name: actor.name },
      ...{ isSerial: isSerial(settings), isLasting: isDetached(actor), transient: settings.transient },
      ...{ args, state: this.#state, savesEach: this.#restartPolicy.savesEach },
    };
    return {
      args: pack(actorInit, "the actor's arguments and state").entry,
      remainingMs: this.deactivation.remainingMs,
      scope: `${attempt.run.id}-${this.#incarnations}`,
      ...{ calling: 'item', itemConcurrency: 1, itemAttempt: 1, isKept: false, budgetBytes: 1, reportsEachItem: true },
    };
  }

  #admit(call: QueuedCall): void {
    call.group ??= this.#methods.get(call.method)?.group;
    call.events ??= this.#methods.get(call.method)?.events;
    this.#callQueue.add(call);
    if (!this.#callQueue.hasGroup(call.group))
      this.#outcomes.reject(call, unknownGroup(call.group as string, this.#parts.definition.settings.groups));
  }

  #hear(caller: string, head: Parameters<MailboxReaderHooks['onMessage']>[1]): void {
    const call = 'call' in head ? this.#callQueue.find(caller, head.call) : undefined;
    if (head.kind === 'from') this.#committer.acknowledge(caller, head.seen);
    else if (head.kind === 'rest') {
      if (head.stay === this.#parts.event.attempt.run.id) this.deactivation.dismiss(head.dropsTasks);
    } else if (call === undefined) return;
    else if (head.kind === 'room') this.#incarnation?.generators.grant(call, head.allowed);
    else this.#cancel(call, new TaskCancelledError(`${this.#outcomes.nameOf(call)} was cancelled.`), head.isRecursive);
  }

  #cancel(call: QueuedCall, error: Error, isRecursive: boolean): void {
    this.#outcomes.reject(call, error);
    this.#incarnation?.stop(call, isRecursive);
  }

  #saved(state: Buffer | undefined, keeps: string[]): void {
    if (state === undefined) return;
    const { driver } = this.#parts.event.actor;
    const text = keeps.join();
    this.#state = state;
    this.#committer.note({}, state);
    if (driver !== undefined && text !== this.#keeps) this.#committer.tell(driver, { kind: 'keeps', holds: keeps });
    this.#keeps = text;
  }

  #review(): void {
    const incarnation = this.#incarnation;
    this.deactivation.update(this.#callQueue.size > 0 || Boolean(incarnation?.held.size), this.#driverLink.isBusy);
    this.#onNews?.();
    if (incarnation === undefined) return;
    const serial = isSerial(this.#parts.definition.settings);
    const order = this.deactivation.orderFor(incarnation, serial, this.#callQueue.size > 0);
    if (order === 'leave') incarnation.leave();
    else if (order === 'orphaned' || order === 'late') incarnation.end({ kind: order });
    else if (
      order === 'feed' &&
      incarnation.isMade &&
      !incarnation.isLeaving &&
      this.#committer.bytes < BACKLOG.bytes
    ) {
      const tracksCalls = this.#tracksCalls;
      for (const call of takeCalls(this.#callQueue, incarnation.held, serial && !tracksCalls))
        incarnation.give(call, tracksCalls ? this.#committer.commit() : undefined);
    }
    incarnation.generators.review();
  }

  get #tracksCalls(): boolean {
    return this.#tracksCallsUntil > 0 && this.#callQueue.floor < this.#tracksCallsUntil;
  }

  #progress(): MailboxProgress {
    const { ranges, charges } = this.#callQueue.summary();
    const read = this.reader.count;
    const floor = ranges[0]?.[0] ?? read * PACKET_MESSAGES;
    const running = this.#tracksCalls ? [...(this.#incarnation?.held.keys() ?? [])] : undefined;
    return { read, floor, ranges, charges, running, spent: this.reader.takeBlobsBefore(floor) };
  }
}

function unread(name: string): TaskError {
  return new TaskError(
    `${name} was stopped, as nobody read its values for ${UNREAD_MS / 1000} s while other calls waited behind it. ` +
      'Read it to its end first, or give it a concurrency group of its own.',
  );
}

function outOfTime(): Error {
  return new Error(
    "loading its code and state used up much of the Lambda function's time. Deploy the stack with a longer `timeout`",
  );
}
