// Finds the table in the first lines of a CSV file: its delimiter, and the row at which it starts.

import { FanrayError, quote } from '../../common/errors.js';
import type { CsvOptions } from '../../options/row-options.js';
import { RowProblem } from '../rows/bad-rows.js';
import { splitRecords } from '../rows/records.js';
import { countBreaks } from '../text/block.js';
import { CellParser, isEmptyRecord } from './cells.js';
import { isDateLike } from './dates.js';
import { isNumberLike } from './numbers.js';

/** Those with a space are chosen only if every line has the space after every delimiter. */
const DELIMITERS = [', ', '; ', ',', ';', '\t', '|'];

/** The delimiter and the header are judged by so many records. */
const JUDGED_RECORDS = 200;

/** A title that is as wide as the table is looked for in so many records. */
const LONGEST_TITLE = 20;

/** A record that is not empty. `line` and `nextLine` count from 0. */
export interface SampleRow {
  /** It has none if its quotes are wrong. */
  cells: string[];
  problem?: string;
  line: number;
  nextLine: number;
  isAfterGap: boolean;
}

export interface Table {
  delimiter: string;
  /** From the header on, or from the first row of a file that has none. */
  rows: SampleRow[];
  /** Given if the choice of the header is a guess that the file does not confirm. */
  doubt?: string;
}

export function sampleRows(text: string, delimiter: string, most = Number.POSITIVE_INFINITY): SampleRow[] {
  const parser = new CellParser(delimiter);
  const rows: SampleRow[] = [];
  let nextLine = 0;
  for (const record of splitRecords(text, delimiter)) {
    if (rows.length >= most) break;
    const place = { line: nextLine, isAfterGap: nextLine > (rows.at(-1)?.nextLine ?? 0) };
    nextLine += countBreaks(record) + 1;
    try {
      const cells = parser.one(record);
      if (!isEmptyRecord(record, cells)) rows.push({ ...place, nextLine, cells });
    } catch (error) {
      if (!(error instanceof RowProblem)) throw error;
      rows.push({ ...place, nextLine, cells: [], problem: error.message });
    }
  }
  return rows;
}

export function findTable(path: string, text: string, options: CsvOptions): Table {
  const mayHaveTitle = options.skipLines === undefined && (options.header ?? true) === true;
  const tables = (options.delimiter === undefined ? DELIMITERS : [options.delimiter]).map((delimiter): Table => {
    const rows = sampleRows(text, delimiter, JUDGED_RECORDS);
    return { delimiter, ...(mayHaveTitle ? belowTitle(rows, delimiter) : { rows }) };
  });
  const named = /\.tsv(\.gz)?$/i.test(path) ? '\t' : ',';
  const of = (delimiter: string): Table =>
    tables.find((table) => table.delimiter === delimiter) ?? (tables[0] as Table);
  const candidates = tables.filter((table) => {
    const bare = of(table.delimiter.trim() || table.delimiter);
    return (
      widthOf(table) > 1 && (table.delimiter.length === 1 || (fitOf(table) === 1 && widthOf(table) >= widthOf(bare)))
    );
  });
  const compare = (a: Table, b: Table): number =>
    Math.round(10 * (fitOf(b) - fitOf(a))) ||
    (a.rows[0]?.line as number) - (b.rows[0]?.line as number) ||
    (named === '\t' ? Number(b.delimiter === named) - Number(a.delimiter === named) : 0) ||
    (widthOf(a) === widthOf(b) ? 0 : Number(hasDecimalCommas(b)) - Number(hasDecimalCommas(a))) ||
    widthOf(b) - widthOf(a) ||
    b.delimiter.length - a.delimiter.length;
  const [best = of(named), second] = candidates.sort(compare);
  // Names and addresses have commas, but few texts have the same number of semicolons or tabs in every row.
  const isRival = (table: Table): boolean =>
    best.delimiter.startsWith(',') &&
    /^[;\t]/.test(table.delimiter) &&
    fitOf(table) === 1 &&
    table.rows.length > 1 &&
    table.rows[0]?.line === best.rows[0]?.line;
  const rival = second !== undefined && compare(best, second) === 0 ? second : candidates.find(isRival);
  if (rival === undefined) return best;
  throw new FanrayError(
    `${quote(path)} is ambiguous, as ${quote(best.delimiter)} and ${quote(rival.delimiter)} both cut it into even rows. Set the option \`delimiter\`.`,
  );
}

/** Whether its rows have commas, and those only in numbers. */
function hasDecimalCommas({ delimiter, rows }: Table): boolean {
  const below = rows.length > 1 ? rows.slice(1) : rows;
  const withCommas = below.flatMap(({ cells }) => cells.filter((cell) => cell.includes(',')));
  return !delimiter.startsWith(',') && withCommas.length > 0 && withCommas.every((cell) => isNumberLike(cell.trim()));
}

function widthOf({ rows }: Table): number {
  return rows[0]?.cells.length ?? 0;
}

/** The share of the rows that are as wide as the first. The last may only be cut off by the sample's end. */
function fitOf(table: Table): number {
  const rows = table.rows.filter(({ problem }, at, all) => problem === undefined || at < all.length - 1);
  return rows.filter(({ cells }) => cells.length === widthOf(table)).length / rows.length;
}

/** How many cells a row has, without the empty ones at its end. */
function filledOf({ cells }: SampleRow): number {
  return cells.findLastIndex((cell) => cell.trim() !== '') + 1;
}

export function isValueLike(cell = ''): boolean {
  return isNumberLike(cell.trim()) || isDateLike(cell.trim());
}

function looksLikeNames(row: SampleRow | undefined): boolean {
  const names = row?.cells.slice(0, filledOf(row)).filter((cell, at) => at > 0 || cell !== '') ?? [];
  return (
    names.length > 1 && names.every((cell) => cell.trim() !== '') && !isValueLike(names[0]) && !names.some(isAmount)
  );
}

/** A year may well be a column's name. */
function isAmount(cell: string): boolean {
  return isNumberLike(cell.trim()) && !/^(19|20)\d\d$/.test(cell.trim());
}

/** Whether some column has a word in the first row, and only numbers or dates below it. */
function isAboveValues([header, ...rest]: readonly SampleRow[]): boolean {
  return (header as SampleRow).cells.some((name, at) => {
    const below = rest.map(({ cells }) => cells[at] ?? '').filter((cell) => cell.trim() !== '');
    return name.trim() !== '' && !isValueLike(name) && below.length > 0 && below.every(isValueLike);
  });
}

/**
 * A title has one or two cells, and a wider row of names follows it. A header with too few names looks much the same,
 * so the title is skipped in silence only if the file shows more.
 */
function belowTitle(rows: SampleRow[], delimiter: string): Omit<Table, 'delimiter'> {
  const widest = Math.max(0, ...rows.map(filledOf));
  const at = rows.findIndex((row) => filledOf(row) > Math.min(2, widest - 1) || (row.isAfterGap && filledOf(row) > 1));
  const [title, table] = [rows.slice(0, at), rows.slice(at)];
  const width = table[0]?.cells.length;
  const isEven = 2 * table.filter(({ cells }) => cells.length === width).length > table.length;
  const isNarrower = title.every((row) => row.problem === undefined && filledOf(row) < filledOf(table[0] as SampleRow));
  if (at > 0 && isEven && isNarrower && looksLikeNames(table[0])) {
    const isSingle = title.every((row) => filledOf(row) === 1);
    const signs = [isSingle, table[0]?.isAfterGap, isAboveValues(table)].filter(Boolean).length;
    const [first = '', ...others] = title[0]?.cells ?? [];
    // One word, with rows straight below it, may as well be the name of the only column of a file with commas.
    const mayBeName = delimiter[0] !== ',' && others.length === 0 && !table[0]?.isAfterGap && !/\s/.test(first.trim());
    if (signs > 1 && !mayBeName) return { rows: table };
    if (signs > 1 || (isSingle && (/\s/.test(first.trim()) || (others.length === 0 && widest > 2))))
      return { rows: table, doubt: 'what is above it was taken for a title' };
  }
  const gap = rows.findIndex(({ isAfterGap }, place) => isAfterGap && place > 0);
  const below = gap === -1 || gap > LONGEST_TITLE ? [] : rows.slice(gap);
  if (below[1]?.isAfterGap === false && looksLikeNames(below[0]) && isAboveValues(below))
    return { rows, doubt: 'a row below an empty line looks like a header too' };
  const hasEmptyNames = rows[0]?.cells.slice(1, widest).some((cell) => cell.trim() === '');
  const isNextHeader = hasEmptyNames && looksLikeNames(rows[1]) && (at > 0 || isAboveValues(rows.slice(1)));
  return { rows, doubt: isNextHeader ? 'it lacks some names, and the next row looks like a header too' : undefined };
}
