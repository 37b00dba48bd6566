// Turns rows into CSV.

import { FanrayError, quote } from '../../common/errors.js';
import type { ColumnType } from '../parquet/column-types.js';
import { type Encoder, type EncoderParts, LineBuffer } from '../rows/encoder.js';
import { stringifyExactly } from '../rows/json-lines.js';
import { MAX_COLUMNS, type Row } from '../rows/settings.js';

/** Any of the usual delimiters is quoted, and spaces at the ends too, so that a reader which guesses is not misled. */
const NEEDS_QUOTES = { anywhere: /[",;\t|\r\n]/, atStart: /^([\s{[]|sep=)/ };

const IS_SEPARATOR = Uint8Array.from({ length: 128 }, (_, code) =>
  Number(NEEDS_QUOTES.anywhere.test(String.fromCharCode(code))),
);

/** Up to this length, looking at each character is quicker than a regular expression. */
const SHORT_CELL = 24;

const FORMULA = /^[\t\r]|^\s*[=+\-@]/;

/** A spreadsheet reads these as numbers, or leaves them as they are. */
const HARMLESS = /^[+-]([\d.,]*([eE][+-]?\d+)?%?|Infinity)$/;

export class CsvEncoder implements Encoder {
  readonly #parts: EncoderParts;
  readonly #lines: LineBuffer;
  readonly #delimiter: string;
  /** The characters of a delimiter that is none of the usual ones. */
  readonly #unusual: string[];
  /** For each field, its name in the header. */
  readonly #columns = new Map<string, string>();
  #names: string[] = [];
  #hasBegun = false;

  constructor(parts: EncoderParts) {
    const { schema, settings } = parts;
    this.#parts = parts;
    this.#lines = new LineBuffer(parts);
    this.#delimiter = settings.delimiter;
    this.#unusual = [...settings.delimiter].filter((character) => !',;\t|'.includes(character));
    this.#addColumns(schema?.parts?.map(([name]) => name) ?? settings.columns ?? []);
  }

  get schema(): ColumnType {
    return { kind: 'struct', parts: Array.from(this.#columns.values(), (header) => [header, { kind: 'null' }]) };
  }

  add(row: Row): void {
    const keys = Object.keys(row);
    const isRegular = keys.length === this.#names.length && keys.every((key, at) => key === this.#names[at]);
    if (!isRegular) this.#addColumns(keys.filter((key) => !this.#columns.has(key)));
    const names = this.#names;
    if (names.length === 0)
      throw new FanrayError('The first row has no fields, and so cannot be written as CSV. Set the option `columns`.');
    const values = isRegular ? Object.values(row) : names.map((name) => (Object.hasOwn(row, name) ? row[name] : null));
    let line = '';
    for (let at = 0; at < names.length; at++) {
      const cell = this.#cellOf(values[at]);
      line = at === 0 ? cell : line + this.#delimiter + cell;
    }
    // A row of only empty cells would be taken for an empty line.
    this.#lines.add(line.length === (names.length - 1) * this.#delimiter.length ? `""${line}` : line);
  }

  end(): void {
    if (!this.#hasBegun) this.#parts.begin();
    this.#lines.flush();
  }

  #addColumns(added: readonly string[]): void {
    if (added.length === 0) return;
    for (const name of added) this.#columns.set(name, this.#asText(name));
    this.#names = [...this.#columns.keys()];
    const headers = [...this.#columns.values()];
    if (headers.length > MAX_COLUMNS)
      throw new FanrayError(
        `The rows have more fields than the limit of ${MAX_COLUMNS}. Write JSON Lines, or choose \`columns\`.`,
      );
    if (new Set(headers).size < headers.length)
      throw new FanrayError(
        `With an apostrophe before it, the field ${quote(added.at(-1) as string)} has the name of another. Rename one.`,
      );
    this.#lines.flush();
    this.#parts.begin();
    this.#hasBegun = true;
    this.#lines.add(headers.map((header) => this.#quoted(header) || '""').join(this.#delimiter));
  }

  #cellOf(value: unknown): string {
    if (typeof value === 'string') return this.#quoted(this.#asText(value));
    if (value === null || value === undefined) return '';
    if (typeof value === 'function' || typeof value === 'symbol')
      throw new FanrayError(
        `A row has a ${typeof value} as a field, which cannot be written. Leave it out, or choose \`columns\`.`,
      );
    if (typeof value !== 'object') {
      const text = Object.is(value, -0) ? '-0' : String(value);
      return this.#unusual.length > 0 ? this.#quoted(text) : text;
    }
    const json = stringifyExactly(value, this.#parts.onChanged);
    return json === 'null' ? '' : this.#quoted(json.startsWith('"') ? this.#asText(JSON.parse(json)) : json);
  }

  #asText(text: string): string {
    const first = text.charCodeAt(0);
    // Letters and digits start no formula.
    if (
      first > 64 ||
      (first >= 48 && first <= 57) ||
      !this.#parts.settings.escapeFormulas ||
      !FORMULA.test(text) ||
      HARMLESS.test(text)
    )
      return text;
    this.#parts.onChanged(
      'text that a spreadsheet would run as a formula with an apostrophe before it, which `escapeFormulas: false` or the flag --keep-formulas leaves out',
    );
    return `'${text}`;
  }

  #quoted(text: string): string {
    const first = text.charCodeAt(0);
    // Most cells start with a digit or an ASCII letter, and of those only `s` can matter.
    const isPlainStart = first >= 48 && first <= 122 && first !== 91 && first !== 115;
    const needsQuotes =
      hasSeparator(text) ||
      (!isPlainStart && NEEDS_QUOTES.atStart.test(text)) ||
      text.charCodeAt(text.length - 1) === 32 ||
      (this.#unusual.length > 0 && this.#unusual.some((one) => text.includes(one)));
    return needsQuotes ? `"${text.includes('"') ? text.replaceAll('"', '""') : text}"` : text;
  }
}

function hasSeparator(text: string): boolean {
  if (text.length > SHORT_CELL) return NEEDS_QUOTES.anywhere.test(text);
  for (let at = 0; at < text.length; at++) if (IS_SEPARATOR[text.charCodeAt(at)] === 1) return true;
  return false;
}
