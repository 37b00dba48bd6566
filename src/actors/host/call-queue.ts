// The calls that an executor has read and that have no outcome yet, in the order in which they wait.

import type { ActorSettings } from '../../options/actor-options.js';
import type { ToActor } from '../messages.js';
import type { Lease } from '../store/lease.js';

/** A call that an executor has read from the mailbox. */
export interface QueuedCall extends Omit<Extract<ToActor, { kind: 'call' }>, 'kind'> {
  serial: number;
  /** Calls that are next to each other in the mailbox have consecutive numbers, even across packets. */
  nth: number;
  caller: string;
  values: readonly Buffer[];
  bytes: number;
  /** How often a crash has interrupted it. */
  crashes: number;
  /** When it last began and ended in a runner, by the executor's clock. */
  startedAt?: number;
  endedAt?: number;
  /** Whether it has been given its outcome. One that was cancelled may still be running. */
  isClosed?: boolean;
}

/** A runner that runs one call at a time is given this much in advance, so that it need not wait between calls. */
const IN_ADVANCE = { calls: 256, bytes: 8 * 2 ** 20 };

/** The first and the last serial of some calls, with all that lie between. */
export type SerialRange = [first: number, last: number];

export class CallQueue {
  bytes = 0;
  readonly #limits: Map<string | undefined, number>;
  readonly #open = new Map<number, QueuedCall>();
  readonly #byCaller = new Map<string, QueuedCall>();
  readonly #queues = new Map<string | undefined, Set<QueuedCall>>();

  constructor({ maxConcurrency, groups }: ActorSettings) {
    this.#limits = new Map<string | undefined, number>([[undefined, maxConcurrency], ...groups]);
    for (const group of this.#limits.keys()) this.#queues.set(group, new Set());
  }

  get size(): number {
    return this.#open.size;
  }

  /** The serial of the first open call. */
  get floor(): number {
    const [first = Number.POSITIVE_INFINITY] = this.#open.keys();
    return first;
  }

  hasGroup(group: string | undefined): boolean {
    return this.#limits.has(group);
  }

  isAnyQueued(group: string | undefined): boolean {
    return (this.#queues.get(group)?.size ?? 0) > 0;
  }

  add(call: QueuedCall): void {
    this.#open.set(call.serial, call);
    this.#byCaller.set(`${call.caller} ${call.call}`, call);
    this.#queues.get(call.group)?.add(call);
    this.bytes += call.bytes;
  }

  at(serial: number): QueuedCall | undefined {
    return this.#open.get(serial);
  }

  find(caller: string, call: number): QueuedCall | undefined {
    return this.#byCaller.get(`${caller} ${call}`);
  }

  close(call: QueuedCall): void {
    call.isClosed = true;
    this.#open.delete(call.serial);
    this.#byCaller.delete(`${call.caller} ${call.call}`);
    this.#queues.get(call.group)?.delete(call);
    this.bytes -= call.bytes;
  }

  /** Queues every open call again, because the runner has gone with all that it had not saved. */
  requeue(): void {
    for (const queue of this.#queues.values()) queue.clear();
    for (const call of this.#open.values()) this.#queues.get(call.group)?.add(call);
  }

  /** Takes the calls that the runner should be given now, besides the `held` ones that it has. */
  take(held: ReadonlyMap<number, { call: QueuedCall }>, isInAdvance: boolean): QueuedCall[] {
    const taken: QueuedCall[] = [];
    // Topping up in bulk saves counting the held calls after each one.
    if (isInAdvance && held.size > IN_ADVANCE.calls / 2) return taken;
    for (const [group, queue] of this.#queues) {
      if (queue.size === 0) continue;
      const limit = isInAdvance ? IN_ADVANCE.calls : (this.#limits.get(group) as number);
      const running = [...held.values()].filter(({ call }) => call.group === group);
      let count = running.length;
      let bytes = running.reduce((sum, { call }) => sum + call.bytes, 0);
      for (const call of queue) {
        if (count++ >= limit || (isInAdvance && bytes >= IN_ADVANCE.bytes)) break;
        bytes += call.bytes;
        queue.delete(call);
        taken.push(call);
      }
    }
    return taken.sort((a, b) => a.serial - b.serial);
  }

  /** What a later executor needs in order to find the open calls again. */
  summary(): { ranges: SerialRange[]; crashCounts: Lease['crashCounts'] } {
    const ranges: SerialRange[] = [];
    const crashCounts: Lease['crashCounts'] = [];
    let last: QueuedCall | undefined;
    for (const call of this.#open.values()) {
      if (last?.nth === call.nth - 1) (ranges.at(-1) as SerialRange)[1] = call.serial;
      else ranges.push([call.serial, call.serial]);
      if (call.crashes > 0) crashCounts.push([call.serial, call.crashes]);
      last = call;
    }
    return { ranges, crashCounts };
  }
}
