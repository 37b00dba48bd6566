import type { S3Object } from '../../backends/ports.js';
import { warnOfExtra } from '../../protocol/warnings.js';
import { checkOptions, show } from '../../runtime/option-rules.js';
import { currentSession } from '../../tasks/session.js';
import { linesOf } from './block.js';
import { Files, isInS3, pathOf, placeOf } from './files.js';
import { anEncoding } from './form.js';
import { readBlocks } from './reading.js';

export interface LinesOptions {
  /** For files without a byte-order mark: any name that `TextDecoder` knows. Default: `'utf-8'`. */
  encoding?: string;
}

/** The lines of a file, a folder, an S3 object or an S3 prefix, read as they are asked for by whoever calls it. */
export function lines(place: string | URL, options: LinesOptions = {}): AsyncIterable<string> {
  warnOfExtra('lines', arguments, 2);
  const path = pathOf('lines', place);
  checkOptions('lines', options, { encoding: anEncoding });
  const { encoding } = options;
  return {
    async *[Symbol.asyncIterator]() {
      const files = new Files(currentSession());
      for await (const file of files.list(path)) {
        for await (const block of readBlocks(files, file, encoding)) for (const line of linesOf(block)) yield line;
      }
    },
  };
}

/** The objects whose keys start with a prefix, such as `s3://logs/2026/`, in the order of their keys. */
export function s3Objects(prefix: string): AsyncIterable<S3Object> {
  warnOfExtra('s3Objects', arguments, 1);
  if (typeof prefix !== 'string' || !isInS3(prefix) || placeOf(prefix).bucket === '')
    throw new TypeError(`s3Objects: expected s3://bucket/prefix, but got ${show(prefix)}.`);
  return {
    async *[Symbol.asyncIterator]() {
      yield* (await new Files(currentSession()).objects()).list(placeOf(prefix));
    },
  };
}
