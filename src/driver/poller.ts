import { type BackendTuning, type Records, readRange } from '../backends/ports.js';
import { type AttemptAddress, attemptRowKey, type RowKey } from '../protocol/addresses.js';
import type { Clock } from '../protocol/clock.js';
import { DRIVER_BEAT_MS } from '../protocol/events.js';
import { driverBeat } from '../protocol/records.js';
import type { Row } from '../protocol/rows.js';
import { planPoll } from './poll-plan.js';

export interface Watcher {
  /** An attempt, or any other row. */
  address: AttemptAddress | RowKey;
  /** `watchedMs` is the time since the last look that can be held against the attempt. Returns whether it moved on. */
  observe(row: Row | undefined, watchedMs: number): boolean;
  fail(error: unknown): void;
  /** Whether it waits for a reader, who may never come. It then does not keep the process alive. */
  isPaused(): boolean;
}

/** Each attempt in flight adds this to the shortest wait, which bounds the rows read each second. */
const MS_PER_WATCHER = 0.25;

/** Reads the rows of all of a runtime's attempts, or of all its actors. While it has any to watch, it also beats for the driver. */
export class Poller {
  readonly #records: Records;
  readonly #tuning: BackendTuning;
  readonly #clock: Clock;
  readonly #driver: string;
  readonly #watchers = new Set<Watcher>();
  #waitMs = 0;
  #timer: { due: number; isBackground: boolean; cancel(): void } | undefined;
  #polling = false;
  #hinted = false;
  #lookedAt = 0;
  #beats = 0;
  #beatAt = 0;

  constructor(records: Records, tuning: BackendTuning, clock: Clock, driver: string) {
    this.#records = records;
    this.#tuning = tuning;
    this.#clock = clock;
    this.#driver = driver;
    records.watch?.(() => this.hint());
  }

  /** How many attempts the whole runtime has in flight. */
  get watching(): number {
    return this.#watchers.size;
  }

  watch(watcher: Watcher): void {
    if (this.#watchers.size === 0) this.#lookedAt = this.#clock.now();
    if (this.#beats === 0 && this.#watchers.size === 0) this.#beatAt = this.#clock.now();
    this.#watchers.add(watcher);
    this.expectNews();
  }

  /** Something was sent that will be answered, so the polls speed up again. */
  expectNews(): void {
    this.#waitMs = this.#shortestWaitMs();
    this.#pollIn(this.#waitMs);
  }

  unwatch(watcher: Watcher): void {
    this.#watchers.delete(watcher);
    if (this.#watchers.size > 0) return;
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  /** Something has probably changed: look now. */
  hint(): void {
    if (this.#hinted || this.#watchers.size === 0) return;
    this.#hinted = true;
    if (!this.#polling) this.#clock.defer(() => this.#poll());
  }

  #shortestWaitMs(): number {
    return Math.max(this.#tuning.pollMs[0], this.#watchers.size * MS_PER_WATCHER);
  }

  #pollIn(ms: number): void {
    const due = this.#clock.now() + ms;
    if (this.#polling || this.#watchers.size === 0) return;
    if (this.#timer !== undefined && this.#timer.due <= due && !this.#timer.isBackground) return;
    this.#timer?.cancel();
    const isBackground = this.#areAllPaused();
    this.#timer = { due, isBackground, cancel: this.#clock.after(ms, () => this.#poll(), isBackground) };
  }

  #areAllPaused(): boolean {
    for (const watcher of this.#watchers) if (!watcher.isPaused()) return false;
    return true;
  }

  async #poll(): Promise<void> {
    if (this.#polling) return;
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#hinted = false;
    this.#polling = true;
    this.#waitMs = Math.max(this.#shortestWaitMs(), Math.min(this.#tuning.pollMs[1], this.#waitMs * 1.3));
    const watchers = [...this.#watchers];
    try {
      this.#beat();
      if (await this.#look(watchers)) this.#waitMs = this.#shortestWaitMs();
    } catch (error) {
      for (const watcher of watchers) watcher.fail(error);
    }
    this.#polling = false;
    if (this.#hinted) this.#clock.defer(() => this.#poll());
    else this.#pollIn(this.#waitMs);
  }

  async #look(watchers: readonly Watcher[]): Promise<boolean> {
    const addresses = watchers.map(({ address }) => address);
    const { ranges, keys } = planPoll(addresses.filter((address) => 'run' in address));
    keys.push(...addresses.filter((address) => 'sort' in address));
    const reads = ranges.map((range) => readRange(this.#records, range));
    if (keys.length > 0) reads.push(this.#records.get(keys));
    const rows = new Map((await Promise.all(reads)).flat().map((row) => [rowId(row), row]));
    // Time in which this driver could not look, through an outage or a blocked thread, is not held against anyone.
    const now = this.#clock.now();
    const watchedMs = Math.min(now - this.#lookedAt, this.#waitMs + this.#tuning.beatMs);
    this.#lookedAt = now;
    let changed = false;
    for (const watcher of watchers) {
      if (!this.#watchers.has(watcher)) continue;
      const { address } = watcher;
      const row = rows.get(rowId('run' in address ? attemptRowKey(address) : address));
      try {
        if (watcher.observe(row, watchedMs)) changed = true;
      } catch (error) {
        watcher.fail(error);
      }
    }
    return changed;
  }

  #beat(): void {
    if (this.#clock.now() - this.#beatAt < DRIVER_BEAT_MS) return;
    this.#beatAt = this.#clock.now();
    // A failure that lasts also fails the polls, which report it.
    this.#records.put(driverBeat(this.#driver, ++this.#beats, this.#clock.date())).catch(() => {});
  }
}

function rowId({ partition, sort }: RowKey): string {
  return `${partition}/${sort}`;
}
