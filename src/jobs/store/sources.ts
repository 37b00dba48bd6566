// The inputs that a job is told of, so that the script does not have to read them.

import { linesOf } from '../../streams/text/block.js';
import { type Files, placeOf, type TextFile } from '../../streams/text/files.js';
import { readBlocks } from '../../streams/text/reading.js';
import type { NumberRange } from './lease.js';

export interface SourceInS3 {
  kind: 'objects' | 'lines';
  path: string;
  encoding?: string;
  requesterPays?: boolean;
}

export type SourceDescription = SourceInS3 | ({ kind: 'range' } & NumberRange);

const descriptions = new WeakMap<object, SourceDescription>();

/** Notes what an iterable yields, and returns it. */
export function described<Source extends object>(source: Source, description: SourceDescription | undefined): Source {
  if (description !== undefined) descriptions.set(source, description);
  return source;
}

export function descriptionOf(source: object): SourceDescription | undefined {
  return descriptions.get(source);
}

/** A place in a source: after so many items of one file. An object that is only listed counts as a file of one item. */
export interface SourcePosition {
  file: TextFile;
  items: number;
}

/** Some items of one file, and how many of its items come before them. */
export interface SourceChunk extends SourcePosition {
  values: readonly unknown[];
}

export type ReadSource = (source: SourceInS3, from: SourcePosition | undefined) => AsyncIterable<SourceChunk>;

export function sourceReader(files: Files): ReadSource {
  async function* linesIn(file: TextFile, encoding: string | undefined, skipped = 0): AsyncGenerator<SourceChunk> {
    let items = 0;
    for await (const block of readBlocks(files, file, encoding)) {
      const lines = linesOf(block);
      yield { file, items: Math.max(items, skipped), values: lines.slice(Math.max(0, skipped - items)) };
      items += lines.length;
    }
  }
  return async function* ({ kind, path, encoding, requesterPays }, from) {
    const after = from?.file.name;
    if (kind === 'objects') {
      for await (const object of (await files.objects()).list(placeOf(path, requesterPays), after))
        yield { file: { path: object.url, name: object.key, size: object.size }, items: 0, values: [object] };
      return;
    }
    if (from !== undefined) yield* linesIn(from.file, encoding, from.items);
    for await (const file of files.list(path, requesterPays, after)) yield* linesIn(file, encoding);
  };
}
