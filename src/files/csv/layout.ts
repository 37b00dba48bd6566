// Works out all that is needed to read any part of a CSV file, from its first lines.

import { quote } from '../../common/errors.js';
import type { CellType, CsvOptions } from '../../options/row-options.js';
import { badRowError, noSuchColumn } from '../rows/bad-rows.js';
import { uniqueNames } from '../rows/names.js';
import type { ReadSettings, RowsHost } from '../rows/settings.js';
import { type DateOrder, orderShownBy } from './dates.js';
import { markShownBy, type NumberStyle } from './numbers.js';
import { findTable, isValueLike, type SampleRow, sampleRows } from './table.js';

export interface CsvColumn {
  name: string;
  /** Its place among a row's cells. */
  at: number;
  type?: Exclude<CellType, 'string'>;
  style?: NumberStyle;
  order?: DateOrder;
  /** A column with no name at a row's end comes from a trailing delimiter, so it is left out where it is empty. */
  isTrailing?: boolean;
}

export interface CsvLayout {
  format: 'csv';
  delimiter: string;
  /** How many cells each row has. */
  width: number;
  columns: CsvColumn[];
}

/** `lines` is how many lines of the text come before the first row. It gives nothing if the text has no table. */
export function csvLayoutOf(
  path: string,
  whole: string,
  settings: ReadSettings,
  warn: RowsHost['warn'],
): { layout: CsvLayout; lines: number } | undefined {
  const [hint = '', hinted] = /^sep=([^"\r\n\u0080-\uffff])\1*(?:\r\n?|\n)/i.exec(whole) ?? [];
  const isHint = hinted !== undefined;
  const text = isHint ? whole.slice(hint.length) : whole;
  const table = findTable(path, text, { ...settings, delimiter: settings.delimiter ?? (isHint ? hinted : undefined) });
  const {
    delimiter,
    rows: [first, ...rest],
  } = table;
  if (first === undefined) return undefined;
  const { header = true, skipLines = 0 } = settings;
  const line = skipLines + Number(isHint) + first.line + 1;
  if (first.problem !== undefined && !Array.isArray(header))
    throw badRowError({ file: path, line, cause: first.problem }, false);
  const doubt = table.doubt ?? (isLikeData(first, rest) ? 'it has numbers or dates just where the rows do' : undefined);
  const remedy = table.doubt === undefined ? 'header' : 'skipLines';
  if (doubt !== undefined && settings[remedy] === undefined && settings.skipLines === undefined)
    warn({
      code: 'FANRAY_ROWS_GUESSED',
      place: path,
      message: `Line ${line} of ${quote(path)} is read as its header, but ${doubt}. To settle that, set the option \`${remedy}\`.`,
    });
  const given = typeof header === 'object' ? header : first.cells.map((cell) => (header ? cell.trim() : ''));
  const start = header === true ? first.nextLine : 0;
  const sample = settings.types ? sampleRows(text, delimiter).filter((row) => row.line >= start) : [];
  const columns = withStyles(columnsOf(path, given, settings), sample, delimiter, settings);
  return { layout: { format: 'csv', delimiter, width: given.length, columns }, lines: Number(isHint) + start };
}

function isLikeData({ cells }: SampleRow, [next]: readonly SampleRow[]): boolean {
  return (
    cells.some(isValueLike) && cells.every((cell, at) => isValueLike(cell) === isValueLike(next?.cells[at] ?? cell))
  );
}

function columnsOf(
  path: string,
  given: readonly string[],
  { columns, types = {}, header = true }: ReadSettings,
): CsvColumn[] {
  const names = uniqueNames(given);
  const places = new Map(names.map((name, at) => [name, at]));
  for (const [option, wanted] of Object.entries({ columns, types: Object.keys(types) }))
    for (const name of wanted ?? []) if (!places.has(name)) throw noSuchColumn(path, option, name, names);
  const lastNamed = header === true && columns === undefined ? given.findLastIndex(Boolean) : -1;
  return (columns ?? names).map((name) => {
    const at = places.get(name) as number;
    const type = Object.hasOwn(types, name) ? types[name] : undefined;
    return { name, at, type: type === 'string' ? undefined : type, isTrailing: lastNamed !== -1 && at > lastNamed };
  });
}

/** A column's other cells settle an ambiguous one, if all those that show anything agree. */
function withStyles(
  columns: CsvColumn[],
  sample: readonly SampleRow[],
  delimiter: string,
  { decimal, dateOrder }: CsvOptions,
): CsvColumn[] {
  const shown = <Sign>({ at }: CsvColumn, signOf: (text: string) => Sign | undefined): Sign[] => [
    ...new Set(sample.flatMap(({ cells }) => signOf(cells[at]?.trim() ?? '') ?? [])),
  ];
  const only = <Sign>(signs: Sign[] = []): Sign | undefined => (signs.length === 1 ? signs[0] : undefined);
  const numeric = columns.filter(({ type }) => type === 'number' || type === 'bigint');
  const marks = new Map(numeric.map((column) => [column, shown(column, markShownBy)]));
  const mayUseCommas = delimiter.startsWith(';') || [...marks.values()].flat().includes(',');
  return columns.map((column) => {
    if (column.type === 'date') return { ...column, order: dateOrder ?? only(shown(column, orderShownBy)) };
    if (!marks.has(column)) return column;
    return { ...column, style: decimal ?? only(marks.get(column)) ?? (mayUseCommas ? 'either' : 'likely .') };
  });
}
