// Describes rows that cannot be read.

import { FanrayError, quote } from '../../common/errors.js';
import type { BadRow } from '../../options/row-options.js';
import type { Row } from './settings.js';

/** What readers yield: some rows, or one that cannot be read. */
export type Parsed = Row[] | BadRow;

const KEPT_CHARS = 10_000;

/** A parser throws this for one row, with the cause as its message. */
export class RowProblem extends Error {}

export function badRowError({ file, line, cause }: Omit<BadRow, 'text'>, maySkip = true): FanrayError {
  const remedy = maySkip ? ' To skip such rows, pass a function as `onBadRow`.' : '';
  return Object.assign(new FanrayError(`${quote(file)}, line ${line}: ${cause}${remedy}`), { file, line });
}

/** Reads one row, and adds it or its problem to a list. `read` gives nothing for an empty row. */
export function addRow(parsed: Parsed[], place: Omit<BadRow, 'cause'>, read: () => Row | undefined): void {
  try {
    const [row, last] = [read(), parsed.at(-1)];
    if (row !== undefined && Array.isArray(last)) last.push(row);
    else if (row !== undefined) parsed.push([row]);
  } catch (error) {
    if (!(error instanceof RowProblem)) throw error;
    parsed.push({ file: place.file, line: place.line, cause: error.message, text: place.text.slice(0, KEPT_CHARS) });
  }
}

export function noSuchColumn(path: string, option: string, name: string, names: readonly string[]): FanrayError {
  const shown = names.slice(0, 30).map((one) => quote(one.slice(0, 80)));
  return new FanrayError(
    `${quote(path)} has no column ${quote(name)}, which the option \`${option}\` names. It has ` +
      `${shown.join(', ')}${names.length > shown.length ? ' and more' : ''}.`,
  );
}
