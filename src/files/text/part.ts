// The unit of text that the driver gives to a worker.

import type { Files, ListedFile } from '../files.js';
import { type Block, smallBlocks } from './block.js';
import type { Form } from './form.js';
import { readBlocks, readByteRange } from './reading.js';

/** Text for a worker: a whole file or a byte range, which it reads for itself, or what the driver has read for it. */
export type TextPart =
  | { kind: 'whole'; file: ListedFile; encoding: string | undefined }
  | { kind: 'range'; file: ListedFile; form: Form; range: [from: number, to: number] }
  | { kind: 'block'; block: Block };

export async function* blocksOf(files: Files, part: TextPart): AsyncGenerator<Block> {
  if (part.kind === 'whole')
    for await (const block of readBlocks(files, part.file, part.encoding)) yield* smallBlocks(block);
  else
    yield* smallBlocks(
      part.kind === 'block' ? part.block : await readByteRange(files, part.file, part.form, part.range),
    );
}
