// The options for reading and writing files of rows.

import { aBoolean, aFunction, anInteger, either, oneOf, type Rule } from './rules.js';

/** The formats of files of rows. */
export type RowFormat = 'csv' | 'jsonl' | 'parquet';

/** What the cells of a CSV column can be read as. */
export type CellType = 'string' | 'number' | 'bigint' | 'boolean' | 'date';

/** What `onBadRow` is told. */
export interface BadRow {
  /** An absolute path, or an `s3://` URL. */
  file: string;
  /** The line on which the row starts, counted from 1. */
  line: number;
  /** What is wrong with it, and what would mend that. */
  cause: string;
  /** The row as it is written, up to 10,000 characters. */
  text: string;
}

/** The options that only CSV has when it is read. */
export interface CsvOptions {
  /** What is between the cells. Default: a comma, a semicolon, a tab or a bar, as the file shows. */
  delimiter?: string;
  /**
   * `false` or an array of names says that the file has no header. With `false`, the names are `column_1` and so on.
   * Default: `true`.
   */
  header?: boolean | readonly string[];
  /** How many lines are above the header. Default: those of a title, as the file shows. */
  skipLines?: number;
  /** The types of some columns. An empty cell of those is `null`. Default: each cell is a string, as it is written. */
  types?: Readonly<Record<string, CellType>>;
  /** The decimal mark of numbers. Default: as the column shows. `1,234` is an error if nothing does. */
  decimal?: '.' | ',';
  /** Whether the day or the month comes first. Default: as the column shows. `01/02/2026` is an error if nothing does. */
  dateOrder?: 'dmy' | 'mdy';
}

/** The options of `rows`. */
export interface RowsOptions extends CsvOptions {
  /** The files' format. Default: from each file's name, or else from its content. */
  format?: RowFormat;
  /** The columns to read. Those of a Parquet file that are not named are not fetched. Default: all. */
  columns?: readonly string[];
  /** For files without a byte-order mark: any name that `TextDecoder` knows. Default: `'utf-8'`. */
  encoding?: string;
  /** Agrees to pay for the requests and the transfer, as a requester-pays bucket demands. Default: `false`. */
  requesterPays?: boolean;
  /** A function is told of each row that cannot be read, and the row is skipped. Default: `'error'`. */
  onBadRow?: 'error' | ((row: BadRow) => unknown);
  /** For `stream.rows`, how much one instance reads in one epoch. Default: it follows measured time, up to 16 MiB. */
  chunkBytes?: number;
}

/** The options of `writeRows`. */
export interface WriteRowsOptions {
  /** The format to write. Default: from the place's name. */
  format?: RowFormat;
  /** The columns to write, in this order. Default: every field of every row. */
  columns?: readonly string[];
  /** What is between the cells of CSV. Default: a tab if the name ends in `.tsv`, and otherwise a comma. */
  delimiter?: string;
  /** Whether text in CSV that a spreadsheet would run as a formula gets an apostrophe before it. Default: `true`. */
  escapeFormulas?: boolean;
  /** Whether CSV or JSON Lines is compressed. Default: whether the name ends in `.gz`. */
  gzip?: boolean;
  /** Whether what the place already holds is replaced. Default: `false`. */
  overwrite?: boolean;
}

/** What `writeRows` resolves to. */
export interface WrittenRows {
  /** How many rows the files have. */
  rows: number;
  /** The absolute path or the `s3://` URL of each file, in order. */
  files: string[];
}

const CELL_TYPES = ['string', 'number', 'bigint', 'boolean', 'date'];

const isNames = (value: unknown): boolean => Array.isArray(value) && value.every((name) => typeof name === 'string');

const names: Rule = {
  expected: 'an array of different names that is not empty',
  isType: isNames,
  inRange: (value: string[]) => value.length > 0 && new Set(value).size === value.length,
};

const SHARED = {
  format: oneOf('csv', 'jsonl', 'parquet'),
  columns: names,
  delimiter: {
    expected: "one or more ASCII characters other than quotes and line breaks, such as ';' or '\\t'",
    isType: (value: unknown) => typeof value === 'string',
    inRange: (value: string) => /^[^"\r\n\u0080-\uffff]+$/.test(value),
  },
};

export const CSV_RULES: Record<keyof CsvOptions, Rule> = {
  delimiter: SHARED.delimiter,
  header: either(aBoolean, names),
  skipLines: anInteger(0),
  types: {
    expected: `an object whose values are ${oneOf(...CELL_TYPES).expected}`,
    isType: (value) => Object(value) === value && !(Symbol.iterator in (value as object)),
    inRange: (value: object) => Object.values(value).every((type) => CELL_TYPES.includes(type)),
  },
  decimal: oneOf('.', ','),
  dateOrder: oneOf('dmy', 'mdy'),
};

export const READING_RULES = { ...SHARED, ...CSV_RULES, onBadRow: either(oneOf('error'), aFunction) };

export const WRITING_RULES: Record<keyof WriteRowsOptions, Rule> = {
  ...SHARED,
  escapeFormulas: aBoolean,
  gzip: aBoolean,
  overwrite: aBoolean,
};
