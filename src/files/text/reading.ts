// Reads a file as blocks of whole lines, by byte range or from start to end.

import { preceded } from '../../common/async.js';
import { FanrayError, quote } from '../../common/errors.js';
import type { Files, ListedFile } from '../files.js';
import { type Block, breakEnd, lastBreakEnd, MAX_LINE_BYTES, nextBreak, tooLong, unitOf } from './block.js';
import { type Form, formOf, isGzip } from './form.js';
import { gunzip } from './gunzip.js';

/** How far past its end a range is first read, for the rest of its last line. */
const OVERHANG_BYTES = 16 * 1024;

/**
 * Reads the lines of a byte range. Both ends of the range move forward to just after the next line break, so
 * neighbouring ranges share no line and miss none.
 */
export async function readByteRange(
  files: Files,
  file: ListedFile,
  form: Form,
  range: [from: number, to: number],
): Promise<Block> {
  const size = file.size as number;
  const [from, to] = range.map((at) => (at >= size ? size : at - (at % unitOf(form)))) as [number, number];
  let bytes = await files.read(file, from, to + OVERHANG_BYTES);
  /** Moves an offset in `bytes` to the start of the next line, and reads more of the file if it must. */
  const boundary = async (at: number): Promise<number> => {
    if (from + at === 0) return form.start;
    for (;;) {
      const found = nextBreak(bytes, at, form);
      const end = found === -1 ? -1 : breakEnd(bytes, found, form);
      if (end !== -1 || from + bytes.length === size) return end === -1 ? bytes.length : end;
      if (found === -1 && bytes.length - at > MAX_LINE_BYTES + 1) throw tooLong(form, from + at);
      const next = from + bytes.length;
      bytes = Buffer.concat([bytes, await files.read(file, next, next + OVERHANG_BYTES + 3 * (bytes.length - at))]);
    }
  };
  const isInsideLine = from > 0 && nextBreak(bytes.subarray(0, to - from), 0, form) === -1;
  const start = isInsideLine ? 0 : await boundary(0);
  const end = isInsideLine ? 0 : await boundary(to - from);
  return { form, offset: from + start, bytes: bytes.subarray(start, end) };
}

/** Reads a range that starts and ends between lines. */
export async function* readWholeLines(
  files: Files,
  file: ListedFile,
  form: Form,
  [from, to]: [from: number, to: number],
): AsyncGenerator<Block> {
  for (let offset = from, size = files.pieceBytes(file); offset < to; ) {
    const bytes = await files.read(file, offset, Math.min(to, offset + size));
    const length = offset + size >= to ? to - offset : lastBreakEnd(bytes, form);
    if (length > 0) yield { form, offset, bytes: bytes.subarray(0, length) };
    else size *= 2;
    offset += length;
  }
}

/** All the lines of a file, which may be gzip, from its start and with little of it in memory. */
export function readBlocks(files: Files, file: ListedFile, encoding: string | undefined): AsyncGenerator<Block> {
  return blocksIn(files.chunks(file), file.path, encoding);
}

export async function* blocksIn(
  chunks: AsyncGenerator<Buffer>,
  path: string,
  encoding: string | undefined,
): AsyncGenerator<Block> {
  let form: Form | undefined;
  let pending: Buffer[] = [];
  let pendingBytes = 0;
  let offset = 0;
  /** A long line is joined and searched again only each time that it has doubled. */
  let enoughBytes = 4;
  const take = (isEnd: boolean): Block => {
    const all = pending.length === 1 ? (pending[0] as Buffer) : Buffer.concat(pending);
    form ??= formOf(path, all, encoding);
    const start = offset === 0 ? form.start : 0;
    const end = Math.max(start, isEnd ? all.length : lastBreakEnd(all, form));
    if (all.length - end > MAX_LINE_BYTES + 3) throw tooLong(form, offset + end);
    const block = { form, offset: offset + start, bytes: all.subarray(start, end) };
    pending = [all.subarray(end)];
    pendingBytes = all.length - end;
    offset += end;
    enoughBytes = pendingBytes > OVERHANG_BYTES ? 2 * pendingBytes : 0;
    return block;
  };
  for await (const chunk of unpacked(chunks, path)) {
    pending.push(chunk);
    pendingBytes += chunk.length;
    if (pendingBytes >= enoughBytes) yield take(false);
  }
  yield take(true);
}

async function* unpacked(chunks: AsyncGenerator<Buffer>, path: string): AsyncGenerator<Buffer> {
  const { done, value: first } = await chunks.next();
  if (done) return;
  const all = preceded([first], chunks);
  try {
    yield* isGzip(first) ? gunzip(all) : all;
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).code?.startsWith('Z_')) throw error;
    throw new FanrayError(
      `${quote(path)} is gzip that is damaged or cut short (${(error as Error).message}). Fetch or make it again.`,
      { cause: error },
    );
  } finally {
    await chunks.return(undefined);
  }
}
