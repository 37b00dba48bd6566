// Decides in a runner which item starts next and when, so that a batch keeps within its grant.

import { Notifier } from '../common/async.js';
import { type Clock, Timer } from '../common/clock.js';
import { type Grant, type GrantChange, type ItemGroup, type RateShare, TOKEN_SLACK } from '../protocol/grants.js';

/** A start that is late by up to this much is made up for by those after it. */
const CATCH_UP_MS = 50;

/** A process that wakes so late was frozen, and its grant may have gone to another. */
const FROZEN_MS = 5000;

/** A share of a rate, as it is being used. */
class Rate {
  readonly #share: RateShare;
  /** Soonest first. */
  readonly #cooling: { at: number; tokens: number }[];
  #free: number;
  #pacedAt: number;

  constructor(share: RateShare, now: number) {
    this.#share = share;
    this.#cooling = share.cooling.map(([afterMs, tokens]) => ({ at: now + afterMs, tokens }));
    this.#free = share.cooling.reduce((left, [, tokens]) => left - tokens, share.tokens);
    this.#pacedAt = now;
  }

  readyAt(weight: number, now: number): number {
    while ((this.#cooling[0]?.at ?? Number.POSITIVE_INFINITY) <= now) this.#free += this.#cooling.shift()?.tokens ?? 0;
    let [lacking, at] = [(this.#share.isUnweighted ? 1 : weight) - this.#free, this.#pacedAt];
    for (let nth = 0; lacking > TOKEN_SLACK; nth++) {
      const next = this.#cooling[nth];
      if (next === undefined) return Number.POSITIVE_INFINITY;
      [lacking, at] = [lacking - next.tokens, Math.max(at, next.at)];
    }
    return at;
  }

  use(weight: number, now: number): void {
    const { periodMs, spacingMs, isUnweighted } = this.#share;
    const [tokens, at] = [isUnweighted ? 1 : weight, now + periodMs];
    this.#free -= tokens;
    this.#cooling.splice(this.#cooling.findLastIndex((other) => other.at <= at) + 1, 0, { at, tokens });
    this.#pacedAt = Math.max(this.#pacedAt, now - CATCH_UP_MS) + tokens * spacingMs;
  }
}

interface OpenShare {
  scope: number | undefined;
  isPaused: boolean;
  room: number;
  rates: Rate[];
}

interface OpenGroup extends Omit<ItemGroup, 'shares'> {
  shares: OpenShare[];
  /** How many of its items have started. */
  next: number;
}

/**
 * The fraction of a group's items that have started. The least goes first, so a key with more items gets more of what the keys
 * share, and one that has fallen behind catches up.
 */
const progressOf = ({ next, positions }: OpenGroup): number => next / positions.length;

export class Gate {
  readonly #clock: Clock;
  readonly #closesAt: number;
  readonly #onClose: () => void;
  readonly #changed = new Notifier();
  readonly #timer: Timer;
  readonly #deadline: Timer;
  readonly #groupAt = new Map<number, OpenGroup>();
  /** The groups that have items left, and are not paused, in the order of `progressOf`. */
  #groups: OpenGroup[];
  #pausedGroups: OpenGroup[] = [];
  readonly #shares: OpenShare[];
  /** The group of the item that `admit` has given last, which has yet to use its tokens. */
  #admitted: OpenGroup | undefined;
  /** When the item that is being waited for can start. */
  #dueAt = Number.POSITIVE_INFINITY;
  #isClosed = false;

  /** `onClose` is called once no more items will start. The first item may start after `openMs`. */
  constructor({ shares, groups, openMs }: Grant, clock: Clock, onClose: () => void) {
    const now = clock.now();
    const open = shares.map(({ scope, concurrency = Number.POSITIVE_INFINITY, rates }) => ({
      scope,
      isPaused: false,
      room: concurrency,
      rates: rates.map((rate) => new Rate(rate, now)),
    }));
    this.#groups = groups.map((group) => ({
      ...group,
      shares: group.shares.map((at) => open[at] as OpenShare),
      next: 0,
    }));
    this.#shares = open;
    this.#clock = clock;
    this.#closesAt = now + openMs;
    this.#onClose = onClose;
    this.#timer = new Timer(clock);
    this.#deadline = new Timer(clock);
    this.#deadline.set(openMs, () => this.#groupAt.size > 0 && this.close());
  }

  /** Gives the position of an item that may start now, or a promise for when to ask again, or nothing once it is closed. */
  admit(): number | Promise<void> | undefined {
    const now = this.#clock.now();
    const closesAt = this.#groupAt.size === 0 && now < this.#dueAt + FROZEN_MS ? Number.MAX_VALUE : this.#closesAt;
    let [soonest, waitsForRoom] = [Number.POSITIVE_INFINITY, false];
    for (let at = 0; at < this.#groups.length && now < closesAt; at++) {
      const group = this.#groups[at] as OpenGroup;
      const readyAt = this.#readyAt(group, now);
      if (readyAt > closesAt) this.#groups.splice(at--, 1);
      else if (group.shares.some(({ room }) => room === 0)) waitsForRoom = true;
      else if (readyAt <= now) return this.#admit(at);
      else soonest = Math.min(soonest, readyAt);
    }
    if (!waitsForRoom && soonest === Number.POSITIVE_INFINITY) return void this.close();
    this.#dueAt = soonest;
    if (Number.isFinite(soonest)) this.#timer.set(soonest - now, () => this.#changed.notify());
    return this.#changed.wait();
  }

  /** The function has been called for the item that was admitted last. That may have taken a while, and so counts from now. */
  called(): void {
    const [group, now] = [this.#admitted as OpenGroup, this.#clock.now()];
    for (const [at, { rates }] of group.shares.entries())
      for (const rate of rates) rate.use(group.weights[at]?.[group.next - 1] ?? 1, now);
    if (this.#groups.length === 0) this.close();
  }

  ended(position: number): void {
    for (const share of (this.#groupAt.get(position) as OpenGroup).shares) share.room++;
    this.#changed.notify();
  }

  /** Starts no more of what a refusal of this item is about. */
  pauseLike(position: number): void {
    this.#setPaused(
      (this.#groupAt.get(position) as OpenGroup).shares.map(({ scope }) => scope),
      true,
    );
  }

  change(change: GrantChange): void {
    if (change.kind === 'widen') {
      for (const share of this.#shares) if (share.scope === change.scope) share.room += change.concurrency;
    } else if (change.kind === 'resume') this.#setPaused([change.scope], false);
    else if (change.scopes === undefined) this.close();
    else this.#setPaused(change.scopes, true);
    this.#changed.notify();
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#groups = [];
    this.#pausedGroups = [];
    this.#timer.clear();
    this.#deadline.clear();
    this.#changed.notify();
    this.#onClose();
  }

  #setPaused(scopes: readonly (number | undefined)[], isPaused: boolean): void {
    for (const share of this.#shares)
      if (share.scope !== undefined && scopes.includes(share.scope)) share.isPaused = isPaused;
    const isHeld = ({ shares }: OpenGroup): boolean => shares.some((share) => share.isPaused);
    const resumed = this.#pausedGroups.filter((group) => !isHeld(group));
    this.#pausedGroups = [...this.#pausedGroups, ...this.#groups].filter(isHeld);
    this.#groups = this.#groups.filter((group) => !isHeld(group));
    for (const group of resumed) this.#insert(group);
    // A worker does not wait for a pause to end.
    if (this.#groups.length === 0) this.close();
  }

  #insert(group: OpenGroup): void {
    this.#groups.splice(this.#groups.findLastIndex((other) => progressOf(other) <= progressOf(group)) + 1, 0, group);
  }

  #readyAt({ shares, weights, next }: OpenGroup, now: number): number {
    let at = now;
    for (const [nth, { rates }] of shares.entries())
      for (const rate of rates) at = Math.max(at, rate.readyAt(weights[nth]?.[next] ?? 1, now));
    return at;
  }

  #admit(at: number): number {
    const [group] = this.#groups.splice(at, 1) as [OpenGroup];
    const position = group.positions[group.next++] as number;
    for (const share of group.shares) share.room--;
    if (group.next < group.positions.length) this.#insert(group);
    this.#groupAt.set(position, group);
    this.#admitted = group;
    return position;
  }
}
