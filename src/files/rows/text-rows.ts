// Reads the formats whose rows are text: CSV and JSON Lines.

import { preceded } from '../../common/async.js';
import { FanrayError, quote } from '../../common/errors.js';
import { CSV_RULES, type CsvOptions } from '../../options/row-options.js';
import { loadCsvParser } from '../csv/cells.js';
import { type CsvLayout, csvLayoutOf } from '../csv/layout.js';
import { csvParser } from '../csv/reader.js';
import { type Block, breakEnd, nextBreak, restOf, textOf, unitOf } from '../text/block.js';
import type { Form } from '../text/form.js';
import type { Parsed } from './bad-rows.js';
import { textFormatOf } from './formats.js';
import { jsonLinesParser } from './json-lines.js';
import { type Position, type RecordBlock, wholeRecords } from './records.js';
import type { ReadSettings, RowsHost } from './settings.js';

/** A file's layout is judged by the lines that start in so many of its first bytes, however it is read. */
export const SAMPLE_BYTES = 128 * 1024;

export type TextLayout = CsvLayout | { format: 'jsonl'; delimiter?: undefined; columns?: readonly string[] };

export interface OpenText {
  layout: TextLayout;
  form: Form;
  /** Where the first row is. */
  start: Position;
  /** The rows' text. Whoever does not read it to its end closes its source. */
  records: AsyncGenerator<RecordBlock>;
}

/** Reads the start of a file. It gives nothing if the file has no rows and no header. */
export async function openText(
  blocks: AsyncGenerator<Block>,
  settings: ReadSettings,
  warn: RowsHost['warn'],
): Promise<OpenText | undefined> {
  const rest = new LineReader(blocks);
  await rest.skip(settings.skipLines ?? 0);
  const sample = await rest.peek(SAMPLE_BYTES);
  if (sample === undefined) return undefined;
  const { form } = sample;
  const text = textOf(sample, rest.line);
  let layout: TextLayout = { format: 'jsonl', columns: settings.columns };
  if (textFormatOf(form.path, text, settings) === 'csv') {
    await loadCsvParser();
    const found = csvLayoutOf(form.path, text, settings, warn);
    if (found === undefined && sample.bytes.length < SAMPLE_BYTES) return undefined;
    if (found === undefined)
      throw new FanrayError(
        `${quote(form.path)} starts with ${SAMPLE_BYTES / 1024} KiB of empty lines. Set the option \`skipLines\` to their number.`,
      );
    layout = found.layout;
    await rest.skip(found.lines);
  } else checkJsonLines(form.path, text, settings, warn);
  const start = { offset: rest.offset, line: rest.line };
  return { layout, form, start, records: wholeRecords(rest.blocks(), layout.delimiter, start.line) };
}

export function refuseCsvOptions(
  path: string,
  format: string,
  settings: ReadSettings,
  allowed?: keyof CsvOptions,
): void {
  const name = Object.keys(CSV_RULES).find((one) => one !== allowed && settings[one as keyof CsvOptions] !== undefined);
  if (name !== undefined)
    throw new FanrayError(`The option \`${name}\` is for CSV, but ${quote(path)} is ${format}. Leave it out.`);
}

function checkJsonLines(path: string, sample: string, settings: ReadSettings, warn: RowsHost['warn']): void {
  refuseCsvOptions(path, 'JSON Lines', settings, 'skipLines');
  if (settings.columns === undefined) return;
  const rows = jsonLinesParser(path, undefined)(sample, 1).filter(Array.isArray).flat();
  const name = settings.columns.find((one) => !rows.some((row) => Object.hasOwn(row, one)));
  if (name === undefined || rows.length === 0) return;
  const message = `None of the first rows of ${quote(path)} has ${quote(name)}, which the option \`columns\` names. It is null where it is missing.`;
  warn({ code: 'FANRAY_ROWS_GUESSED', place: name, message });
}

export async function* parseRecords(
  records: AsyncIterable<Block & Position>,
  path: string,
  layout: TextLayout,
): AsyncGenerator<Parsed> {
  if (layout.format === 'csv') await loadCsvParser();
  const parse = layout.format === 'csv' ? csvParser(path, layout) : jsonLinesParser(path, layout.columns);
  for await (const block of records) yield* parse(textOf(block, block.line), block.line);
}

/** Skips lines and looks ahead, in blocks of whole lines. */
class LineReader {
  line = 1;
  offset = 0;
  readonly #source: AsyncGenerator<Block>;
  #ahead: Block | undefined;

  constructor(source: AsyncGenerator<Block>) {
    this.#source = source;
  }

  /** Gives the next lines, up to the one that has so many bytes before its end. */
  async peek(bytes: number): Promise<Block | undefined> {
    while ((this.#ahead?.bytes.length ?? 0) < bytes) {
      const { done, value } = await this.#source.next();
      if (done) break;
      const ahead = this.#ahead;
      this.#ahead = ahead ? { ...ahead, bytes: Buffer.concat([ahead.bytes, value.bytes]) } : value;
      this.offset = this.#ahead.offset;
    }
    const ahead = this.#ahead;
    if (ahead === undefined || ahead.bytes.length === 0) return undefined;
    const found = nextBreak(ahead.bytes, Math.max(0, bytes - unitOf(ahead.form)), ahead.form);
    const end = found === -1 ? -1 : breakEnd(ahead.bytes, found, ahead.form);
    return end === -1 ? ahead : { ...ahead, bytes: ahead.bytes.subarray(0, end) };
  }

  async skip(count: number): Promise<void> {
    for (let left = count; left > 0; left--) {
      const first = await this.peek(1);
      if (first === undefined) return;
      this.line++;
      this.offset += first.bytes.length;
      this.#ahead = restOf(this.#ahead as Block, this.offset);
    }
  }

  blocks(): AsyncGenerator<Block> {
    return preceded(this.#ahead ? [this.#ahead] : [], this.#source);
  }
}
