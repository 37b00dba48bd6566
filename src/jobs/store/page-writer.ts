// Reads an input and stores it as pages. The script does that at `submit`, and a coordinator for a source in S3.

import { deferred, onAbort } from '../../common/async.js';
import { Timer } from '../../common/clock.js';
import type { Engine } from '../../driver/engine.js';
import { Backlog, firstIndex, type ItemList } from '../../driver/items.js';
import type { ItemKeys } from '../../map/checkpoint/keys.js';
import type { StoredIndex } from '../../map/checkpoint/stored-index.js';
import type { HeldInput } from '../../map/input.js';
import { InputReader, type InputReaderHooks } from '../../map/input-reader.js';
import { itemError } from '../../map/results.js';
import { newId } from '../../protocol/addresses.js';
import { type JobAddress, jobBlobKey } from '../../protocol/jobs.js';
import { refuseHandles } from '../../protocol/values/unserializable.js';
import { showCount } from '../../report/figures.js';
import { encodePage, PAGE, type PageRef } from './pages.js';
import { Series } from './series.js';
import type { SourcePosition } from './sources.js';

/** An input that is larger than this is taken to be endless. */
const MOST_STORED = { items: 100_000_000, bytes: 100 * 2 ** 30 };

const PAGES_AT_ONCE = 4;

interface WriterSettings {
  /** The checkpoint's outcomes, if it has any. */
  index: StoredIndex | undefined;
  /** The pages that are stored already. */
  earlier?: readonly PageRef[];
  /** Gives the source's position after so many items. */
  positionAt?(count: number): SourcePosition;
  /** If given, a page that is not full is stored after this long, so that work on it can start. */
  lingerMs?: number;
  onPage?(page: PageRef): void;
}

interface ReadingSettings extends Pick<InputReaderHooks, 'hasClass' | 'resolve' | 'options'> {
  keys: ItemKeys;
  signal?: AbortSignal;
}

export class PageWriter {
  /** How many items the pages have that are stored or on their way. */
  count: number;
  readonly #engine: Engine;
  readonly #job: JobAddress;
  readonly #settings: WriterSettings;
  readonly #series: Series<PageRef>;
  readonly #id = newId(0);
  #stored: Promise<void> = Promise.resolve();

  constructor(engine: Engine, job: JobAddress, settings: WriterSettings) {
    const { earlier = [] } = settings;
    this.#engine = engine;
    this.#job = job;
    this.#settings = settings;
    this.#series = new Series(engine.backend, job, 'input', earlier.length);
    this.count = earlier.reduce((sum, { count }) => sum + count, 0);
  }

  /** Stores the next page. Of a range, only what the checkpoint has is stored. */
  write(items: ItemList, isRange = false): Promise<void> {
    const { index, positionAt } = this.#settings;
    const page = { first: firstIndex(items), count: items.args.length };
    const hits = index?.match(items).hits ?? [];
    const key = isRange && hits.length === 0 ? undefined : jobBlobKey(this.#job, `${this.#id}-${page.first}.page`);
    this.count += page.count;
    const storing = key && this.#engine.backend.blobs.put(key, encodePage(isRange ? undefined : items, hits));
    return this.#append({ ...page, key, position: positionAt?.(this.count) }, storing);
  }

  end(): Promise<void> {
    return this.#append({ first: this.count, count: 0, isLast: true });
  }

  /** Stores all of an input, up to the option `limit`, and then ends. If `signal` aborts, it rejects with its reason. */
  async writeAll(input: HeldInput, settings: ReadingSettings): Promise<void> {
    const { clock } = this.#engine;
    const { signal, options } = settings;
    const { limit = Number.POSITIVE_INFINITY } = options;
    const [backlog, timer, read] = [new Backlog(), new Timer(clock), deferred()];
    let [pending, bytes] = [0, 0];
    const writePage = (): void => {
      pending++;
      this.write(backlog.take(PAGE.items, PAGE.bytes)).then(() => {
        pending--;
        reader.wake();
      }, read.reject);
    };
    const writeRest = (): void => {
      while (backlog.count > 0) writePage();
    };
    const reader: InputReader = new InputReader(input, {
      ...settings,
      clock,
      room: () => (pending < PAGES_AT_ONCE ? limit - reader.count : 0),
      onHandles: refuseHandles,
      onItems: (items) => {
        backlog.push(items);
        bytes += items.offsets.at(-1) as number;
        while (backlog.count >= PAGE.items || backlog.bytes >= PAGE.bytes) writePage();
        if (this.#settings.lingerMs !== undefined) timer.setIfClear(this.#settings.lingerMs, writeRest);
        if (reader.count > MOST_STORED.items || bytes > MOST_STORED.bytes) read.reject(tooLarge());
        if (reader.count >= limit) read.resolve();
      },
      onFailed: ({ indices: [index = 0], args: [arg] }, failure) =>
        read.reject(itemError(failure, { index, arg, attempts: 0, isUnsendable: true })),
      onEnd: (failure) => (failure === undefined ? read.resolve() : read.reject(failure.error)),
    });
    reader.count = this.count;
    if (reader.count >= limit) read.resolve();
    if (signal?.aborted) read.reject(signal.reason);
    const stopListening = signal && onAbort(signal, () => read.reject(signal.reason));
    reader.wake();
    try {
      await read.promise;
      writeRest();
    } finally {
      reader.stop();
      timer.clear();
      stopListening?.();
      await this.#stored.catch(() => {});
    }
    await this.end();
  }

  /** Blobs are stored side by side, and their rows one after another. */
  #append(page: PageRef, storing?: unknown): Promise<void> {
    this.#stored = Promise.all([this.#stored, storing]).then(async () => {
      await this.#series.append(page);
      this.#settings.onPage?.(page);
    });
    return this.#stored;
  }
}

function tooLarge(): RangeError {
  return new RangeError(
    `A job's input is stored, and may have at most ${showCount(MOST_STORED.items)} items and ` +
      `${MOST_STORED.bytes / 2 ** 30} GiB. If it never ends, pass the option \`limit\`. Otherwise give the job larger ` +
      'items, such as the names of files, or a range(), which is not stored.',
  );
}
