// Turns records of CSV into rows.

import { quote } from '../../common/errors.js';
import { show } from '../../options/rules.js';
import { objectMaker } from '../../protocol/values/object-layouts.js';
import { addRow, type Parsed, RowProblem } from '../rows/bad-rows.js';
import { splitRecords } from '../rows/records.js';
import type { Row } from '../rows/settings.js';
import { countBreaks } from '../text/block.js';
import { CellParser, isEmptyRecord } from './cells.js';
import { readDate } from './dates.js';
import type { CsvColumn, CsvLayout } from './layout.js';
import { readBigInt, readNumber } from './numbers.js';

/** Gives a function that parses whole records, of which the first starts on `line`. */
export function csvParser(file: string, layout: CsvLayout): (text: string, line: number) => Parsed[] {
  const { delimiter, width } = layout;
  const parser = new CellParser(delimiter);
  const rowOf = rowMaker(layout);
  const allAtOnce = (text: string): Row[] | undefined => {
    const records = text.includes('\r') ? splitRecords(text, delimiter).join('\n') : text;
    const table = parser.tryAll(records);
    if (records.endsWith('\n')) table?.pop();
    const isRegular = (cells: string[]): boolean => cells.length === width && cells.some((cell) => cell.trim() !== '');
    try {
      return table?.every(isRegular) ? table.map(rowOf) : undefined;
    } catch (error) {
      if (error instanceof RowProblem) return undefined;
      throw error;
    }
  };
  const oneByOne = (all: string, firstLine: number): Parsed[] => {
    const parsed: Parsed[] = [];
    let line = firstLine;
    for (const text of splitRecords(all, delimiter)) {
      addRow(parsed, { file, line, text }, () => {
        const cells = parser.one(text);
        if (isEmptyRecord(text, cells)) return undefined;
        if (cells.length === width) return rowOf(cells);
        throw new RowProblem(
          `The row has ${cells.length} ${cells.length === 1 ? 'cell' : 'cells'}, but the table has ${width}. Mend it, or set the option \`delimiter\` (now ` +
            `${quote(delimiter)}) or \`skipLines\` if the table was not found rightly.`,
        );
      });
      line += countBreaks(text) + 1;
    }
    return parsed;
  };
  return (text, line) => {
    const rows = allAtOnce(text);
    return rows === undefined ? oneByOne(text, line) : [rows];
  };
}

function rowMaker({ columns, width }: CsvLayout): (cells: string[]) => Row {
  const named = columns.filter(({ isTrailing }) => !isTrailing);
  const trailing = columns.slice(named.length);
  const make = objectMaker(named.map(({ name }) => name)) as (values: unknown[]) => Row;
  if (named.length === width && named.every(({ at, type }, place) => at === place && type === undefined)) return make;
  return (cells) => {
    const row = make(named.map((column) => readCell(column, cells[column.at] as string)));
    for (const column of trailing)
      if (cells[column.at] !== '') row[column.name] = readCell(column, cells[column.at] as string);
    return row;
  };
}

function readCell({ name, type, style = 'either', order }: CsvColumn, cell: string): unknown {
  if (type === undefined) return cell;
  const text = cell.trim();
  if (text === '') return null;
  try {
    if (type === 'number') return readNumber(text, style);
    if (type === 'bigint') return readBigInt(text, style);
    return type === 'date' ? readDate(text, order) : readBoolean(text);
  } catch (error) {
    if (error instanceof RowProblem) error.message = `In the column ${show(name)}, ${error.message}`;
    throw error;
  }
}

function readBoolean(text: string): boolean {
  if (/^(true|t|yes|y|1)$/i.test(text)) return true;
  if (/^(false|f|no|n|0)$/i.test(text)) return false;
  throw new RowProblem(
    `${show(text)} is not true, false, yes, no, 1 or 0. To read it as text, leave the column out of \`types\`.`,
  );
}
