// `rows` and `writeRows`, which read and write files of rows for whoever calls them.

import { quote } from '../common/errors.js';
import { warn, warnOfExtra } from '../common/warnings.js';
import { Files, isInS3, pathOf } from '../files/files.js';
import { beingRead, beingWritten, readsFrom } from '../files/in-use.js';
import { checkTarget, newDraftFolder, publish } from '../files/publishing.js';
import { badRowError } from '../files/rows/bad-rows.js';
import { listRowFiles } from '../files/rows/listing.js';
import { readFileRows } from '../files/rows/reading.js';
import { type Row, readSettingsOf, writeSettingsOf } from '../files/rows/settings.js';
import { RowWriter } from '../files/rows/writer.js';
import { described } from '../jobs/store/sources.js';
import { HeldInput, isSource } from '../map/input.js';
import { type RowsOptions, WRITING_RULES, type WriteRowsOptions, type WrittenRows } from '../options/row-options.js';
import { checkOptions, show } from '../options/rules.js';
import { currentSession } from './current-session.js';

/**
 * Yields the rows of CSV, JSON Lines or Parquet: of a file, a folder, a pattern with wildcards, or a place in S3. They
 * are read by whoever iterates, as they are asked for.
 *
 * @example
 * ```ts
 * for await (const order of rows<{ price: number }>('orders.csv', { types: { price: 'number' } })) console.log(order.price);
 * ```
 */
export function rows<T extends object = Record<string, unknown>>(
  place: string | URL,
  options: RowsOptions = {},
): AsyncIterable<T> {
  warnOfExtra('rows', arguments, 2);
  const path = pathOf('rows', place);
  const settings = readSettingsOf('rows', options);
  const { requesterPays, onBadRow } = options;
  async function* read(): AsyncGenerator<Row[]> {
    const host = { files: new Files(currentSession()), warn };
    for await (const file of listRowFiles(host, { path, requesterPays }, settings)) {
      if (file.path !== path && beingWritten.paths.includes(file.path))
        warn({
          code: 'FANRAY_ROWS_MIXED',
          message: `${quote(file.path)} is read as a part of ${quote(path)} while writeRows() replaces it, so each run adds its own rows again. Write to a place outside that.`,
        });
      for await (const parsed of readFileRows(host, file, settings)) {
        if (Array.isArray(parsed)) yield parsed;
        else if (typeof onBadRow === 'function') await onBadRow(parsed);
        else throw badRowError(parsed);
      }
    }
  }
  const source: AsyncIterable<T> = {
    async *[Symbol.asyncIterator]() {
      const endUse = beingRead.add(path);
      try {
        for await (const some of read()) for (const row of some) yield row as T;
      } finally {
        endUse();
      }
    },
  };
  const isDescribed = isInS3(path) && typeof onBadRow !== 'function';
  return described(readsFrom(source, path), isDescribed ? { kind: 'rows', path, settings, requesterPays } : undefined);
}

/**
 * Writes rows to one file or object, which appears whole or not at all.
 *
 * @throws `FanrayError` if the place holds something, unless `overwrite` is set.
 *
 * @example
 * ```ts
 * await writeRows('squares.parquet', imap((x) => ({ x, square: x * x }), range(1000)));
 * ```
 */
export async function writeRows(
  place: string | URL,
  input: Iterable<object> | AsyncIterable<object>,
  options: WriteRowsOptions = {},
): Promise<WrittenRows> {
  warnOfExtra('writeRows', arguments, 3);
  const path = pathOf('writeRows', place);
  if (!isSource(input)) {
    const hint = (input as unknown) instanceof Promise ? ' Await it first.' : '';
    throw new TypeError(
      `writeRows(place, input): input must be iterable or async iterable, but is ${show(input)}.${hint}`,
    );
  }
  checkOptions('writeRows', options, WRITING_RULES);
  const settings = writeSettingsOf('writeRows', path, options);
  const { overwrite = false } = options;
  const host = { files: new Files(currentSession()), warn };
  const held = new HeldInput(input);
  const endUse = beingWritten.add(path);
  try {
    // A map starts its work when it is first read, so it waits for the place to be checked. Anything else may lose what it emits meanwhile.
    if (!('stats' in Object(input))) held.begin();
    await checkTarget(host.files, path, overwrite);
    const folder = await newDraftFolder(path);
    try {
      const writer = await RowWriter.open(host, folder.path, settings);
      const draft = await addAll(writer, held)
        .then(() => writer.finish())
        .finally(() => writer.close());
      await publish(host.files, draft.path, path, overwrite);
      return { rows: draft.rows, files: [path] };
    } finally {
      folder.remove();
    }
  } finally {
    endUse();
    void held.close().catch(() => {});
  }
}

async function addAll(writer: RowWriter, held: HeldInput): Promise<void> {
  held.begin();
  for (;;) {
    const { done, value } = held.isAsync ? await held.next() : (held.next() as IteratorResult<unknown>);
    if (done) break;
    writer.add(typeof (value as PromiseLike<unknown> | undefined)?.then === 'function' ? await value : value);
  }
  held.isEnded = true;
}
