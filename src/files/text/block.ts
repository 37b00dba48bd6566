// Finds the line breaks in encoded bytes, and decodes blocks of whole lines.

import { isAscii, isUtf8 } from 'node:buffer';
import { FanrayError, quote } from '../../common/errors.js';
import type { Form } from './form.js';

export const MAX_LINE_BYTES = 64 * 2 ** 20;

const SMALL_BYTES = 64 * 1024;

const LF = 10;
const CR = 13;

/** Whole lines of a file, not decoded yet. */
export interface Block {
  form: Form;
  /** The block's offset in the file, or in the unpacked text of a gzip file. */
  offset: number;
  bytes: Buffer;
}

/**
 * The size of a code unit. In no encoding that TextDecoder knows is a line break's unit a part of any other character.
 */
export function unitOf({ encoding }: Form): number {
  return encoding.startsWith('utf-16') ? 2 : 1;
}

function unitAt(bytes: Buffer, at: number, { encoding }: Form): number {
  if (encoding === 'utf-16le') return bytes.readUInt16LE(at);
  return encoding === 'utf-16be' ? bytes.readUInt16BE(at) : (bytes[at] as number);
}

/** Where the first line break that starts at `from` or later begins, or -1. */
export function nextBreak(bytes: Buffer, from: number, form: Form): number {
  const unit = unitOf(form);
  for (let at = from; at + unit <= bytes.length; at += unit) {
    const code = unitAt(bytes, at, form);
    if (code === LF || code === CR) return at;
  }
  return -1;
}

/** Where the break at `at` ends, or -1 if it is a CR of which the bytes do not show whether an LF follows. */
export function breakEnd(bytes: Buffer, at: number, form: Form): number {
  const unit = unitOf(form);
  if (unitAt(bytes, at, form) === LF) return at + unit;
  if (at + 2 * unit > bytes.length) return -1;
  return at + (unitAt(bytes, at + unit, form) === LF ? 2 : 1) * unit;
}

/** Where the last line that is surely complete ends, or 0. */
export function lastBreakEnd(bytes: Buffer, form: Form): number {
  const unit = unitOf(form);
  for (let at = bytes.length - unit - (bytes.length % unit); at >= 0; at -= unit) {
    const code = unitAt(bytes, at, form);
    if (code === LF || (code === CR && at + 2 * unit <= bytes.length)) return at + unit;
  }
  return 0;
}

export function tooLong({ path }: Form, offset: number): FanrayError {
  return new FanrayError(
    `${quote(path)} has a line, near byte ${offset}, that is longer than the limit of ${MAX_LINE_BYTES / 2 ** 20} MiB. ` +
      'Read that file in another way, such as in a task.',
  );
}

/**
 * Cuts a block into small ones between lines. The lines of a small block are freed before the garbage collector has to
 * move them.
 */
export function* smallBlocks({ form, offset, bytes }: Block, wantedBytes = SMALL_BYTES): Generator<Block> {
  for (let from = 0, size = wantedBytes; from < bytes.length; ) {
    const length = from + size >= bytes.length ? size : lastBreakEnd(bytes.subarray(from, from + size), form);
    if (length > 0) yield { form, offset: offset + from, bytes: bytes.subarray(from, from + length) };
    from += length;
    size = length > 0 ? wantedBytes : 2 * size;
  }
}

/** What a block has from an offset of its file on, which may be all of it or nothing. */
export function restOf({ form, offset, bytes }: Block, from: number): Block {
  return { form, offset: Math.max(offset, from), bytes: bytes.subarray(Math.max(0, from - offset)) };
}

/** The lines, without their breaks. */
export function linesOf(block: Block): string[] {
  const { form, bytes } = block;
  if (bytes.length > MAX_LINE_BYTES)
    for (const line of splitBytes(block)) if (line.bytes.length > MAX_LINE_BYTES) throw tooLong(form, line.offset);
  const text = textOf(block);
  const lines = text.split(text.includes('\r') ? /\r\n?|\n/ : '\n');
  if (lines.at(-1) === '') lines.pop();
  return lines;
}

/** `line` is the number of the block's first line, if that is known. */
export function textOf(block: Block, line?: number): string {
  const text = decode(block.bytes, block.form);
  if (text === undefined) throw invalid(block, line);
  return text;
}

/** One character for each code unit, which is enough to find ASCII characters and their offsets. */
export function unitsOf({ form: { encoding }, bytes }: Pick<Block, 'form' | 'bytes'>): string {
  if (encoding === 'utf-16be')
    return Buffer.from(bytes.subarray(0, bytes.length & ~1))
      .swap16()
      .toString('utf16le');
  return bytes.toString(encoding === 'utf-16le' ? 'utf16le' : 'latin1');
}

export function countBreaks(text: string): number {
  let count = 0;
  for (let at = text.indexOf('\n'); at !== -1; at = text.indexOf('\n', at + 1)) count++;
  for (let at = text.indexOf('\r'); at !== -1; at = text.indexOf('\r', at + 1)) if (text[at + 1] !== '\n') count++;
  return count;
}

function decode(bytes: Buffer, { encoding }: Form): string | undefined {
  // Latin-1 is several times as quick to decode.
  if (encoding === 'utf-8' && isAscii(bytes)) return bytes.toString('latin1');
  if (encoding === 'utf-8') return isUtf8(bytes) ? bytes.toString() : undefined;
  const decoder = new TextDecoder(encoding, { fatal: true, ignoreBOM: true });
  try {
    // Unless it streams, some versions of Node read windows-1252 as Latin-1, and so lose the euro sign and the quotes.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    return undefined;
  }
}

function* splitBytes({ form, offset, bytes }: Block): Generator<Block> {
  for (let from = 0; from < bytes.length; ) {
    const found = nextBreak(bytes, from, form);
    const to = found === -1 ? bytes.length : found;
    yield { form, offset: offset + from, bytes: bytes.subarray(from, to) };
    from = to + unitOf(form);
  }
}

function invalid(block: Block, firstLine: number | undefined): FanrayError {
  const { form } = block;
  let { offset } = block;
  for (const line of splitBytes(block)) {
    offset = line.offset;
    if (decode(line.bytes, form) === undefined) break;
  }
  const before = unitsOf({ form, bytes: block.bytes.subarray(0, offset - block.offset) });
  const which = firstLine === undefined ? 'the line that' : `line ${firstLine + countBreaks(before)}, which`;
  const remedy =
    form.start > 0
      ? 'Its byte-order mark says that it is, whatever the option `encoding` does, so the file is damaged'
      : "If it is text, set the option `encoding` to what it was saved as, such as 'windows-1252'";
  return new FanrayError(
    `${quote(form.path)} is not valid ${form.encoding}, in ${which} starts at byte ${offset}. ${remedy}.`,
  );
}
