// Cuts records of CSV into cells.

import { RowProblem } from '../rows/bad-rows.js';
import { MAX_COLUMNS } from '../rows/settings.js';
import { countBreaks } from '../text/block.js';

type Papa = typeof import('papaparse');

let papa: Papa | undefined;

/** This must have resolved before anything is parsed. */
export async function loadCsvParser(): Promise<void> {
  papa ??= (await import('papaparse')).default;
}

export class CellParser {
  readonly #parser: InstanceType<Papa['Parser']>;
  readonly #delimiter: string;

  constructor(delimiter: string) {
    this.#parser = new (papa as Papa).Parser({ delimiter, newline: '\n' });
    this.#delimiter = delimiter;
  }

  /** Parses records that LF alone separates. It gives nothing if the quotes of any are wrong, or if it may be too wide. */
  tryAll(text: string): string[][] | undefined {
    if (this.#isTooWide(text)) return undefined;
    const { data, errors } = this.#parser.parse(text, 0, false);
    return errors.length === 0 ? data : undefined;
  }

  /** Parses one record, or throws what is wrong with it. */
  one(record: string): string[] {
    if (this.#isTooWide(record)) throw new RowProblem(`The row has more cells than the limit of ${MAX_COLUMNS}.`);
    const { data, errors } = this.#parser.parse(`${record}\n`, 0, false);
    if (errors.length === 0) return data[0];
    const lines = countBreaks(record.trimEnd()) + 1;
    const extent = lines > 1 ? `, and so the row takes ${lines} lines` : '';
    throw new RowProblem(
      errors[0].code === 'MissingQuotes'
        ? `A quote is not closed${extent}. Close it, or fetch the file again if it is cut short.`
        : `A quoted cell goes on after its closing quote${extent}. Either an earlier quote is not closed, or a quote inside a cell must be doubled.`,
    );
  }

  /** The cells of a line of nothing but delimiters would take many times its size. */
  #isTooWide(text: string): boolean {
    if (text.length <= MAX_COLUMNS) return false;
    const delimiter = this.#delimiter;
    let count = 0;
    for (let at = 0, isQuoted = false; at < text.length && count < MAX_COLUMNS; at++) {
      if (text[at] === '"') isQuoted = !isQuoted;
      else if (!isQuoted && text[at] === '\n') count = 0;
      else if (!isQuoted && text.startsWith(delimiter, at)) count++;
    }
    return count >= MAX_COLUMNS;
  }
}

/** Whether a record is an empty line or a spreadsheet's empty row. Cells that are empty but quoted are data. */
export function isEmptyRecord(record: string, cells: readonly string[]): boolean {
  return cells.every((cell) => cell.trim() === '') && !record.includes('"');
}
