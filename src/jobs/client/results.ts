// Reads a job's outcomes by its journal, as the source of an ordinary map's results. It follows a job that is running.

import { LRUCache } from 'lru-cache';
import { Notifier } from '../../common/async.js';
import { getOrInsert } from '../../common/collections.js';
import { CheckpointError, FanrayError } from '../../common/errors.js';
import { countIn, eachInterval, intervalsOf, lastWhere, numbersIn } from '../../common/intervals.js';
import type { Engine } from '../../driver/engine.js';
import type { ItemList, Outcomes } from '../../driver/items.js';
import { fetchStoredResults, pickOutcomes } from '../../map/checkpoint/replay.js';
import type { ResultSource, ResultSourceHooks } from '../../map/map-call.js';
import { ReorderBuffer } from '../../map/results.js';
import type { MapOptions } from '../../options/map-options.js';
import { type AttemptAddress, attemptId } from '../../protocol/addresses.js';
import { type BatchResults, bytesOfEntries, inInputOrder } from '../../protocol/batch-blobs.js';
import { DamagedData } from '../../protocol/blob.js';
import { EntryReader, entryOffsets } from '../../protocol/values/entries.js';
import { readWithoutClasses } from '../../protocol/values/without-classes.js';
import type { DoneEntry, JournalRow } from '../store/journal.js';
import { StoredInput } from '../store/pages.js';
import { Series } from '../store/series.js';
import type { JobWatch } from './job-watch.js';
import { failureOf } from './status.js';

/** So many entries are fetched ahead of the reader. */
const READ_AHEAD = 16;

const CACHE_BYTES = 128 * 2 ** 20;

const NO_BYTES = Buffer.alloc(0);

type Fetched = BatchResults & { order: ReturnType<typeof inInputOrder> };

export class JobResults implements ResultSource {
  /** The entries are put in order before they are fetched, so outcomes come out as they go in. */
  readonly reorderBuffer = new ReorderBuffer(false);
  sourceFailure: { error: unknown } | undefined;
  readonly #engine: Engine;
  readonly #watch: JobWatch;
  readonly #options: MapOptions;
  readonly #call: ResultSourceHooks;
  readonly #journal: Series<JournalRow>;
  readonly #input: StoredInput;
  readonly #stopped = new AbortController();
  readonly #room = new Notifier();
  readonly #fetching = new Map<string, Promise<Fetched>>();
  readonly #cache = new LRUCache<string, Fetched>({
    maxSize: CACHE_BYTES,
    sizeCalculation: ({ outcomes }) =>
      Math.min(CACHE_BYTES, outcomes.bytes.buffer.byteLength + 20 * outcomes.offsets.length),
  });
  /** By their first index, the entries that are not next in the input's order. */
  readonly #early = new Map<number, DoneEntry>();
  #nextIndex = 0;
  /** How many entries are being fetched, or wait to be yielded. */
  #ahead = 0;
  #delivered: Promise<void> = Promise.resolve();
  #isEnded = false;

  constructor(engine: Engine, watch: JobWatch, options: MapOptions, call: ResultSourceHooks) {
    this.#engine = engine;
    this.#watch = watch;
    this.#options = options;
    this.#call = call;
    this.#journal = new Series(engine.backend, watch.job, 'journal');
    this.#input = new StoredInput(engine.backend, watch.job, watch.view.lease.input);
    call.provideCost(() => watch.status.cost);
    void this.#follow();
  }

  get isDrained(): boolean {
    return this.#isEnded && this.reorderBuffer.current === undefined;
  }

  advance(count: number): void {
    if (!this.reorderBuffer.advance(count)) return;
    this.#ahead--;
    this.#room.notify();
  }

  async stop(): Promise<void> {
    this.#stopped.abort();
    this.#room.notify();
    this.reorderBuffer.clear();
  }

  async #follow(): Promise<void> {
    const watch = this.#watch;
    try {
      await watch.until(() => this.#readJournal(), this.#stopped.signal);
      // Without their arguments, the results after a gap could not be told from those that are missing.
      if (this.#options.withArgs)
        for (const [, entry] of [...this.#early].sort(([a], [b]) => a - b)) await this.#fetchAhead(entry);
      await this.#delivered;
      if (this.#journal.next < watch.view.lease.rows.journal)
        throw new DamagedData("A part of the job's journal is missing");
      const error = failureOf(watch.status) ?? this.#gap();
      this.sourceFailure = error && { error };
    } catch (error) {
      await this.#delivered.catch(() => {});
      // Submitting a job again deletes what the earlier one had stored.
      const cause =
        error instanceof DamagedData
          ? await watch.refresh().then(
              () => error,
              (other: unknown) => other,
            )
          : error;
      this.sourceFailure = { error: explained(cause) };
    }
    this.#isEnded = true;
    this.#call.onChange();
  }

  #gap(): Error | undefined {
    const count = [...this.#early.values()].reduce((sum, { items }) => sum + countIn(items), 0);
    if (count === 0 || this.#options.withArgs) return undefined;
    return new FanrayError(
      `The job ran out of timeBudgetMs before item ${this.#nextIndex} had ended, and ${count} later items have ` +
        'results. To read those too, pass `withArgs: true` or `keepOrder: false` to results().',
    );
  }

  async #readJournal(): Promise<false> {
    const { completed, failed, replayed, invocations, retries } = this.#watch.status;
    Object.assign(this.#call.stats, { completed, failed, replayed, invocations, retries });
    this.#watch.showWarnings();
    for (let rows = await this.#journal.read(); rows.length > 0; rows = await this.#journal.read()) {
      await this.#input.refresh();
      for (const entry of rows.flatMap(({ entries }) => entries))
        if (entry.is === 'done') for (const ready of this.#inOrder(entry)) await this.#fetchAhead(ready);
    }
    return false;
  }

  /** Takes an entry, and gives those that can be yielded now. */
  *#inOrder(entry: DoneEntry): Generator<DoneEntry> {
    if (!this.#options.keepOrder) return yield entry;
    const rows = entry.rows && numbersIn(entry.rows);
    let taken = 0;
    for (const [first, count] of eachInterval(entry.items)) {
      this.#early.set(first, {
        ...entry,
        items: [first, count],
        rows: rows && intervalsOf(rows.subarray(taken, taken + count)),
      });
      taken += count;
    }
    for (let next = this.#early.get(this.#nextIndex); next !== undefined; next = this.#early.get(this.#nextIndex)) {
      this.#early.delete(this.#nextIndex);
      this.#nextIndex += countIn(next.items);
      yield next;
    }
  }

  async #fetchAhead(entry: DoneEntry): Promise<void> {
    const { signal } = this.#stopped;
    while (this.#ahead >= READ_AHEAD && !signal.aborted) await this.#room.wait();
    signal.throwIfAborted();
    this.#ahead++;
    const loading = this.#outcomesOf(entry);
    loading.catch(() => {});
    this.#delivered = this.#delivered.then(async () => {
      const outcomes = await loading;
      if (!signal.aborted) this.reorderBuffer.add({ ...outcomes, taken: 0, isUnsendable: false });
      this.#call.onChange();
    });
    this.#delivered.catch((error: unknown) => this.#stopped.abort(error)).finally(() => this.#room.notify());
  }

  async #outcomesOf({ attempt, items: intervals, rows }: DoneEntry): Promise<Outcomes> {
    const results = await this.#fetch(attempt);
    const indices = numbersIn(intervals);
    const offsets = new Uint32Array(indices.length + 1);
    const bare: ItemList = { indices, args: new Array(indices.length), pieces: [], offsets, keys: NO_BYTES };
    const outcomes = pickOutcomes(results, bare, rows ? Uint32Array.from(numbersIn(rows)) : rowsOf(results, indices));
    if (!this.#options.withArgs && outcomes.failed === 0) return outcomes;
    const bytes = Buffer.concat(bytesOfEntries(await this.#input.itemsAt(intervals)));
    const reader = new EntryReader(bytes);
    const args = Array.from(entryOffsets(bytes).subarray(0, -1), (offset) =>
      this.#options.withArgs ? reader.read(offset) : readWithoutClasses(bytes, offset),
    );
    const { isIndexed } = this.#watch.view.lease.input;
    return { ...outcomes, items: { ...bare, args: isIndexed ? args.map((pair) => (pair as unknown[])[0]) : args } };
  }

  #fetch(attempt: AttemptAddress): Fetched | Promise<Fetched> {
    const id = attemptId(attempt);
    const fetch = async (): Promise<Fetched> => {
      const results = await fetchStoredResults(this.#engine.backend, attempt).finally(() => this.#fetching.delete(id));
      const fetched = { ...results, order: inInputOrder(results) };
      this.#cache.set(id, fetched);
      return fetched;
    };
    return this.#cache.get(id) ?? getOrInsert(this.#fetching, id, fetch);
  }
}

/** Finds the rows of some items in the results of one of the job's own attempts. Both are in the input's order. */
function rowsOf(
  { order: { rows, indices: stored = new Float64Array() } }: Fetched,
  indices: Float64Array,
): Uint32Array {
  let at = lastWhere(stored.length, (place) => (stored[place] as number) <= (indices[0] as number));
  return Uint32Array.from(indices, (index) => {
    while ((stored[at] as number) < index) at++;
    if (stored[at] !== index) throw new DamagedData(`The result of item ${index} is missing`);
    return rows[at] as number;
  });
}

function explained(error: unknown): unknown {
  const remedy = 'Submit the job again, which computes only what cannot be read.';
  return error instanceof DamagedData ? new CheckpointError(`${error.message}. ${remedy}`) : error;
}
