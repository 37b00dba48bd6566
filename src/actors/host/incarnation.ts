// One instance of an actor in one runner, from its making to the end of that process.

import { type Clock, Timer } from '../../common/clock.js';
import { getOrInsert } from '../../common/collections.js';
import type { Message } from '../../protocol/messages.js';
import { failureKindAt, listEntry, readEntry } from '../../protocol/values/entries.js';
import type { WorkerNotification, WorkerRequest } from '../../tasks/messages.js';
import { runAssignment } from '../../worker/assignment.js';
import type { DriverChannel } from '../../worker/driver-channel.js';
import { type Assignment, LoadFailure, type Runner } from '../../worker/runner.js';
import { CONSTRUCTOR, type FromActorRunner, type ToActorRunner } from '../messages.js';
import type { QueuedCall } from './call-queue.js';
import type { Committer } from './committer.js';
import type { DriverLink } from './driver-link.js';

/**
 * A cancelled call that runs alone gets the first time to act on its signal. Beside other calls it may go on, unless it
 * blocks the thread for the second.
 */
const GRACE_MS = { alone: 250, blocking: 2000 };

/** A last save that takes longer than this is given up. It could hold only what happened between calls. */
const LAST_SAVE_MS = 30_000;

/** A call that the runner has been given, and has not saved. */
export interface HeldCall {
  call: QueuedCall;
  startedAt?: number;
  hasEnded?: boolean;
  /** Whether the driver may be running work that it started. */
  hasSentMessages?: boolean;
  /** Set once the call is cancelled. `isAcknowledged` says that the runner's thread was free to learn of that. */
  stopping?: { at: number; isAcknowledged: boolean };
}

/**
 * How a runner ended. `stopped`: the executor ended it, and nobody is to blame. `late`: the function's time was up.
 * `orphaned`: the drivers of its running calls had gone.
 */
export type ExitReason =
  | { kind: 'stopped' | 'late' | 'orphaned' }
  | { kind: 'crashed'; how: string }
  | { kind: 'unconstructed'; thrown: unknown }
  | { kind: 'unsavable'; thrown: unknown; calls: QueuedCall[] };

/** The activation that an incarnation belongs to. */
export interface IncarnationOwner {
  readonly clock: Clock;
  readonly channel: DriverChannel;
  readonly driverLink: DriverLink;
  readonly committer: Committer;
  /** `state` is given if it has changed. `keeps` are the ids of the refs in it. */
  onSaved(state: Buffer | undefined, keeps: string[]): void;
  /** Whether some other call cannot go on until this one has ended. */
  isBlocking(call: QueuedCall): boolean;
  /** A generator has blocked other calls for long, and nobody reads it. */
  onUnread(call: QueuedCall): void;
  review(): void;
}

export class Incarnation {
  isConstructed = false;
  isLeaving = false;
  /** The first call that the instance started. */
  first: QueuedCall | undefined;
  readonly held = new Map<number, HeldCall>();
  readonly generators: Generators;
  readonly #owner: IncarnationOwner;
  readonly #killTimer: Timer;
  readonly #stop = new AbortController();
  readonly #stopping = new Set<HeldCall>();
  #runner: Runner | undefined;
  #exit: ExitReason | undefined;
  #hasSentMessages = false;

  constructor(owner: IncarnationOwner) {
    this.#owner = owner;
    this.#killTimer = new Timer(owner.clock);
    this.generators = new Generators(owner, (message) => this.reply(message));
  }

  get running(): HeldCall[] {
    return [...this.held.values()].filter(({ startedAt, hasEnded }) => startedAt !== undefined && !hasEnded);
  }

  async run(acquire: (stop: AbortSignal) => Promise<Runner>, assignment: () => Assignment): Promise<ExitReason> {
    const { clock, channel, driverLink } = this.#owner;
    const stop = this.#stop.signal;
    try {
      const runner = await acquire(stop);
      const wasWarm = runner.warm;
      this.#runner = runner;
      if (stop.aborted) return this.#exit as ExitReason;
      const onMessage = (message: Message): void => this.#receive(message);
      const { interruption, started } = await runAssignment(runner, assignment(), { clock, stop, channel, onMessage });
      // What an earlier item left behind can kill a warm runner, and says nothing about this actor.
      this.#exit ??=
        wasWarm && started === 0
          ? { kind: 'stopped' }
          : { kind: 'crashed', how: interruption?.how ?? 'stopped serving it' };
    } catch (error) {
      if (!(error instanceof LoadFailure)) throw error;
      this.#exit ??= { kind: 'unconstructed', thrown: new Error(`its code failed to load: ${error.message}`) };
    } finally {
      this.#runner?.kill();
      this.#killTimer.clear();
      for (const { call } of this.held.values()) this.generators.forget(call);
      const head = { kind: 'interrupted', positions: [CONSTRUCTOR, ...this.held.keys()] };
      if (this.#hasSentMessages) driverLink.send({ head, values: [] });
    }
    return this.#exit;
  }

  /** Kills the runner. What it had not saved is undone. */
  end(exit: ExitReason): void {
    this.#exit ??= exit;
    this.#stop.abort();
  }

  /** `before` is what must be done before the runner may have the call. */
  give(call: QueuedCall, before?: Promise<void>): void {
    const held: HeldCall = { call };
    const send = (): void => {
      const { serial, method, crashes: charges, values, isClosed } = call;
      if (isClosed) this.#release(held);
      else this.#send({ kind: 'run', serial, method, attempt: charges + 1 }, listEntry(values));
    };
    this.held.set(call.serial, held);
    if (before === undefined) send();
    else void before.then(send).then(() => this.#owner.review());
  }

  /** Stops a call that has been given its outcome. */
  stop(call: QueuedCall, isRecursive: boolean): void {
    const held = this.held.get(call.serial);
    if (held === undefined) return;
    held.stopping = { at: this.#owner.clock.now(), isAcknowledged: false };
    this.#stopping.add(held);
    this.#settle(held, !isRecursive);
    this.#send({ kind: 'stop', serial: call.serial });
    this.generators.review();
    this.#setKillTimer();
  }

  /** The runner starts nothing more, and is ended after its last save. */
  leave(): void {
    if (this.isLeaving) return;
    this.isLeaving = true;
    if (this.isConstructed) this.#send({ kind: 'leave' });
    else this.end({ kind: 'stopped' });
    this.#setKillTimer();
  }

  reply(message: Message): void {
    this.#runner?.send(message);
  }

  #send(head: ToActorRunner, values: readonly Buffer[] = []): void {
    this.#runner?.send({ head, values });
  }

  #receive(message: Message): void {
    if (this.#exit !== undefined) return;
    const head = message.head as FromActorRunner;
    const held = this.held.get(('serial' in head ? head.serial : message.head.item) as number);
    const thrown = (): unknown => readEntry(message.values[0] as Buffer, 0);
    if (head.kind === 'saved') this.#saved(head, message.values);
    else if (head.kind === 'unconstructed') this.end({ kind: 'unconstructed', thrown: thrown() });
    else if (head.kind === 'unsavable') {
      const calls = head.serials.flatMap((serial) => this.held.get(serial)?.call ?? []);
      this.end(
        this.isConstructed
          ? { kind: 'unsavable', thrown: thrown(), calls }
          : { kind: 'unconstructed', thrown: thrown() },
      );
    } else if (head.kind === 'started' || head.kind === 'ended' || head.kind === 'stopping') {
      if (held !== undefined) this.#moved(held, head);
    } else if (Generators.concerns(message.head)) {
      if (held !== undefined) this.generators.receive(held.call, message.head, message.values[0]);
    } else {
      this.#hasSentMessages = true;
      if (held !== undefined) held.hasSentMessages = true;
      this.#owner.driverLink.send(message);
    }
  }

  #moved(held: HeldCall, head: Extract<FromActorRunner, { serial: number }>): void {
    const now = this.#owner.clock.now();
    if (head.kind === 'ended') {
      held.hasEnded = true;
      held.call.endedAt = now;
    } else if (head.kind === 'started') {
      held.startedAt = now;
      held.call.startedAt = now;
      held.call.endedAt = undefined;
    } else if (head.wasQueued) this.#release(held);
    else if (held.stopping !== undefined) held.stopping.isAcknowledged = true;
    const isFirst = this.first === undefined && head.kind === 'started';
    if (isFirst) this.first = held.call;
    this.#setKillTimer();
    if (isFirst || head.kind === 'stopping') this.#owner.review();
  }

  #saved(
    { serials, holds, keeps, hasLeft }: Extract<FromActorRunner, { kind: 'saved' }>,
    values: readonly Buffer[],
  ): void {
    const { driverLink, committer } = this.#owner;
    if (!this.isConstructed && this.#hasSentMessages) driverLink.settle(CONSTRUCTOR, true);
    this.isConstructed = true;
    this.#owner.onSaved(values[serials.length], keeps);
    for (const [at, serial] of serials.entries()) {
      const held = this.held.get(serial) as HeldCall;
      const entry = values[at] as Buffer;
      if (held.stopping === undefined) this.#settle(held, failureKindAt(entry, 0) === undefined);
      this.#release(held);
      committer.resolve(held.call, entry, holds[at] || undefined);
    }
    if (hasLeft) this.end({ kind: 'stopped' });
    this.#setKillTimer();
    this.#owner.review();
  }

  #settle({ call, hasSentMessages }: HeldCall, hasSucceeded: boolean): void {
    if (hasSentMessages) this.#owner.driverLink.settle(call.serial, hasSucceeded);
  }

  #release(held: HeldCall): void {
    this.held.delete(held.call.serial);
    this.#stopping.delete(held);
    this.generators.forget(held.call);
  }

  /** Sets the time at which a runner that does not do as it was told is killed. */
  #setKillTimer(): void {
    this.#killTimer.clear();
    if (this.#exit !== undefined || (this.#stopping.size === 0 && !this.isLeaving)) return;
    const { clock } = this.#owner;
    const { running } = this;
    const isAlone = running.every(({ stopping }) => stopping !== undefined);
    const times = running.flatMap(({ stopping, startedAt = 0 }) => {
      if (stopping === undefined || (!isAlone && stopping.isAcknowledged)) return [];
      return Math.max(stopping.at, startedAt) + (isAlone ? GRACE_MS.alone : GRACE_MS.blocking);
    });
    if (this.isLeaving && running.length === 0) times.push(clock.now() + LAST_SAVE_MS);
    const due = times.reduce((a, b) => (isAlone ? Math.max(a, b) : Math.min(a, b)), times[0] as number);
    if (times.length > 0) this.#killTimer.set(due - clock.now(), () => this.end({ kind: 'stopped' }));
  }
}

/** While other calls wait behind it, a generator may run this far ahead of its reader, who may be waiting for those. */
const AHEAD = { bytes: 16 * 2 ** 20, bytesPerValue: 100, step: 1024 };

export const UNREAD_MS = 60_000;

type GeneratorHead = Extract<WorkerNotification | WorkerRequest, { kind: 'generator' | 'yield' | 'room' }>;

interface Generating {
  aheadBytes: number;
  /** Set while it waits for room. */
  requestId?: string;
  timer: Timer;
}

/** Sends what the generator methods of one runner yield to their callers, and holds them back for their readers. */
class Generators {
  readonly #owner: IncarnationOwner;
  readonly #reply: (message: Message) => void;
  readonly #calls = new Map<QueuedCall, Generating>();

  constructor(owner: IncarnationOwner, reply: (message: Message) => void) {
    this.#owner = owner;
    this.#reply = reply;
  }

  static concerns(head: { kind: string }): head is GeneratorHead {
    return head.kind === 'generator' || head.kind === 'yield' || head.kind === 'room';
  }

  receive(call: QueuedCall, head: GeneratorHead, value: Buffer | undefined): void {
    const generating = getOrInsert(this.#calls, call, () => ({ aheadBytes: 0, timer: new Timer(this.#owner.clock) }));
    if (head.kind === 'room') generating.requestId = head.requestId;
    if (head.kind === 'yield') generating.aheadBytes += (value as Buffer).length + AHEAD.bytesPerValue;
    const told = head.kind === 'yield' ? { kind: head.kind, holds: head.holds } : { kind: head.kind };
    if (!call.isClosed) this.#owner.committer.reply(call.caller, { ...told, call: call.call }, value);
    if (head.kind === 'room') this.review();
  }

  /** Lets a generator go on, because its reader has caught up. */
  grant(call: QueuedCall, allowed: number): void {
    const generating = this.#calls.get(call);
    if (generating === undefined) return;
    generating.aheadBytes = 0;
    this.#resume(generating, allowed);
  }

  review(): void {
    for (const [call, generating] of this.#calls) {
      if (generating.requestId === undefined) continue;
      // A generator that was cancelled finds that out at its next value, and runs its `finally`.
      if (call.isClosed) this.#resume(generating, 1);
      else if (!this.#owner.isBlocking(call)) generating.timer.clear();
      else if (generating.aheadBytes < AHEAD.bytes) this.#resume(generating, AHEAD.step);
      else generating.timer.setIfClear(UNREAD_MS, () => this.#owner.onUnread(call));
    }
  }

  forget(call: QueuedCall): void {
    this.#calls.get(call)?.timer.clear();
    this.#calls.delete(call);
  }

  #resume(generating: Generating, allowed: number): void {
    const head = { kind: 'reply', requestId: generating.requestId, allowed };
    generating.timer.clear();
    generating.requestId = undefined;
    if (head.requestId !== undefined) this.#reply({ head, values: [] });
  }
}
