import type { Clock } from '../../protocol/clock.js';
import type { Message } from '../../protocol/mail.js';
import { failureKindAt, listEntry, readEntry } from '../../protocol/values/entries.js';
import type { DriverChannel } from '../../worker/driver-channel.js';
import { watchJob } from '../../worker/job-watch.js';
import { type Job, LoadFailure, type Runner } from '../../worker/runner.js';
import { CONSTRUCTOR, type FromActorRunner, type ToActorRunner } from '../messages.js';
import type { QueuedCall } from './call-queue.js';
import type { DriverLink } from './driver-link.js';
import { type GeneratorParts, Generators } from './generators.js';
import type { CallOutcomes } from './outcomes.js';

/** A cancelled call gets the first to act on its signal. Beside other calls it may go on, unless it blocks for the second. */
const GRACE_MS = { alone: 250, blocking: 2000 };

/** A last save that takes longer than this is given up. It could hold only what happened between calls. */
const LAST_SAVE_MS = 30_000;

/** A call that the runner has been given, and has not saved. */
export interface HeldCall {
  call: QueuedCall;
  startedAt?: number;
  hasEnded?: boolean;
  /** Whether the driver may be running work that it started. */
  hasSpoken?: boolean;
  /** Set once it is cancelled. `isHeard` says that the runner's thread was free to hear of that. */
  stopping?: { at: number; isHeard: boolean };
}

/** How a runner ended. `stopped` is by the executor's own wish, and is nobody's fault. `orphaned` is when its running calls' drivers had gone. */
export type ExitReason =
  | { kind: 'stopped' | 'late' | 'orphaned' }
  | { kind: 'crashed'; how: string }
  | { kind: 'unmade'; thrown: unknown }
  | { kind: 'unsavable'; thrown: unknown; calls: QueuedCall[] };

export interface IncarnationParts extends Omit<GeneratorParts, 'reply'> {
  clock: Clock;
  driverChannel: DriverChannel;
  driverLink: DriverLink;
  outcomes: CallOutcomes;
  acquire(stop: AbortSignal): Promise<Runner>;
  job(): Job;
  /** `state` is given if it has changed. `keeps` are the refs in it. */
  onSaved(state: Buffer | undefined, keeps: string[]): void;
  onChange(): void;
}

/** One instance of an actor in one runner, from its making to the end of that process. */
export class Incarnation {
  isMade = false;
  isLeaving = false;
  /** The first call that it started. */
  first: QueuedCall | undefined;
  readonly held = new Map<number, HeldCall>();
  readonly generators: Generators;
  readonly #parts: IncarnationParts;
  readonly #stop = new AbortController();
  readonly #stopping = new Set<HeldCall>();
  #runner: Runner | undefined;
  #exitReason: ExitReason | undefined;
  #hasSpoken = false;
  #cancelTimer: (() => void) | undefined;

  constructor(parts: IncarnationParts) {
    this.#parts = parts;
    this.generators = new Generators({ ...parts, reply: (message) => this.reply(message) });
  }

  get running(): HeldCall[] {
    return [...this.held.values()].filter(({ startedAt, hasEnded }) => startedAt !== undefined && !hasEnded);
  }

  async run(): Promise<ExitReason> {
    const { clock, driverChannel, driverLink, acquire, job } = this.#parts;
    const stop = this.#stop.signal;
    try {
      const runner = await acquire(stop);
      const wasWarm = runner.warm;
      this.#runner = runner;
      if (stop.aborted) return this.#exitReason as ExitReason;
      const onMessage = (message: Message): void => this.#hear(message);
      const { cut, started } = await watchJob(runner, job(), {
        clock,
        stop,
        fetch: (key) => driverChannel.fetch(key),
        onMessage,
        onOutcomes() {},
        onStarted() {},
      });
      // What an earlier item left behind can kill a warm runner, and says nothing about this actor.
      this.#exitReason ??=
        wasWarm && started === 0 ? { kind: 'stopped' } : { kind: 'crashed', how: cut?.how ?? 'stopped serving it' };
    } catch (error) {
      if (!(error instanceof LoadFailure)) throw error;
      this.#exitReason ??= { kind: 'unmade', thrown: new Error(`its code failed to load: ${error.message}`) };
    } finally {
      this.#runner?.kill();
      this.#cancelTimer?.();
      for (const { call } of this.held.values()) this.generators.forget(call);
      const cut = { kind: 'cut', positions: [CONSTRUCTOR, ...this.held.keys()] };
      if (this.#hasSpoken) driverLink.send({ head: cut, values: [] });
    }
    return this.#exitReason;
  }

  /** Kills the runner. What it had not saved is undone. */
  end(exitReason: ExitReason): void {
    this.#exitReason ??= exitReason;
    this.#stop.abort();
  }

  /** `before` is what must be done before the runner may have the call. */
  give(call: QueuedCall, before?: Promise<void>): void {
    const held: HeldCall = { call };
    const send = (): void => {
      const { serial, method, charges, values, isClosed } = call;
      if (isClosed) this.#release(held);
      else this.#tell({ kind: 'run', serial, method, attempt: charges + 1 }, listEntry(values));
    };
    this.held.set(call.serial, held);
    if (before === undefined) send();
    else void before.then(send).then(this.#parts.onChange);
  }

  /** Stops a call that has been given its outcome. */
  stop(call: QueuedCall, isRecursive: boolean): void {
    const held = this.held.get(call.serial);
    if (held === undefined) return;
    held.stopping = { at: this.#parts.clock.now(), isHeard: false };
    this.#stopping.add(held);
    this.#settle(held, !isRecursive);
    this.#tell({ kind: 'stop', serial: call.serial });
    this.generators.review();
    this.#watch();
  }

  /** The runner starts nothing more, and is ended after its last save. */
  leave(): void {
    if (this.isLeaving) return;
    this.isLeaving = true;
    if (this.isMade) this.#tell({ kind: 'leave' });
    else this.end({ kind: 'stopped' });
    this.#watch();
  }

  reply(message: Message): void {
    this.#runner?.tell(message);
  }

  #tell(head: ToActorRunner, values: readonly Buffer[] = []): void {
    this.#runner?.tell({ head, values });
  }

  #hear(message: Message): void {
    if (this.#exitReason !== undefined) return;
    const head = message.head as FromActorRunner;
    const held = this.held.get(('serial' in head ? head.serial : message.head.item) as number);
    const thrown = (): unknown => readEntry(message.values[0] as Buffer, 0);
    if (head.kind === 'saved') this.#saved(head, message.values);
    else if (head.kind === 'unmade') this.end({ kind: 'unmade', thrown: thrown() });
    else if (head.kind === 'unsavable') {
      const calls = head.serials.flatMap((serial) => this.held.get(serial)?.call ?? []);
      this.end(this.isMade ? { kind: 'unsavable', thrown: thrown(), calls } : { kind: 'unmade', thrown: thrown() });
    } else if (head.kind === 'started' || head.kind === 'ended' || head.kind === 'stopping') {
      if (held !== undefined) this.#moved(held, head);
    } else if (Generators.concerns(message.head)) {
      if (held !== undefined) this.generators.hear(held.call, message.head, message.values[0]);
    } else {
      this.#hasSpoken = true;
      if (held !== undefined) held.hasSpoken = true;
      this.#parts.driverLink.send(message);
    }
  }

  #moved(held: HeldCall, head: Extract<FromActorRunner, { serial: number }>): void {
    const now = this.#parts.clock.now();
    if (head.kind === 'ended') [held.hasEnded, held.call.endedAt] = [true, now];
    else if (head.kind === 'started') [held.startedAt, held.call.startedAt, held.call.endedAt] = [now, now, undefined];
    else if (head.wasQueued) this.#release(held);
    else if (held.stopping !== undefined) held.stopping.isHeard = true;
    const isFirst = this.first === undefined && head.kind === 'started';
    if (isFirst) this.first = held.call;
    this.#watch();
    if (isFirst || head.kind === 'stopping') this.#parts.onChange();
  }

  #saved(
    { serials, holds, keeps, hasLeft }: Extract<FromActorRunner, { kind: 'saved' }>,
    values: readonly Buffer[],
  ): void {
    const { driverLink, outcomes, onSaved, onChange } = this.#parts;
    if (!this.isMade && this.#hasSpoken) driverLink.settle(CONSTRUCTOR, true);
    this.isMade = true;
    onSaved(values[serials.length], keeps);
    for (const [at, serial] of serials.entries()) {
      const [held, entry] = [this.held.get(serial) as HeldCall, values[at] as Buffer];
      if (held.stopping === undefined) this.#settle(held, failureKindAt(entry, 0) === undefined);
      this.#release(held);
      outcomes.give(held.call, entry, holds[at] || undefined);
    }
    if (hasLeft) this.end({ kind: 'stopped' });
    this.#watch();
    onChange();
  }

  #settle({ call, hasSpoken }: HeldCall, hasSucceeded: boolean): void {
    if (hasSpoken) this.#parts.driverLink.settle(call.serial, hasSucceeded);
  }

  #release(held: HeldCall): void {
    this.held.delete(held.call.serial);
    this.#stopping.delete(held);
    this.generators.forget(held.call);
  }

  /** Sets the time at which a runner that does not do as it was told is killed. */
  #watch(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    if (this.#exitReason !== undefined || (this.#stopping.size === 0 && !this.isLeaving)) return;
    const { clock } = this.#parts;
    const { running } = this;
    const isAlone = running.every(({ stopping }) => stopping !== undefined);
    const times = running.flatMap(({ stopping, startedAt = 0 }) => {
      if (stopping === undefined || (!isAlone && stopping.isHeard)) return [];
      return Math.max(stopping.at, startedAt) + (isAlone ? GRACE_MS.alone : GRACE_MS.blocking);
    });
    if (this.isLeaving && running.length === 0) times.push(clock.now() + LAST_SAVE_MS);
    const due = times.reduce((a, b) => (isAlone ? Math.max(a, b) : Math.min(a, b)), times[0] as number);
    if (times.length > 0) this.#cancelTimer = clock.after(due - clock.now(), () => this.end({ kind: 'stopped' }));
  }
}
