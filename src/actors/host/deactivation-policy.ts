import type { ActorEvent } from '../../protocol/events.js';
import { STARTING_SHARE } from '../../worker/batch-run.js';
import { type ExecutorHost, usableMs } from '../../worker/executor.js';
import { watchDriver } from '../../worker/heartbeat.js';
import type { HeldCall, Incarnation } from './incarnation.js';

/** An activation that is ending is looked at this often, as its orders then depend on how long calls have run. */
const TICK_MS = 500;

/**
 * Where calls overlap, none starts while the others are given time to end. But one that takes longer than this may be
 * waiting for another, or keeping out a health check. Those that start near the deadline get longer, or it would cut them.
 */
const DRAIN_MS = { usual: 1000, nearDeadline: 10_000 };

/** Once nobody is left to end this worker, a call whose driver has gone may run for this long. */
const ORPHAN_MS = 2000;

export interface DeactivationParts {
  event: ActorEvent;
  host: ExecutorHost;
  startedAt: number;
  idleTimeoutMs: number;
  onChange(): void;
}

/** `feed`: give the runner calls. `wait`: give it none. `leave`: have it save and end. The others kill it. */
export type Order = 'feed' | 'wait' | 'leave' | 'orphaned' | 'late';

/** Decides when an activation ends: once it is idle, near the function's timeout, or after the driver that woke it. */
export class DeactivationPolicy {
  /** The time that an activation has for its work. */
  readonly fullMs: number;
  readonly #parts: DeactivationParts;
  readonly #cancels: (() => void)[] = [];
  /** The drivers that are watched, each with when it was found to be gone. */
  readonly #goneAt = new Map<string | undefined, number>();
  #leaving: { isForTime: boolean; at: number } | undefined;
  #cancelIdle: (() => void) | undefined;
  #cancelTick: (() => void) | undefined;
  #isDismissed = false;
  #dropsTasks = false;
  #isLate = false;
  #isClosed = false;

  constructor(parts: DeactivationParts) {
    this.#parts = parts;
    this.fullMs = usableMs(parts.host.remainingMs);
    const { remainingMs } = this;
    if (remainingMs === undefined) return;
    const late = (): void => {
      this.#isLate = true;
    };
    this.#cancels.push(
      this.#after(remainingMs - (1 - STARTING_SHARE) * this.fullMs, () => this.#leave(true)),
      this.#after(remainingMs, late),
    );
  }

  get remainingMs(): number | undefined {
    const { host, startedAt } = this.#parts;
    return Number.isFinite(this.fullMs) ? startedAt + this.fullMs - host.clock.now() : undefined;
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
    const isIdle = !hasCalls && (!hasTasks || this.#dropsTasks);
    if ((isIdle && this.#isDismissed) || (this.#goneAt.size > 0 && !hasTasks)) this.#leave(false);
    if (isIdle && this.#leaving === undefined)
      this.#cancelIdle ??= this.#after(this.#parts.idleTimeoutMs, () => this.#leave(false));
    else {
      this.#cancelIdle?.();
      this.#cancelIdle = undefined;
    }
  }

  /** Its worker is needed or its budget is spent, so it does not stay while it is idle. */
  dismiss(dropsTasks = false): void {
    this.#isDismissed = true;
    this.#dropsTasks ||= dropsTasks;
  }

  /** The driver that woke the actor has ended. The actor's tasks still finish, as do the running calls of other drivers. */
  orphan(): void {
    this.#goneAt.set(this.#parts.event.driver, this.#now);
    this.#tick();
    this.#parts.onChange();
  }

  orderFor(incarnation: Incarnation, isSerial: boolean, hasCalls: boolean): Order {
    const leaving = this.#leaving;
    if (leaving === undefined && this.#goneAt.size === 0) return 'feed';
    if (this.#isLate) return 'late';
    const { running } = incarnation;
    if (
      this.#goneAt.size > 0 &&
      running.length > 0 &&
      running.filter((held) => this.#isOrphan(held)).length === running.length
    )
      return 'orphaned';
    if (leaving === undefined || (leaving.isForTime && incarnation.first === undefined && hasCalls)) return 'feed';
    if (isSerial || incarnation.held.size === 0) return 'leave';
    const isLong = ({ startedAt = 0 }: HeldCall): boolean =>
      this.#now - Math.max(startedAt, leaving.at) >
      DRAIN_MS[leaving.isForTime && startedAt > leaving.at ? 'nearDeadline' : 'usual'];
    return running.some(isLong) ? 'feed' : 'wait';
  }

  close(): void {
    this.#isClosed = true;
    this.#leave(false);
    for (const cancel of [...this.#cancels, this.#cancelIdle, this.#cancelTick]) cancel?.();
  }

  get #now(): number {
    return this.#parts.host.clock.now();
  }

  #isOrphan({ call: { caller }, startedAt = 0 }: HeldCall): boolean {
    const { event, host } = this.#parts;
    if (!this.#goneAt.has(caller)) {
      this.#goneAt.set(caller, Number.POSITIVE_INFINITY);
      const onGone = (): unknown => this.#goneAt.set(caller, this.#now);
      this.#cancels.push(watchDriver({ driver: caller, beatMs: event.beatMs }, host.records, host.clock, onGone));
    }
    return this.#now - Math.max(startedAt, this.#goneAt.get(caller) as number) > ORPHAN_MS;
  }

  #leave(isForTime: boolean): void {
    this.#leaving ??= { isForTime, at: this.#now };
    this.#tick();
  }

  #tick(): void {
    if (this.#isClosed) return;
    this.#cancelTick ??= this.#after(TICK_MS, () => {
      this.#cancelTick = undefined;
      this.#tick();
    });
  }

  #after(ms: number, act: () => void): () => void {
    return this.#parts.host.clock.after(ms, () => {
      act();
      this.#parts.onChange();
    });
  }
}
