// Finds where rows end in text. A record is the text of one row: a line, or in CSV several that quotes hold together.

import { returnBuffer } from '../../common/buffer-pool.js';
import { FanrayError } from '../../common/errors.js';
import type { Files, ListedFile } from '../files.js';
import { type Block, countBreaks, MAX_LINE_BYTES, smallBlocks, unitOf, unitsOf } from '../text/block.js';
import type { Form } from '../text/form.js';
import { readByteRange } from '../text/reading.js';
import { badRowError } from './bad-rows.js';

/** The start of a record. Lines count from 1. */
export interface Position {
  offset: number;
  line: number;
}

/** Whole records. Only the last block of a file may end inside quotes. */
export interface RecordBlock extends Block, Position {
  nextLine: number;
}

/** Walks through whole lines of CSV. A quote opens a cell only at the cell's start, so `5" pipe` is plain text. */
class RecordSplitter {
  /** Where the last record that was found ends, without its line break. */
  contentEnd = 0;
  readonly #text: string;
  readonly #delimiter: string;
  #quote = -1;
  #feed = -1;
  #return = -1;

  constructor(text: string, delimiter: string) {
    this.#text = text;
    this.#delimiter = delimiter;
  }

  /** Gives the end of the record that goes on at `from`, or -1 if it ends inside quotes. */
  endOf(from: number, isInQuotes = false): number {
    const text = this.#text;
    for (let at = isInQuotes ? this.#afterQuotes(from) : from; at !== -1; ) {
      if (this.#quote < at) this.#quote = this.#find('"', at);
      if (this.#feed < at) this.#feed = this.#find('\n', at);
      if (this.#return < at) this.#return = this.#find('\r', at);
      const end = Math.min(this.#feed, this.#return);
      const quote = this.#quote;
      if (quote >= end) {
        this.contentEnd = end;
        return Math.min(text.length, end + (this.#feed === end + 1 ? 2 : 1));
      }
      const opens = quote === from || this.#isAfterDelimiter(quote, at);
      at = opens ? this.#afterQuotes(quote + 1) : quote + 1;
    }
    return -1;
  }

  /** A delimiter such as `::` can overlap itself, so those are counted off from `from`, as the parser of cells does. */
  #isAfterDelimiter(quote: number, from: number): boolean {
    const [text, delimiter] = [this.#text, this.#delimiter];
    const start = quote - delimiter.length;
    if (start < from || !text.startsWith(delimiter, start)) return false;
    let at = delimiter.length === 1 ? start : text.indexOf(delimiter, from);
    while (at !== -1 && at < start) at = text.indexOf(delimiter, at + delimiter.length);
    return at === start;
  }

  #find(character: string, from: number): number {
    const at = this.#text.indexOf(character, from);
    return at === -1 ? this.#text.length : at;
  }

  #afterQuotes(from: number): number {
    const text = this.#text;
    let at = text.indexOf('"', from);
    while (at !== -1 && text[at + 1] === '"') at = text.indexOf('"', at + 2);
    return at === -1 ? -1 : at + 1;
  }
}

/** The records of a text, without their line breaks. One whose quotes do not close takes all the rest. */
export function splitRecords(text: string, delimiter: string): string[] {
  const splitter = new RecordSplitter(text, delimiter);
  const records: string[] = [];
  for (let from = 0; from !== -1 && from < text.length; ) {
    const end = splitter.endOf(from);
    records.push(text.slice(from, end === -1 ? undefined : splitter.contentEnd));
    from = end;
  }
  return records;
}

/** What some lines show, given whether they start inside quotes. Lines count from the first of them, which is 0. */
export interface Scan {
  isInQuotes: boolean;
  lines: number;
  /** Where the last record that ends in them does so. */
  last?: Position;
}

/** Without a delimiter there are no quotes, and each line is a record. */
function scanBlock(scan: Scan, block: Block, text: string, delimiter: string | undefined): void {
  let end = scan.isInQuotes ? 0 : text.length;
  if (delimiter !== undefined && text.includes('"')) {
    const splitter = new RecordSplitter(text, delimiter);
    end = 0;
    for (let at = splitter.endOf(0, scan.isInQuotes); at !== -1 && end < text.length; at = splitter.endOf(at)) end = at;
  }
  scan.isInQuotes = end < text.length || (scan.isInQuotes && text === '');
  scan.lines += countBreaks(text);
  const length = scan.isInQuotes ? end * unitOf(block.form) : block.bytes.length;
  if (length > 0) scan.last = { offset: block.offset + length, line: scan.lines - countBreaks(text.slice(end)) };
}

/** A byte range cannot show whether it starts inside quotes, so it can be scanned for both cases at once. */
export interface RangeScan {
  file: ListedFile;
  form: Form;
  range: [from: number, to: number];
  delimiter: string | undefined;
  startsInQuotes: boolean[];
}

export interface ScannedRange extends Scan {
  /** The end of a record for each small block that has one. */
  ends: Position[];
}

export async function scanRange(
  files: Files,
  { file, form, range, delimiter, startsInQuotes }: RangeScan,
): Promise<ScannedRange[]> {
  const scans = startsInQuotes.map((isInQuotes): ScannedRange => ({ isInQuotes, lines: 0, ends: [] }));
  const [[start, end], size] = [range, files.pieceBytes(file)];
  for (let from = start; from < end; from += size) {
    const piece = await readByteRange(files, file, form, [from, Math.min(end, from + size)]);
    for (const block of smallBlocks(piece)) {
      const text = unitsOf(block);
      for (const scan of scans) {
        scanBlock(scan, block, text, delimiter);
        if (scan.last !== undefined && scan.last !== scan.ends.at(-1)) scan.ends.push(scan.last);
      }
    }
    returnBuffer(piece.bytes);
  }
  return scans;
}

export function rowTooLong(file: string, line: number): FanrayError {
  const cause = `The row is longer than the limit of ${MAX_LINE_BYTES / 2 ** 20} MiB. Look for a quote that opens there and is not closed.`;
  return badRowError({ file, line, cause }, false);
}

/** Reads the records from `start` up to the last of `ends` in small blocks, which a scan has already found. */
export async function* readScanned(
  files: Files,
  file: ListedFile,
  form: Form,
  start: Position,
  ends: readonly Position[],
): AsyncGenerator<Block & Position> {
  let [from, piece]: [Position, { offset: number; bytes: Buffer }] = [start, { ...start, bytes: Buffer.alloc(0) }];
  for (const end of ends) {
    if (end.offset > piece.offset + piece.bytes.length) {
      const last = ends.findLast(({ offset }) => offset <= Math.max(end.offset, from.offset + files.pieceBytes(file)));
      returnBuffer(piece.bytes);
      piece = { offset: from.offset, bytes: await files.read(file, from.offset, (last as Position).offset) };
    }
    yield { ...from, form, bytes: piece.bytes.subarray(from.offset - piece.offset, end.offset - piece.offset) };
    from = end;
  }
  returnBuffer(piece.bytes);
}

/** Regroups blocks of whole lines, of which the first starts a record on `firstLine`, into small blocks of whole records. */
export async function* wholeRecords(
  blocks: AsyncIterable<Block> | Iterable<Block>,
  delimiter: string | undefined,
  firstLine: number,
  wantedBytes?: number,
): AsyncGenerator<RecordBlock> {
  const scan: Scan = { isInQuotes: false, lines: firstLine };
  let start: Omit<RecordBlock, 'bytes' | 'nextLine'> | undefined;
  let pending: Buffer[] = [];
  try {
    for await (const large of blocks) {
      for (const block of smallBlocks(large, wantedBytes)) {
        const { form, offset, bytes } = block;
        start ??= { form, offset, line: firstLine };
        scanBlock(scan, block, unitsOf(block), delimiter);
        pending.push(bytes);
        if (offset - start.offset > MAX_LINE_BYTES) throw rowTooLong(form.path, start.line);
        if (scan.last === undefined || scan.last.offset === start.offset) continue;
        const all = pending.length === 1 ? bytes : Buffer.concat(pending);
        const length = scan.last.offset - start.offset;
        yield { ...start, bytes: all.subarray(0, length), nextLine: scan.last.line };
        pending = length < all.length ? [all.subarray(length)] : [];
        start = { form, ...scan.last };
      }
    }
  } catch (error) {
    if (error instanceof FanrayError && !('line' in error)) error.message += ` Reading stopped at line ${scan.lines}.`;
    throw error;
  }
  if (start !== undefined && pending.length > 0)
    yield { ...start, bytes: Buffer.concat(pending), nextLine: scan.lines };
}
