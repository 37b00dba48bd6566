// Tells in which format a file holds rows.

import { FanrayError, quote } from '../../common/errors.js';
import type { RowFormat, RowsOptions } from '../../options/row-options.js';

const EXTENSIONS: [RegExp, RowFormat][] = [
  [/\.(csv|tsv)(\.gz)?$/i, 'csv'],
  [/\.(jsonl|ndjson)(\.gz)?$/i, 'jsonl'],
  [/\.(parquet|pq)$/i, 'parquet'],
];

/** The first bytes of files that people take for tables, in hexadecimal. */
const UNREADABLE: [RegExp, string][] = [
  [/^504b0304/, 'a zip archive or an Excel workbook. Unpack it, or save it as CSV'],
  [/^d0cf11e0/, 'an Excel workbook. Save it as CSV'],
  [/^(28b52ffd|fd377a58|04224d18|425a683.3141)/, 'compressed, but not with gzip. Unpack it'],
  [/^4152524f57310000/, 'an Arrow file. Save it as Parquet'],
];

export function formatByName(path: string): RowFormat | undefined {
  return EXTENSIONS.find(([pattern]) => pattern.test(path))?.[1];
}

/** Whether a file with these first bytes is Parquet. It throws if the file is known to be neither that nor text. */
export function isParquet(path: string, head: Buffer, { format }: Pick<RowsOptions, 'format'>): boolean {
  const [, what] = UNREADABLE.find(([pattern]) => pattern.test(head.toString('hex', 0, 8))) ?? [];
  if (what !== undefined) throw new FanrayError(`${quote(path)} is ${what}.`);
  // The magic number is followed by the header of a page or of the footer, and not by text.
  const isMarked = head.toString('hex', 0, 5) === '5041523115';
  const named = format ?? formatByName(path);
  if (!isMarked || named === undefined || named === 'parquet') return isMarked || named === 'parquet';
  throw new FanrayError(`${quote(path)} is Parquet, and not ${named}. Set the option \`format\` to 'parquet'.`);
}

export function textFormatOf(path: string, start: string, { format }: Pick<RowsOptions, 'format'>): RowFormat {
  const isJson = /^\s*(\{\s*["}]|\[\s*[{[\]])/.test(start) || /\.json(\.gz)?$/i.test(path);
  return format ?? formatByName(path) ?? (isJson ? 'jsonl' : 'csv');
}
