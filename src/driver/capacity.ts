// Decides whether there is a worker, and enough of each resource, for an attempt.

import type { Backend } from '../backends/ports.js';
import { BackendError, quote } from '../common/errors.js';

/** A cap on attempts that are running. One is shared by all calls that name no cap of their own. */
export interface Slots {
  readonly cap: number;
  used: number;
}

/** Amounts, by the names that `init` gave. */
export type Resources = Readonly<Record<string, number>>;

/**
 * `waiting`: the worker waits for other work. `paused`: a generator waits for its reader. `resting`: an actor has no
 * calls, and can be sent to sleep. In all three states the worker gives up its slot, but still exists.
 */
export type WorkerState = 'running' | 'waiting' | 'paused' | 'resting';

/** Where a batch stands among nested work. A parent is a batch that may come to wait for work that it starts. */
export interface Nesting {
  /** How many tasks the batch is nested in. */
  depth: number;
  isParent: boolean;
  /** Whether it only might be a parent, and its like has now run for a while without waiting. */
  isUnlikelyToWait?(): boolean;
}

/** So many workers are kept for the deepest levels, which therefore fit without stopping any parent. */
const SPARE_LEVELS = 5;

/** The slot and the resources that one invocation holds. */
export interface Reservation {
  readonly workerState: WorkerState;
  change(workerState: WorkerState): void;
  end(): void;
}

/** Amounts are counted in whole millionths, so that fractions add up exactly. */
const parts = (amount: number): number => Math.round(amount * 1e6);

/** Refuses a need that is larger than all that the runtime has. */
export function checkResources(needs: Resources | undefined, totals: Resources): void {
  for (const [name, amount] of Object.entries(needs ?? {})) {
    const total = Object.hasOwn(totals, name) ? (totals[name] as number) : undefined;
    if (amount <= (total ?? 0)) continue;
    throw new RangeError(
      `The option \`resources\` asks for ${amount} of ${quote(name)}, but the runtime has ${total ?? 'none'}. ` +
        `Ask for less, or first call init({ resources: { ${quote(name)}: ${amount} } }).`,
    );
  }
}

/** Keeps count of the workers and resources that the attempts of a runtime hold. */
export class Capacity {
  readonly totals: Resources;
  readonly counts: Record<WorkerState, number> = { running: 0, waiting: 0, paused: 0, resting: 0 };
  /** Goes up with every change, so that a deadlock can be told from slow progress. */
  changes = 0;
  /** The driver's own I/O that is under way, such as an upload, from which more work may follow. */
  pendingIo = 0;
  /** Once parents hold this many workers, the others are kept for the work that they wait for. */
  parentLimit = 0;
  readonly #running = new Set<Nesting>();
  #runningParents = 0;
  readonly #free: Map<string, number>;
  readonly #limit: Backend['workerLimit'];

  constructor(totals: Resources, limit: Backend['workerLimit']) {
    this.totals = totals;
    this.#free = new Map(Object.entries(totals).map(([name, amount]) => [name, parts(amount)]));
    this.#limit = limit;
    this.resetParentLimit();
  }

  resetParentLimit(): void {
    this.parentLimit = Math.floor((this.#limit?.count ?? Number.POSITIVE_INFINITY) / 2);
  }

  /** The workers that wait for other work or for a reader. */
  get idle(): number {
    return this.counts.waiting + this.counts.paused;
  }

  get workers(): number {
    return this.idle + this.counts.running + this.counts.resting;
  }

  get isFull(): boolean {
    return this.#limit !== undefined && this.workers >= this.#limit.count;
  }

  /** How many items with these needs could start now. */
  roomFor(needs: Resources | undefined, nesting: Nesting): number {
    if (this.#isCrowded(nesting)) return 0;
    let room = Number.POSITIVE_INFINITY;
    for (const name in needs) {
      const need = parts(needs[name] as number);
      if (need > 0) room = Math.min(room, Math.floor((this.#free.get(name) ?? 0) / need));
    }
    return room;
  }

  /** Explains a deadlock: there is no room, and nothing is running that could make some. */
  shortage(name: string, needs: Resources | undefined): BackendError {
    const scarce = Object.entries(needs ?? {}).find(([kind, need]) => parts(need) > (this.#free.get(kind) ?? 0));
    if (scarce !== undefined) {
      return new BackendError(
        `${name} can never start: it needs ${scarce[1]} of ${quote(scarce[0])}, which is held by tasks that are ` +
          'waiting for other work. Raise the amount in init(), or ask for it only in tasks that do not wait.',
      );
    }
    return new BackendError(
      `${name} can never start: all ${this.#limit?.count} workers that can exist at once are held by tasks or actors that are ` +
        `waiting for other work. Nest less, return refs instead of awaiting them, or ${this.#limit?.remedy}.`,
    );
  }

  /** `items` is how many items run at once, each with `needs`. An actor has no `nesting`. */
  reserve(slots: Slots, needs: Resources | undefined, items: number, nesting?: Nesting): Reservation {
    let now: WorkerState | undefined;
    const move = (next: WorkerState | undefined): void => {
      if (now !== undefined) this.counts[now]--;
      if (next !== undefined) this.counts[next]++;
      const started = Number(next === 'running') - Number(now === 'running');
      slots.used += started;
      if (nesting?.isParent) this.#runningParents += started;
      if (nesting !== undefined) this.#running[next === 'running' ? 'add' : 'delete'](nesting);
      this.changes++;
      now = next;
    };
    const hold = (times: number): void => {
      for (const name in needs)
        this.#free.set(name, (this.#free.get(name) ?? 0) - times * parts(needs[name] as number));
    };
    move('running');
    hold(items);
    return {
      get workerState() {
        return now ?? 'running';
      },
      change: (workerState) => void (now === undefined || move(workerState)),
      end() {
        move(undefined);
        hold(-items);
      },
    };
  }

  /**
   * Past their limit, parents start depth first: one starts only when no other runs at its depth, and nothing runs
   * below it. So each further level of nesting takes only one more worker.
   */
  #isCrowded({ depth, isParent, isUnlikelyToWait }: Nesting): boolean {
    const { idle, counts } = this;
    if (this.#limit === undefined) return false;
    if (idle > 0 && (this.isFull || (depth === 0 && 2 * idle >= this.#limit.count && counts.running > 0))) return true;
    const held = idle + this.#runningParents;
    // Each level may have half of the workers that the levels above it have left.
    const more = Math.max(0, this.parentLimit - SPARE_LEVELS) * (1 - 2 ** -depth);
    if (!isParent || held === 0 || held < this.parentLimit + Math.floor(more)) return false;
    // Work that is unlikely to wait may have all workers but one, which is enough if it waits for one level after all.
    const hasSpare = this.workers < this.#limit.count - 1;
    if (hasSpare && isUnlikelyToWait?.()) return false;
    if (this.pendingIo > 0) return true;
    for (const other of this.#running) {
      if (other.depth > depth) return true;
      if (other.depth === depth && other.isParent && !(hasSpare && other.isUnlikelyToWait?.())) return true;
    }
    return false;
  }
}
