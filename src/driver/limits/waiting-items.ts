// The items of one execution that wait for its limits. They are kept by their keys, so that a key which is held back
// delays no other.

import TinyQueue from 'tinyqueue';
import { getOrInsert } from '../../common/collections.js';
import type { Batch, History } from '../batch.js';
import { type ItemList, joinItems, pickItems } from '../items.js';
import { type BatchPlan, JOIN_MS, LEAD_MS } from './batch-plan.js';
import type { Bucket } from './bucket.js';
import { type Limiter, weightOf } from './limiter.js';

interface Entry {
  list: ItemList;
  position: number;
}

/** What the items of one group have in common. */
interface GroupKey {
  history: History;
  buckets: Bucket[];
}

/** The earliest item in the input comes first. */
interface Group extends GroupKey {
  name: string;
  historyName: string;
  entries: TinyQueue<Entry>;
  /** A wait that nothing can shorten, as no batch has any of that key. It saves looking at many such groups again. */
  fixedWait?: Wait;
}

/** What the items wait for, and until when. It is Infinity if they wait for a batch to end. */
export interface Wait {
  bucket: Bucket;
  until: number;
}

export interface Filters {
  /** Whether there is room for the results of a batch that starts with this item. */
  hasRoomFor(index: number): boolean;
  isWanted?(arg: unknown): boolean;
}

const indexOf = ({ list, position }: Entry): number => list.indices[position] as number;

export class WaitingItems {
  count = 0;
  /** What the last search was held back by for the shortest time. */
  wait: Wait | undefined;
  readonly #limiter: Limiter;
  /** The groups take turns: one that has had items in a batch goes to the back. */
  readonly #groups = new Map<string, Group>();

  constructor(limiter: Limiter) {
    this.#limiter = limiter;
  }

  add({ items: list, history }: Batch): void {
    const historyName = JSON.stringify(history);
    for (const position of list.args.keys()) {
      const buckets = this.#limiter.bucketsOf(list.demands?.[position]);
      const name = historyName + buckets.map(({ id }) => id).join();
      const newGroup = (): Group => ({
        name,
        history,
        historyName,
        buckets,
        entries: new TinyQueue<Entry>([], (a, b) => indexOf(a) - indexOf(b)),
      });
      const group = getOrInsert(this.#groups, name, newGroup);
      group.entries.push({ list, position });
      group.fixedWait = undefined;
      this.#tally(group, { list, position }, 1);
    }
  }

  /** Takes the items that the plan admits. All of them have the history of the first. */
  take(
    newPlan: (history: History) => BatchPlan,
    filters: Filters,
    now: number,
  ): (Batch & { plan: BatchPlan }) | undefined {
    const taken: Entry[] = [];
    const served: Group[] = [];
    let [first, plan, fraction]: [Group?, BatchPlan?, number?] = [];
    let isSpent = false;
    this.wait = undefined;
    // The groups that were passed over before the batch had its first item get a second turn.
    const passed: Group[] = [];
    for (const group of chain(this.#groups.values(), passed, () => first !== undefined)) {
      if (this.#isFixed(group, first ? now + JOIN_MS : now)) {
        if (!first) passed.push(group);
        continue;
      }
      const head = this.#head(group, filters);
      if (
        head === undefined ||
        (first && group.historyName !== first.historyName) ||
        !filters.hasRoomFor(indexOf(head))
      )
        continue;
      const blocker = first ? undefined : this.#blocker(group, head, now);
      // A limit that has no key holds back every group. Looking further would let light items starve a heavy one.
      if (blocker !== undefined && !blocker.rule.isKeyed) break;
      if (blocker !== undefined) {
        passed.push(group);
        continue;
      }
      plan ??= newPlan(group.history);
      const before = taken.length;
      let refusing = this.#fill(plan, group, filters, taken, 1);
      if (refusing === undefined) {
        fraction ??= this.#limiter.isKeyed ? plan.evenFraction : 1;
        refusing = this.#fill(plan, group, filters, taken, Math.ceil(fraction * (group.entries.length + 1)) - 1);
      }
      isSpent = refusing !== undefined && !refusing.rule.isKeyed;
      if (taken.length > before) served.push(group);
      if (taken.length > 0) first ??= group;
      else plan = undefined;
      if (plan?.isFull || isSpent) break;
    }
    // Other batches hold the other keys, so these keys get what is left of the share.
    if (plan !== undefined && !isSpent && (fraction ?? 1) < 1)
      for (const group of served) this.#fill(plan, group, filters, taken, Number.POSITIVE_INFINITY);
    // The group that got only the rest of the share keeps its place, or it would be last every time.
    for (const group of isSpent && served.length > 1 ? served.slice(0, -1) : served)
      if (this.#groups.delete(group.name) && group.entries.length > 0) this.#groups.set(group.name, group);
    return first && plan && { items: listOf(taken), history: first.history, plan };
  }

  /** Whether the limits would let some items start. With `onlyIdle`, their keys must be ones that no batch is running. */
  hasReady(filters: Filters, now: number, onlyIdle = false): boolean {
    this.wait = undefined;
    for (const group of this.#groups.values()) {
      const isRunning = onlyIdle && group.buckets.some(({ rule, users }) => rule.isKeyed && users > 0);
      if (isRunning || this.#isFixed(group, now)) continue;
      const head = this.#head(group, filters);
      if (head !== undefined && filters.hasRoomFor(indexOf(head)) && !this.#blocker(group, head, now)) return true;
    }
    return false;
  }

  remove(isChosen: (group: GroupKey) => boolean): Batch[] {
    return [...this.#groups.values()].filter(isChosen).flatMap((group) => {
      const entries = group.entries.data;
      for (const entry of entries) this.#tally(group, entry, -1);
      this.#groups.delete(group.name);
      return entries.length === 0 ? [] : { items: listOf(entries), history: group.history };
    });
  }

  clear(): void {
    for (const group of this.#groups.values()) for (const entry of group.entries.data) this.#tally(group, entry, -1);
    this.#groups.clear();
  }

  /** Drops the items that have been cancelled, and the group once it is empty. */
  #head(group: Group, filters: Filters): Entry | undefined {
    for (let entry = group.entries.peek(); entry !== undefined; entry = group.entries.peek()) {
      if (filters.isWanted?.(entry.list.args[entry.position]) !== false) return entry;
      this.#tally(group, group.entries.pop() as Entry, -1);
    }
    this.#groups.delete(group.name);
    return undefined;
  }

  #isFixed({ fixedWait }: Group, now: number): boolean {
    if (fixedWait === undefined || fixedWait.until <= now) return false;
    this.#note(fixedWait);
    return true;
  }

  #note(wait: Wait): void {
    if (this.wait === undefined || wait.until < this.wait.until) this.wait = wait;
  }

  #blocker(group: Group, { list, position }: Entry, now: number): Bucket | undefined {
    let wait: Wait | undefined;
    for (const [limit, bucket] of group.buckets.entries()) {
      const readyAt = bucket.readyAt(weightOf(list.demands?.[position], limit), now) - LEAD_MS;
      const until = Math.max(readyAt, bucket.backoff?.pausedUntil ?? now);
      if (until > (wait?.until ?? now)) wait = { bucket, until };
    }
    if (wait !== undefined) this.#note(wait);
    if (wait?.bucket.rule.isKeyed && wait.bucket.users === 0) group.fixedWait = wait;
    return wait?.bucket;
  }

  /** Gives the bucket that has refused the group's next item, if one has. */
  #fill(plan: BatchPlan, group: Group, filters: Filters, taken: Entry[], most: number): Bucket | undefined {
    const end = taken.length + most;
    for (
      let entry = this.#head(group, filters);
      entry !== undefined && !plan.isFull && taken.length < end;
      entry = this.#head(group, filters)
    ) {
      const { list, position } = entry;
      const bytes = (list.offsets[position + 1] as number) - (list.offsets[position] as number);
      const refusing = plan.add(group.buckets, (limit) => weightOf(list.demands?.[position], limit), bytes);
      if (refusing !== undefined) return refusing;
      taken.push(entry);
      this.#tally(group, group.entries.pop() as Entry, -1);
    }
    return undefined;
  }

  #tally({ buckets }: Group, { list, position }: Entry, sign: 1 | -1): void {
    this.count += sign;
    for (const [limit, { waiting }] of buckets.entries()) {
      waiting.count += sign;
      waiting.weight += sign * weightOf(list.demands?.[position], limit);
    }
  }
}

function* chain<T>(first: Iterable<T>, second: Iterable<T>, goesOn: () => boolean): Generator<T> {
  yield* first;
  if (goesOn()) yield* second;
}

function listOf(entries: readonly Entry[]): ItemList {
  const runs: { list: ItemList; positions: number[] }[] = [];
  for (const { list, position } of entries.toSorted((a, b) => indexOf(a) - indexOf(b))) {
    const last = runs.at(-1);
    if (last?.list === list) last.positions.push(position);
    else runs.push({ list, positions: [position] });
  }
  return joinItems(runs.map(({ list, positions }) => pickItems(list, positions)));
}
