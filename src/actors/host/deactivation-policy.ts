// Decides when an activation ends: once it is idle, near the function's timeout, or after the driver that woke it.

import { Timer } from '../../common/clock.js';
import { driverRowKey } from '../../protocol/addresses.js';
import { STARTING_SHARE, usableMs, watchDriver } from '../../worker/invocation.js';
import type { HeldCall, Incarnation } from './incarnation.js';
import type { ActivationContext } from './lease-holder.js';

/**
 * An activation that is ending is reviewed this often, because what it should do then depends on how long calls have
 * run.
 */
const TICK_MS = 500;

/**
 * Where calls overlap, no call starts while the others are given time to end. But a call that takes longer than this
 * may be waiting for another, so calls start again. Calls that start near the deadline get longer, or the deadline
 * would cut off those that follow.
 */
const DRAIN_MS = { usual: 1000, nearDeadline: 10_000 };

/** Once nobody is left to end this worker, a call whose driver has gone may run for this long. */
const ORPHAN_MS = 2000;

/** `run`: give the runner calls. `wait`: give it none. `leave`: have it save and end. The other two kill it. */
type RunnerCommand = 'run' | 'wait' | 'leave' | 'orphaned' | 'late';

export class DeactivationPolicy {
  /** The time that an activation has for its work. */
  readonly fullMs: number;
  readonly #context: ActivationContext;
  readonly #deadline: number;
  readonly #onChange: () => void;
  readonly #idleTimer: Timer;
  readonly #tickTimer: Timer;
  readonly #cancels: (() => void)[] = [];
  /** The drivers that are watched, each with when it was found to be gone. */
  readonly #goneAt = new Map<string | undefined, number>();
  #leaving: { isForTime: boolean; at: number } | undefined;
  #request: 'none' | 'dismissed' | 'halted' = 'none';
  #isLate = false;
  #isClosed = false;

  /** `startedAt` is when the invocation began. `onChange` is called whenever time may have changed the decision. */
  constructor(context: ActivationContext, startedAt: number, onChange: () => void) {
    const { clock, remainingMs } = context.host;
    this.fullMs = usableMs(remainingMs);
    this.#context = context;
    this.#deadline = startedAt + this.fullMs;
    this.#onChange = onChange;
    this.#idleTimer = new Timer(clock);
    this.#tickTimer = new Timer(clock);
    if (this.remainingMs === undefined) return;
    const onDeadline = (): void => {
      this.#isLate = true;
      onChange();
    };
    this.#cancels.push(
      clock.after(this.remainingMs - (1 - STARTING_SHARE) * this.fullMs, () => this.#leaveNow(true)),
      clock.after(this.remainingMs, onDeadline),
    );
  }

  get remainingMs(): number | undefined {
    return Number.isFinite(this.fullMs) ? this.#deadline - this.#now : undefined;
  }

  get isLeaving(): boolean {
    return this.#leaving !== undefined;
  }

  /** An activation that began slowly still gets one runner, or no activation would ever get anything done. */
  allowsRunner(isFirst: boolean): boolean {
    return this.#leaving === undefined || (isFirst && this.#leaving.isForTime);
  }

  /** `hasTasks` says that work of its own is under way, which would end with the activation. */
  update(hasCalls: boolean, hasTasks: boolean): void {
    const isIdle = !hasCalls && (!hasTasks || this.#request === 'halted');
    if ((isIdle && this.#request !== 'none') || (this.#goneAt.size > 0 && !hasTasks)) this.#leave(false);
    if (!isIdle || this.#leaving !== undefined) this.#idleTimer.clear();
    else this.#idleTimer.setIfClear(this.#context.definition.settings.idleTimeoutMs, () => this.#leaveNow(false));
  }

  /** The actor's worker is needed or its budget is spent, so it does not stay awake while it is idle. */
  dismiss(dropsTasks = false): void {
    if (this.#request !== 'halted') this.#request = dropsTasks ? 'halted' : 'dismissed';
  }

  /**
   * The driver that woke the actor has ended. The actor's tasks still finish, as do the running calls of other drivers.
   */
  orphan(): void {
    this.#goneAt.set(this.#context.event.driver, this.#now);
    this.#tick();
    this.#onChange();
  }

  commandFor(incarnation: Incarnation, isSequential: boolean, hasCalls: boolean): RunnerCommand {
    const leaving = this.#leaving;
    if (leaving === undefined && this.#goneAt.size === 0) return 'run';
    if (this.#isLate) return 'late';
    const { running } = incarnation;
    const orphans = this.#goneAt.size > 0 ? running.filter((held) => this.#isOrphan(held)) : [];
    if (orphans.length > 0 && orphans.length === running.length) return 'orphaned';
    if (leaving === undefined || (leaving.isForTime && incarnation.first === undefined && hasCalls)) return 'run';
    if (isSequential || incarnation.held.size === 0) return 'leave';
    const isLong = ({ startedAt = 0 }: HeldCall): boolean =>
      this.#now - Math.max(startedAt, leaving.at) >
      DRAIN_MS[leaving.isForTime && startedAt > leaving.at ? 'nearDeadline' : 'usual'];
    return running.some(isLong) ? 'run' : 'wait';
  }

  close(): void {
    this.#isClosed = true;
    this.#leave(false);
    this.#idleTimer.clear();
    this.#tickTimer.clear();
    for (const cancel of this.#cancels) cancel();
  }

  get #now(): number {
    return this.#context.host.clock.now();
  }

  #isOrphan({ call: { caller }, startedAt = 0 }: HeldCall): boolean {
    const { event, host } = this.#context;
    if (!this.#goneAt.has(caller)) {
      this.#goneAt.set(caller, Number.POSITIVE_INFINITY);
      const onGone = (): unknown => this.#goneAt.set(caller, this.#now);
      this.#cancels.push(
        watchDriver(driverRowKey(caller), event.heartbeatMs, { records: host.records, clock: host.clock }, onGone),
      );
    }
    return this.#now - Math.max(startedAt, this.#goneAt.get(caller) as number) > ORPHAN_MS;
  }

  #leave(isForTime: boolean): void {
    this.#leaving ??= { isForTime, at: this.#now };
    this.#tick();
  }

  #leaveNow(isForTime: boolean): void {
    this.#leave(isForTime);
    this.#onChange();
  }

  #tick(): void {
    if (this.#isClosed) return;
    this.#tickTimer.setIfClear(TICK_MS, () => {
      this.#tick();
      this.#onChange();
    });
  }
}
