// What readers and writers of rows are given. Settings are plain data, so they can be sent to workers.

import type { Warning } from '../../common/warnings.js';
import { READING_RULES, type RowFormat, type RowsOptions, type WriteRowsOptions } from '../../options/row-options.js';
import { aBoolean, anInteger, checkOptions } from '../../options/rules.js';
import type { Files } from '../files.js';
import { anEncoding } from '../text/form.js';
import { formatByName } from './formats.js';

export type Row = Record<string, unknown>;

export interface RowsHost {
  files: Files;
  warn(warning: Warning): void;
}

export type ReadSettings = Omit<RowsOptions, 'onBadRow' | 'chunkBytes' | 'requesterPays'>;

export interface WriteSettings {
  format: RowFormat;
  columns?: readonly string[];
  delimiter: string;
  escapeFormulas: boolean;
  gzip: boolean;
}

/** A spreadsheet has at most 16,384. */
export const MAX_COLUMNS = 100_000;

export const TEXT_RULES = { encoding: anEncoding, requesterPays: aBoolean, chunkBytes: anInteger(1, 2 ** 28) };

const ALIASES = { separator: 'delimiter', sep: 'delimiter', headers: 'header', skipRows: 'skipLines' };

export function readSettingsOf(caller: string, options: RowsOptions): ReadSettings {
  checkOptions(caller, options, { ...READING_RULES, ...TEXT_RULES }, ALIASES);
  const { onBadRow: _, chunkBytes: __, requesterPays: ___, ...settings } = options;
  return JSON.parse(JSON.stringify(settings));
}

export function writeSettingsOf(caller: string, path: string, options: WriteRowsOptions): WriteSettings {
  const name = path.replace(/\/+$/, '');
  const { format = formatByName(name), gzip = /\.gz$/i.test(name), escapeFormulas = true, columns } = options;
  if (format === undefined)
    throw new TypeError(
      `${caller}: the name does not end in .csv, .tsv, .jsonl or .parquet. Set the option \`format\` to 'csv', 'jsonl' or 'parquet'.`,
    );
  if (format === 'parquet' && gzip)
    throw new TypeError(`${caller}: Parquet is compressed inside, and cannot be read under gzip. Leave gzip out.`);
  if (format !== 'csv' && options.delimiter !== undefined)
    throw new TypeError(`${caller}: the option \`delimiter\` is for CSV, but the format is '${format}'.`);
  const { delimiter = /\.tsv(\.gz)?$/i.test(name) ? '\t' : ',' } = options;
  return { format, columns: columns && [...columns], delimiter, escapeFormulas, gzip };
}
