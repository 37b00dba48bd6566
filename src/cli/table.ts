// Formats rows for a terminal, as a table or as JSON.

import { quote } from '../common/errors.js';

/** A longer cell is shown whole, but does not widen its column. */
const WIDEST = 48;

/** A column for each field that some row has. Text that is more than one plain word is quoted, and so stays text. */
export function tableOf(rows: readonly object[]): string {
  const fields = [
    ...new Set(rows.flatMap((row) => Object.keys(row).filter((key) => Reflect.get(row, key) !== undefined))),
  ];
  const lines = [fields, ...rows.map((row) => fields.map((field) => cellOf(Reflect.get(row, field))))];
  const widths = fields.map((_, at) =>
    lines.reduce((most, line) => Math.max(most, Math.min(WIDEST, line[at]?.length ?? 0)), 0),
  );
  return lines
    .map((line) =>
      line
        .map((cell, at) => cell.padEnd(widths[at] as number))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

function cellOf(value: unknown): string {
  if (value === undefined) return '-';
  if (value instanceof Date) return value.toISOString();
  return /^\w[\w.:/-]*$/.test(String(value)) ? String(value) : quote(String(value));
}

/** One row to a line. JSON lets characters through that a terminal would obey, so all but ASCII is escaped. */
export function jsonArrayOf(rows: readonly object[]): string {
  const escaped = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return `[${rows.map((row) => `\n  ${JSON.stringify(row).replace(/[^\x20-\x7e]/g, escaped)}`).join(',')}\n]`;
}
