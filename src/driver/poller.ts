// Polls the rows of all that a driver has in flight.
import { type BackendTuning, type Records, type RowRange, readRange } from '../backends/ports.js';
import type { Clock } from '../common/clock.js';
import { getOrInsert } from '../common/collections.js';
import { PollingLoop, type PollResult, type WaitRange } from '../common/polling-loop.js';
import { type AttemptAddress, attemptRowKey, type RowKey, rowId } from '../protocol/addresses.js';
import { DRIVER_HEARTBEAT_MS } from '../protocol/events.js';
import { driverHeartbeatWrite } from '../protocol/records.js';
import type { Row } from '../protocol/rows.js';

/** Fewer attempts than this are cheaper to fetch by key, in one request with those of other runs. */
const SHORTEST_RANGE = 8;

/** A range also reads the rows that have finished inside it. It may span this many rows for each one wanted. */
const ROWS_PER_WANTED = 4;

export interface PollPlan {
  ranges: RowRange[];
  keys: RowKey[];
}

/**
 * Reads the newest attempts of each partition by range and the stragglers by key, so that the cost of a poll follows
 * what is in flight.
 */
export function planPoll(attempts: Iterable<AttemptAddress>): PollPlan {
  const partitions = new Map<string, AttemptAddress[]>();
  for (const attempt of attempts) {
    const { partition } = attemptRowKey(attempt);
    getOrInsert(partitions, partition, () => []).push(attempt);
  }
  const plan: PollPlan = { ranges: [], keys: [] };
  for (const [partition, members] of partitions) {
    members.sort((a, b) => a.number - b.number);
    const last = members.at(-1) as AttemptAddress;
    const front = members.findIndex(
      ({ number, execution: run }, at) =>
        (last.number - number) / run.partitions < (members.length - at) * ROWS_PER_WANTED,
    );
    const isRange = members.length - front >= SHORTEST_RANGE;
    for (const straggler of isRange ? members.slice(0, front) : members) plan.keys.push(attemptRowKey(straggler));
    if (!isRange) continue;
    const between = [members[front] as AttemptAddress, last].map((attempt) => attemptRowKey(attempt).sort);
    plan.ranges.push({ partition, between: between as [string, string] });
  }
  return plan;
}

export interface Watcher {
  /** The attempt whose row is watched, or the key of any other row. */
  address: AttemptAddress | RowKey;
  /**
   * `watchedMs` is the time since the last poll, without any in which the driver could not poll. Returns whether there
   * was progress.
   */
  observe(row: Row | undefined, watchedMs: number): boolean;
  fail(error: unknown): void;
  /** Whether the work waits for a reader, who may never come. Such work does not keep the process alive. */
  isPaused(): boolean;
  /** How soon its next change may come, and how long the next poll may wait at most. Without it, the backend decides. */
  waitRange?(): WaitRange | undefined;
}

const ANY_WAIT: WaitRange = [0, Number.POSITIVE_INFINITY];

/** The range of a watcher for whose next change other work waits, and which may change at any time. */
export const URGENT: WaitRange = [0, 60];

/**
 * The range of work that is expected to take so long. Polls close in on its expected end, and back off from there.
 * Work that `isSteady` is unlikely to end much sooner or to say anything, so until then it needs few polls.
 */
export function rangeAround(expectedMs: number, elapsedMs: number, isSteady: boolean): WaitRange {
  const leftMs = expectedMs - elapsedMs;
  if (leftMs <= 0) return [0, -leftMs / 3];
  return [isSteady ? Math.min(expectedMs / 3, leftMs / 2) : 0, leftMs / 2];
}

function narrowest(ranges: readonly WaitRange[]): WaitRange {
  const least = (end: 0 | 1): number => ranges.reduce((ms, range) => Math.min(ms, range[end]), ANY_WAIT[1]);
  return [least(0), least(1)];
}

/** Each attempt in flight adds this to the shortest time from one poll to the next, which bounds the rows read each second. */
const MS_PER_WATCHER = 0.25;

/**
 * Reads the rows of all of a driver's attempts, or of all its actors. While it polls, it also writes the driver's
 * heartbeat.
 */
export class Poller {
  readonly #records: Records;
  readonly #tuning: BackendTuning;
  readonly #clock: Clock;
  readonly #driver: string;
  readonly #watchers = new Set<Watcher>();
  readonly #loop: PollingLoop;
  #polledAt = 0;
  /** What the watchers have asked of the next wait. */
  #wanted = ANY_WAIT;
  /** How long the last poll took. */
  #readMs = 0;
  #heartbeats = 0;
  #heartbeatAt = 0;

  constructor(records: Records, tuning: BackendTuning, clock: Clock, driver: string) {
    this.#records = records;
    this.#tuning = tuning;
    this.#clock = clock;
    this.#driver = driver;
    this.#loop = new PollingLoop(clock, {
      poll: () => this.#poll(),
      waitRange: () => this.#waitRange(),
      isBackground: () => this.#areAllPaused(),
    });
    records.watch?.(() => this.hint());
  }

  get watcherCount(): number {
    return this.#watchers.size;
  }

  watch(watcher: Watcher): void {
    if (this.#watchers.size === 0) this.#polledAt = this.#clock.now();
    if (this.#watchers.size === 0 && this.#heartbeats === 0) this.#heartbeatAt = this.#clock.now();
    this.#watchers.add(watcher);
    this.#wanted = [0, this.#wanted[1]];
    this.#loop.start();
  }

  unwatch(watcher: Watcher): void {
    this.#watchers.delete(watcher);
    if (this.#watchers.size === 0) this.#loop.stop();
  }

  expectChange(): void {
    this.#wanted = [0, this.#wanted[1]];
    this.#loop.expectChange();
  }

  hint(): void {
    if (this.#watchers.size > 0) this.#loop.hint();
  }

  #waitRange(): WaitRange {
    const [shortestMs, longestMs] = this.#tuning.pollMs;
    const bounded = (ms: number): number => Math.max(shortestMs, Math.min(longestMs, ms));
    const spacingMs = this.#watchers.size * MS_PER_WATCHER - this.#readMs;
    return [Math.max(bounded(this.#wanted[0]), spacingMs), bounded(this.#wanted[1])];
  }

  #areAllPaused(): boolean {
    for (const watcher of this.#watchers) if (!watcher.isPaused()) return false;
    return true;
  }

  async #poll(): Promise<PollResult> {
    const watchers = [...this.#watchers];
    const startedAt = this.#clock.now();
    this.#writeHeartbeatIfDue();
    const rows = await this.#read(watchers.map(({ address }) => address)).catch((error: unknown) => {
      for (const watcher of watchers) watcher.fail(error);
    });
    if (rows === undefined) return 'unchanged';
    // A worker's silence does not count while this driver could not poll, as in an outage or with a blocked thread.
    const now = this.#clock.now();
    const watchedMs = Math.min(now - this.#polledAt, this.#loop.waitMs + this.#tuning.heartbeatMs);
    this.#polledAt = now;
    this.#readMs = now - startedAt;
    let result: PollResult = 'unchanged';
    for (const watcher of watchers) {
      if (!this.#watchers.has(watcher)) continue;
      const key = 'sort' in watcher.address ? watcher.address : attemptRowKey(watcher.address);
      try {
        if (watcher.observe(rows.get(rowId(key)), watchedMs)) result = 'changed';
      } catch (error) {
        watcher.fail(error);
      }
    }
    this.#wanted = narrowest([...this.#watchers].map((watcher) => watcher.waitRange?.() ?? ANY_WAIT));
    return result;
  }

  async #read(addresses: readonly Watcher['address'][]): Promise<Map<string, Row>> {
    const { ranges, keys } = planPoll(addresses.filter((address) => 'execution' in address));
    keys.push(...addresses.filter((address) => 'sort' in address));
    const reads = ranges.map((range) => readRange(this.#records, range));
    if (keys.length > 0) reads.push(this.#records.get(keys));
    return new Map((await Promise.all(reads)).flat().map((row) => [rowId(row), row]));
  }

  #writeHeartbeatIfDue(): void {
    if (this.#clock.now() - this.#heartbeatAt < DRIVER_HEARTBEAT_MS) return;
    this.#heartbeatAt = this.#clock.now();
    // A failure that lasts also fails the polls, which report it.
    this.#records.put(driverHeartbeatWrite(this.#driver, ++this.#heartbeats, this.#clock.date())).catch(() => {});
  }
}
