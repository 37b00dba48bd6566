// Gives a job's execution its items from the stored pages, and takes their outcomes. The results stay in storage.

import { forEachConcurrently } from '../../common/async.js';
import { getOrInsert } from '../../common/collections.js';
import { countIn, IntervalSet, type Intervals, numbersIn } from '../../common/intervals.js';
import { InFlightBatch } from '../../driver/batch.js';
import { BatchScheduler } from '../../driver/batch-scheduler.js';
import type { Engine } from '../../driver/engine.js';
import type { WorkSource } from '../../driver/execution.js';
import type { ExecutionSettings } from '../../driver/execution-plan.js';
import { Backlog, encodedLength, type ItemList, type Outcomes } from '../../driver/items.js';
import { Replayer } from '../../map/checkpoint/replay.js';
import type { Hits, StoredBatch } from '../../map/checkpoint/stored-index.js';
import { attemptId } from '../../protocol/addresses.js';
import type { OpenWork, SentEntry } from '../store/journal.js';
import type { Totals } from '../store/lease.js';
import type { PageRef, StoredHits, StoredInput } from '../store/pages.js';

/** What an item takes in memory besides its argument. */
const ITEM_BYTES = 48;

/** The items that are loaded may take this share of the coordinator's memory, and so may the results being fetched. */
const MEMORY = { share: 1 / 6, mostBytes: 2 ** 29 };

/** Pages are loaded until so many batches are ready to be sent. */
const READ_AHEAD_BATCHES = 200;

interface SourceHooks {
  counts: Omit<Totals, 'elapsedMs' | 'usage'>;
  /** The job's clock. */
  elapsedMs(): number;
  onOutcomes(outcomes: Outcomes): void;
  fail(error: unknown): void;
}

export class JobSource implements WorkSource {
  readonly scheduler: BatchScheduler;
  readonly counts: SourceHooks['counts'];
  readonly #engine: Engine;
  readonly #input: StoredInput;
  readonly #hooks: SourceHooks;
  readonly #replayer: Replayer;
  readonly #backlog = new Backlog();
  readonly #mostBytes: number;
  /** The replayer knows a batch by its object, and several pages may name the same one. */
  readonly #batches = new Map<string, StoredBatch>();
  #taken = new IntervalSet();
  /** The index from which pages have yet to be loaded. */
  #next = 0;
  /** The items that are in memory and have no outcome yet. */
  readonly #open = { count: 0, bytes: 0 };
  #isLoading = false;
  #state: 'recovering' | 'running' | 'stopped' = 'recovering';

  constructor(engine: Engine, settings: ExecutionSettings, input: StoredInput, hooks: SourceHooks) {
    this.counts = hooks.counts;
    this.#engine = engine;
    this.#input = input;
    this.#hooks = hooks;
    this.#mostBytes = Math.min(MEMORY.mostBytes, (engine.backend.memorySizesMb[0] as number) * 2 ** 20 * MEMORY.share);
    this.scheduler = new BatchScheduler(engine, settings, this);
    this.#replayer = new Replayer(this.scheduler.execution, { replayed: 0 });
  }

  /** Adopts the attempts of earlier coordinators, and queues the items that those had queued. */
  async recover({ taken, entries }: OpenWork): Promise<void> {
    const lists = new Map<object, ItemList>();
    // In this order each page is fetched only once.
    const inOrder = entries.toSorted((a, b) => (a.items[0] as number) - (b.items[0] as number));
    await forEachConcurrently(inOrder, async (entry) => lists.set(entry, await this.#input.itemsAt(entry.items)));
    if (this.#state === 'stopped') return;
    this.#taken = new IntervalSet(taken);
    for (const entry of entries) {
      const items = lists.get(entry) as ItemList;
      if (entry.is === 'sent') this.#adopt(entry, items);
      else {
        const delayMs = entry.dueAtMs - this.#hooks.elapsedMs();
        this.scheduler.execution.resendQueue.push({ items: this.#hold(items), history: entry.history }, delayMs);
      }
    }
  }

  start(): void {
    if (this.#state === 'recovering') this.#state = 'running';
    this.wake();
  }

  stop(): void {
    this.#state = 'stopped';
    this.#replayer.stop();
  }

  /** To be called when there may be another page, or room for one. */
  wake(): void {
    if (this.#state !== 'running') return;
    this.#replayer.wake();
    this.#engine.dispatcher.wake();
    if (!this.#isLoading) this.#loadPages().catch(this.#hooks.fail);
  }

  get hasWork(): boolean {
    return this.#backlog.count > 0;
  }

  remaining(): number | undefined {
    const { completed, failed } = this.counts;
    return this.#input.total && this.#input.total - completed - failed - this.#open.count + this.#backlog.count;
  }

  take(count: number, maxBytes: number): ItemList | undefined {
    const backlog = this.#backlog;
    const room = Math.min(count, this.scheduler.execution.settings.window - this.#open.count + backlog.count);
    if (this.#state !== 'running' || backlog.count === 0 || room <= 0 || !this.hasRoomFor()) return undefined;
    if (this.#isLoading && backlog.count < room && backlog.bytes < maxBytes) return undefined;
    const items = backlog.take(room, maxBytes);
    this.wake();
    return items;
  }

  hasRoomFor(): boolean {
    return this.#state === 'running' && this.scheduler.execution.fetchingBytes < this.#mostBytes;
  }

  deliver(outcomes: Outcomes): void {
    this.#hold(outcomes.items, -1);
    this.#hooks.onOutcomes(outcomes);
    this.wake();
  }

  onBatchChange(): void {
    this.wake();
  }

  fail(error: unknown): void {
    this.#hooks.fail(error);
  }

  onBudgetSpent(error: Error): void {
    this.#hooks.fail(error);
  }

  #hold(items: ItemList, sign = 1): ItemList {
    this.#open.count += sign * items.args.length;
    this.#open.bytes += sign * (encodedLength(items) + ITEM_BYTES * items.args.length);
    return items;
  }

  #adopt({ attempt, open = [], history, atMs, heartbeatMs, channel, silence }: SentEntry, items: ItemList): void {
    const { clock } = this.#engine;
    const agoMs = this.#hooks.elapsedMs() - atMs;
    const batch = new InFlightBatch({ items, history }, clock.now() - agoMs);
    if (countIn(open) < items.args.length) {
      const own = new IntervalSet(open);
      for (const [position, index] of items.indices.entries()) if (!own.has(index)) batch.settled.add(position);
    }
    const { openItems } = batch;
    if (openItems !== undefined) this.#hold(openItems);
    this.scheduler.adopt(batch, { attempt, heartbeatMs, channel, silence, sentDate: Math.round(clock.date() - agoMs) });
  }

  get #wantsPage(): boolean {
    const { batchSize, settings } = this.scheduler.execution;
    const wanted = batchSize * Math.min(2 * settings.slots.cap, READ_AHEAD_BATCHES);
    return this.#state === 'running' && this.#backlog.count < wanted && this.#open.bytes < this.#mostBytes;
  }

  async #loadPages(): Promise<void> {
    this.#isLoading = true;
    for (let page = this.#input.pageAt(this.#next); page && this.#wantsPage; page = this.#input.pageAt(this.#next)) {
      this.#next = page.first + page.count;
      const fresh = this.#taken.missing([page.first, page.count]);
      if (fresh.length > 0) await this.#load(page, fresh);
    }
    this.#isLoading = false;
    this.#engine.dispatcher.wake();
  }

  async #load(page: PageRef, fresh: Intervals): Promise<void> {
    const stored = await this.#input.hitsIn(page);
    const replayed = new IntervalSet();
    for (const { items } of stored) replayed.add(items);
    const misses = replayed.missing(fresh);
    if (misses.length > 0) this.#backlog.push(this.#hold(await this.#input.itemsAt(misses)));
    const hits = await Promise.all(stored.map((one) => this.#hitsOf(one)));
    if (this.#state === 'running') this.#replayer.add(hits.filter((one) => one !== undefined));
    this.#engine.dispatcher.wake();
  }

  /** Leaves out the items that an earlier coordinator has dealt with. */
  async #hitsOf({ batch, items, rows }: StoredHits): Promise<Hits | undefined> {
    const fresh = this.#taken.missing(items);
    if (fresh.length === 0) return undefined;
    const indices = numbersIn(items);
    return {
      batch: getOrInsert(this.#batches, attemptId(batch.address), () => batch),
      items: this.#hold(await this.#input.itemsAt(fresh)),
      rows: Uint32Array.from(numbersIn(rows)).filter((_, at) => !this.#taken.has(indices[at] as number)),
    };
  }
}
