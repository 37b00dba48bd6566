// Cuts a file of lines. The driver reads only what workers cannot.

import { restOf, smallBlocks } from '../../files/text/block.js';
import { formOf, HEAD_BYTES, isGzip } from '../../files/text/form.js';
import type { TextPart } from '../../files/text/part.js';
import { readBlocks, readByteRange } from '../../files/text/reading.js';
import { type Cut, type Cutting, goesWhole } from './cuts.js';

export async function* cutText(cutting: Cutting, encoding: string | undefined): AsyncGenerator<Cut> {
  const { tasks, quota, file } = cutting;
  const { files } = tasks.host;
  const [size, start] = [file.size as number, cutting.from.offset];
  const isShared = tasks.isShared(file.path);
  const whole: Cut = { bytes: size, isLast: true, content: { part: { kind: 'whole', file, encoding } } };
  if (goesWhole(cutting)) return yield whole;
  const head = await files.read(file, 0, HEAD_BYTES);
  if (isGzip(head)) return goesWhole(cutting, true) ? yield whole : yield* unpack(cutting, encoding);
  const form = formOf(file.path, head, encoding);
  for (let from = start; from < size; ) {
    const range: [number, number] = [from, Math.min(size, from + quota.size)];
    const part: TextPart = isShared
      ? { kind: 'range', file, form, range }
      : { kind: 'block', block: await readByteRange(files, file, form, range) };
    const isLast = range[1] === size;
    yield { bytes: range[1] - from, isLast, content: { part, offset: isLast ? undefined : range[1] } };
    from = range[1];
  }
}

/** Offsets are in the unpacked text, and at the start of a line. */
async function* unpack({ tasks, quota, file, from }: Cutting, encoding: string | undefined): AsyncGenerator<Cut> {
  for await (const large of readBlocks(tasks.host.files, file, encoding)) {
    for (const block of smallBlocks(restOf(large, from.offset), quota.size)) {
      const { offset, bytes } = block;
      yield { bytes: bytes.length, content: { part: { kind: 'block', block }, offset: offset + bytes.length } };
    }
  }
}
