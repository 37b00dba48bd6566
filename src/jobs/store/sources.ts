// The inputs that a job is told of, so that the script does not have to read them.

import { type ListedFile, placeOf } from '../../files/files.js';
import { badRowError } from '../../files/rows/bad-rows.js';
import { listRowFiles } from '../../files/rows/listing.js';
import { readFileRows } from '../../files/rows/reading.js';
import type { ReadSettings, RowsHost } from '../../files/rows/settings.js';
import { linesOf } from '../../files/text/block.js';
import { readBlocks } from '../../files/text/reading.js';
import type { NumberRange } from './lease.js';

export interface SourceInS3 {
  kind: 'objects' | 'lines' | 'rows';
  path: string;
  encoding?: string;
  settings?: ReadSettings;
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
  file: ListedFile;
  items: number;
}

/** Some items of one file, and how many of its items come before them. */
export interface SourceChunk extends SourcePosition {
  values: readonly unknown[];
}

export type ReadSource = (source: SourceInS3, from: SourcePosition | undefined) => AsyncIterable<SourceChunk>;

export function sourceReader(host: RowsHost): ReadSource {
  const { files } = host;
  async function* valuesIn(
    file: ListedFile,
    { kind, encoding, settings = {} }: SourceInS3,
  ): AsyncGenerator<readonly unknown[]> {
    if (kind === 'lines') for await (const block of readBlocks(files, file, encoding)) yield linesOf(block);
    else
      for await (const parsed of readFileRows(host, file, settings)) {
        if (!Array.isArray(parsed)) throw badRowError(parsed);
        yield parsed;
      }
  }
  async function* chunksIn(file: ListedFile, source: SourceInS3, skipped = 0): AsyncGenerator<SourceChunk> {
    let items = 0;
    for await (const values of valuesIn(file, source)) {
      yield { file, items: Math.max(items, skipped), values: values.slice(Math.max(0, skipped - items)) };
      items += values.length;
    }
  }
  return async function* (source, from) {
    const { kind, path, settings = {}, requesterPays } = source;
    const after = from?.file.name;
    if (kind === 'objects') {
      for await (const object of (await files.objects()).list(placeOf(path, requesterPays), after))
        yield { file: { path: object.url, name: object.key, size: object.size }, items: 0, values: [object] };
      return;
    }
    if (from !== undefined) yield* chunksIn(from.file, source, from.items);
    const listed =
      kind === 'rows'
        ? listRowFiles(host, { path, requesterPays, after }, settings)
        : files.list(path, requesterPays, after);
    for await (const file of listed) yield* chunksIn(file, source);
  };
}
