// Writes a job's journal. A write succeeds only if no other coordinator has made it, so an old one can send nothing.

import { type Deferred, deferred } from '../../common/async.js';
import { BatchingWriter } from '../../common/batching-writer.js';
import { Timer } from '../../common/clock.js';
import { intervalsOf } from '../../common/intervals.js';
import type { Batch, InFlightBatch } from '../../driver/batch.js';
import type { Outcomes } from '../../driver/items.js';
import type { Journal, Watched } from '../../driver/journal.js';
import type { AttemptAddress, RowKey } from '../../protocol/addresses.js';
import type { BatchEvent } from '../../protocol/events.js';
import { jobBlobKey } from '../../protocol/jobs.js';
import { advance, type JournalEntry, type JournalRow, NO_WORK, type OpenWork } from '../store/journal.js';
import type { Totals } from '../store/lease.js';
import { fetchJson, Series, Superseded, storeJson } from '../store/series.js';
import type { CoordinatorContext } from './host.js';
import type { JobLeaseHolder } from './lease-holder.js';

/** An entry that no batch waits for is written within this time. */
const LINGER_MS = 100;

/** A snapshot is taken after this many rows, or after one row for so many open entries if that is more. */
const SNAPSHOT = { rows: 32, entriesPerRow: 10, inlineBytes: 400 };

/** A standby takes over after 20 s of silence, and then has to load the job. */
const TAKEOVER_MS = 25_000;

interface WriterHooks {
  elapsedMs(): number;
  totals(): Totals;
  fail(error: unknown): void;
}

export class JournalWriter implements Journal {
  readonly takeoverMs = TAKEOVER_MS;
  lease: RowKey | undefined;
  /** The totals of the last row. */
  written: Totals | undefined;
  readonly series: Series<JournalRow>;
  readonly #context: CoordinatorContext;
  readonly #holder: JobLeaseHolder;
  readonly #hooks: WriterHooks;
  readonly #writer: BatchingWriter;
  readonly #timer: Timer;
  #snapshot = NO_WORK;
  /** The entries that have been written since that snapshot. */
  #since: JournalEntry[] = [];
  #waiting: JournalEntry[] = [];
  #next: Deferred<void> | undefined;
  #failure: { error: unknown } | undefined;

  constructor(context: CoordinatorContext, holder: JobLeaseHolder, hooks: WriterHooks) {
    const { storage, job, host } = context;
    this.series = new Series(storage, job, 'journal', holder.lease.snapshot?.rows);
    this.#context = context;
    this.#holder = holder;
    this.#hooks = hooks;
    this.#writer = new BatchingWriter(storage.clock, host.backend.tuning.messageMs, () => this.#write());
    this.#timer = new Timer(storage.clock);
  }

  /** Reads what earlier coordinators have left open. */
  async recover(): Promise<OpenWork> {
    const { snapshot } = this.#holder.lease;
    if (snapshot !== undefined)
      this.#snapshot = await fetchJson(
        this.#context.storage.blobs,
        snapshot.payload,
        "The snapshot of a job's journal",
      );
    for await (const row of this.series.readToEnd()) this.#keep(row);
    return advance(this.#snapshot, this.#since);
  }

  sent({ attempt, heartbeatMs }: BatchEvent, batch: InFlightBatch): Promise<void> {
    const { items, keptCount, history, settled } = batch;
    const open = settled.size === 0 ? undefined : intervalsOf(batch.openItems?.indices ?? []);
    const kept = intervalsOf(items.indices.subarray(0, keptCount));
    this.#add({ is: 'sent', attempt, items: kept, open, history, atMs: this.#hooks.elapsedMs(), heartbeatMs });
    return this.flush();
  }

  queued({ items, history }: Batch, delayMs: number): void {
    const dueAtMs = delayMs > 0 ? Math.round(this.#hooks.elapsedMs() + delayMs) : 0;
    this.#add({ is: 'queued', items: intervalsOf(items.indices), history, dueAtMs });
  }

  done({ items, origin }: Outcomes): void {
    const { address, rows } = origin as NonNullable<Outcomes['origin']>;
    this.#add({ is: 'done', attempt: address, items: intervalsOf(items.indices), rows: rows && intervalsOf(rows) });
  }

  watched(attempt: AttemptAddress, watched: Watched): void {
    this.#add({ is: 'watched', attempt, ...watched });
  }

  ended(attempt: AttemptAddress): void {
    this.#add({ is: 'ended', attempt });
  }

  flush(): Promise<void> {
    if (this.#failure !== undefined) return Promise.reject(this.#failure.error);
    this.#timer.clear();
    this.#next ??= deferred();
    void this.#writer.request();
    return this.#next.promise;
  }

  /** Takes no more entries, and writes none of those that are waiting. */
  close(): void {
    this.#failure ??= { error: new Superseded('The coordinator has ended') };
    this.#timer.clear();
  }

  #add(entry: JournalEntry): void {
    if (this.#failure !== undefined) return;
    this.#waiting.push(entry);
    this.#timer.setIfClear(LINGER_MS, () => this.flush().catch(() => {}));
  }

  #keep({ entries, totals }: JournalRow): void {
    for (const entry of entries) this.#since.push(entry);
    this.written = totals;
  }

  async #write(): Promise<void> {
    const [row, written] = [{ entries: this.#waiting, totals: this.#hooks.totals() }, this.#next];
    this.#waiting = [];
    this.#next = undefined;
    try {
      if (this.#failure !== undefined) throw this.#failure.error;
      if (row.entries.length > 0) {
        await this.series.append(row);
        this.#keep(row);
      }
      written?.resolve();
      await this.#snapshotIfDue();
    } catch (error) {
      this.#failure ??= { error };
      written?.reject(error);
      this.#hooks.fail(error);
    }
  }

  async #snapshotIfDue(): Promise<void> {
    const { job, storage } = this.#context;
    const before = this.#holder.lease.snapshot;
    const rows = this.series.next;
    const dueRows = Math.max(SNAPSHOT.rows, this.#snapshot.entries.length / SNAPSHOT.entriesPerRow);
    if (rows - (before?.rows ?? 0) < dueRows) return;
    this.#snapshot = advance(this.#snapshot, this.#since.splice(0));
    const key = jobBlobKey(job, `${this.#holder.id}-${rows}.snapshot`);
    const payload = await storeJson(storage.blobs, this.#snapshot, key, SNAPSHOT.inlineBytes);
    const isWritten = await this.#holder.write({ snapshot: { payload, rows } });
    if (isWritten && before?.payload.key !== undefined) await storage.blobs.delete([before.payload.key]);
  }
}
