import type { ToActor } from '../messages.js';
import type { ActorSettings } from '../options.js';

/** A call that an executor has read from the mailbox. */
export interface QueuedCall extends Omit<Extract<ToActor, { kind: 'call' }>, 'kind'> {
  serial: number;
  /** Calls that were next to each other in the mailbox have numbers that are. */
  nth: number;
  caller: string;
  values: readonly Buffer[];
  bytes: number;
  /** How often a crash has interrupted it. */
  charges: number;
  /** When it last began and ended in a runner, by the executor's clock. */
  startedAt?: number;
  endedAt?: number;
  /** Whether it has been given its outcome. One that was cancelled may still be running. */
  isClosed?: boolean;
}

/** The first and the last serial of some calls, with all that lie between. */
export type SerialRange = [first: number, last: number];

/** The calls that have been read and have no outcome yet, and the order in which they wait. */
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

  /** The serial of the first. */
  get floor(): number {
    const [first = Number.POSITIVE_INFINITY] = this.#open.keys();
    return first;
  }

  /** Each group's limit, and the calls that wait for it in order. Whoever starts one deletes it there. */
  *groups(): Iterable<[group: string | undefined, limit: number, queue: Set<QueuedCall>]> {
    for (const [group, limit] of this.#limits) yield [group, limit, this.#queues.get(group) as Set<QueuedCall>];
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

  /** The runner has gone, and all that it had not saved waits again. */
  requeue(): void {
    for (const queue of this.#queues.values()) queue.clear();
    for (const call of this.#open.values()) this.#queues.get(call.group)?.add(call);
  }

  /** What a later executor needs in order to find the open calls again. */
  summary(): { ranges: SerialRange[]; charges: [serial: number, count: number][] } {
    const [ranges, charges]: [SerialRange[], [number, number][]] = [[], []];
    let last: QueuedCall | undefined;
    for (const call of this.#open.values()) {
      if (last?.nth === call.nth - 1) (ranges.at(-1) as SerialRange)[1] = call.serial;
      else ranges.push([call.serial, call.serial]);
      if (call.charges > 0) charges.push([call.serial, call.charges]);
      last = call;
    }
    return { ranges, charges };
  }
}
