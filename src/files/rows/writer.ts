// Writes rows to a draft on this machine's disk. Rows may bring new columns and wider types at any time, so a draft
// may be several files. They are then read back, and written as one that has the schema of them all.

import { closeSync, openSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { types } from 'node:util';
import { gzipSync } from 'node:zlib';
import { describeThrown, quote } from '../../common/errors.js';
import { show } from '../../options/rules.js';
import { objectMaker } from '../../protocol/values/object-layouts.js';
import { CsvEncoder } from '../csv/writer.js';
import type { ListedFile } from '../files.js';
import type { ColumnType } from '../parquet/column-types.js';
import { ParquetEncoder } from '../parquet/writer.js';
import { badRowError } from './bad-rows.js';
import { type Encoder, type EncoderParts, LineBuffer } from './encoder.js';
import { stringifyExactly } from './json-lines.js';
import { readFileRows } from './reading.js';
import type { ReadSettings, Row, RowsHost, WriteSettings } from './settings.js';

/** A whole file, which nobody sees yet. */
export interface Draft {
  path: string;
  rows: number;
  schema: ColumnType;
}

let drafts = 0;

export class RowWriter {
  readonly #host: RowsHost;
  readonly #folder: string;
  readonly #settings: WriteSettings;
  readonly #encoder: Encoder;
  readonly #pick: ((row: Row) => Row) | undefined;
  /** Those of the option `columns` that no row has had. */
  readonly #unseen: Set<string>;
  readonly #changes = new Set<string>();
  readonly #paths: string[] = [];
  #descriptor: number | undefined;
  #rows = 0;

  /** The draft is made in `folder`, which the caller removes after `close`. */
  static async open(host: RowsHost, folder: string, settings: WriteSettings, schema?: ColumnType): Promise<RowWriter> {
    const library = settings.format === 'parquet' ? await import('../parquet/library.js') : undefined;
    return new RowWriter(host, folder, settings, (own) => {
      const parts = { ...own, settings, schema };
      if (library !== undefined) return new ParquetEncoder(library, parts);
      return settings.format === 'csv' ? new CsvEncoder(parts) : jsonLinesEncoder(parts);
    });
  }

  private constructor(
    host: RowsHost,
    folder: string,
    settings: WriteSettings,
    encoderOf: (parts: Omit<EncoderParts, 'settings' | 'schema'>) => Encoder,
  ) {
    const { columns, gzip } = settings;
    const make = columns && objectMaker(columns);
    const fieldOf = (row: Row, name: string): unknown => {
      if (!Object.hasOwn(row, name) && (name in Object.prototype || !(name in row))) return null;
      this.#unseen.delete(name);
      return row[name];
    };
    this.#host = host;
    this.#folder = folder;
    this.#settings = settings;
    this.#unseen = new Set(columns);
    this.#pick = make && ((row) => make(columns.map((name) => fieldOf(row, name))) as Row);
    this.#encoder = encoderOf({
      begin: () => this.#begin(),
      // Members of gzip that follow each other are one file to every reader.
      write: (bytes) => writeFileSync(this.#descriptor as number, gzip ? gzipSync(bytes) : bytes),
      onChanged: (how) => this.#noteChange(how),
    });
  }

  add(given: unknown): void {
    const row =
      given !== null && given !== undefined && Object.getPrototypeOf(given) === Object.prototype
        ? (given as Row)
        : rowOf(given, this.#pick !== undefined);
    this.#encoder.add(this.#pick ? this.#pick(row) : row);
    this.#rows++;
  }

  async finish(): Promise<Draft> {
    this.#encoder.end();
    const [path, ...others] = this.#paths as [string, ...string[]];
    if (this.#settings.gzip && statSync(path).size === 0) writeFileSync(path, gzipSync(''));
    this.close();
    for (const name of this.#rows > 0 ? this.#unseen : [])
      this.#host.warn({
        code: 'FANRAY_ROWS_GUESSED',
        message: `The option \`columns\` names ${quote(name)}, but no row of a file that was written has it.`,
      });
    const { schema } = this.#encoder;
    if (others.length === 0) return { path, rows: this.#rows, schema };
    const files = this.#paths.map((one) => ({ path: one, name: '', size: statSync(one).size }));
    return rewrite(this.#host, files, this.#folder, this.#settings, schema);
  }

  close(): void {
    if (this.#descriptor !== undefined) closeSync(this.#descriptor);
    this.#descriptor = undefined;
  }

  #begin(): void {
    this.close();
    this.#paths.push(join(this.#folder, `${drafts++}.draft`));
    this.#descriptor = openSync(this.#paths.at(-1) as string, 'wx');
  }

  #noteChange(how: string): void {
    if (this.#changes.has(how)) return;
    this.#changes.add(how);
    this.#host.warn({ code: 'FANRAY_ROWS_CHANGED', message: `writeRows has written ${how}.` });
  }
}

/** Writes the rows of files that were written with these settings as one draft, with a schema that holds them all. */
export async function rewrite(
  host: RowsHost,
  files: readonly ListedFile[],
  folder: string,
  settings: WriteSettings,
  schema: ColumnType,
): Promise<Draft> {
  const { format, delimiter } = settings;
  const writer = await RowWriter.open(host, folder, { ...settings, columns: undefined, escapeFormulas: false }, schema);
  // A header is read as a row, so that its names stay exactly as they are.
  const reading: ReadSettings = format === 'csv' ? { format, delimiter, header: false, encoding: 'utf-8' } : { format };
  try {
    for (const file of files) {
      let make: ReturnType<typeof objectMaker> | undefined;
      for await (const parsed of readFileRows(host, file, reading)) {
        if (!Array.isArray(parsed)) throw badRowError(parsed, false);
        for (const row of parsed) {
          if (format !== 'csv') writer.add(row);
          else if (make !== undefined) writer.add(make(Object.values(row)));
          else make = objectMaker(Object.values(row) as string[]);
        }
      }
    }
    return await writer.finish();
  } finally {
    writer.close();
  }
}

/** An instance of a class is a row of what its `toJSON` gives, or else of its fields. With `columns`, getters count too. */
function rowOf(given: unknown, hasColumns: boolean): Row {
  if (types.isNativeError(given))
    throw new TypeError(
      `writeRows: a row is an error (${describeThrown(given)}). Under \`safeExceptions\`, turn errors into objects or leave them out.`,
      { cause: given },
    );
  const { toJSON } = Object(given) as { toJSON?: unknown };
  const row: unknown = typeof toJSON === 'function' && !hasColumns && !types.isDate(given) ? toJSON.call(given) : given;
  if (
    Object.prototype.toString.call(row) === '[object Object]' &&
    (hasColumns || Object.keys(row as Row).length > 0 || !Object.getPrototypeOf(row))
  )
    return hasColumns ? (row as Row) : { ...(row as Row) };
  throw new TypeError(
    `writeRows: each row must be an object with fields, but one is ${show(given)}. Wrap it, as in { value }.`,
  );
}

function jsonLinesEncoder(parts: EncoderParts): Encoder {
  const lines = new LineBuffer(parts);
  parts.begin();
  return {
    schema: { kind: 'struct' },
    add: (row) => lines.add(stringifyExactly(row, parts.onChanged)),
    end: () => lines.flush(),
  };
}
