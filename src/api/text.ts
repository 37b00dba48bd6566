// `lines` and `s3Objects`, which read text and list objects for whoever calls them.

import type { S3Object } from '../backends/ports.js';
import { warnOfExtra } from '../common/warnings.js';
import { Files, isInS3, pathOf, placeOf } from '../files/files.js';
import { beingRead, readsFrom } from '../files/in-use.js';
import { linesOf } from '../files/text/block.js';
import { anEncoding } from '../files/text/form.js';
import { readBlocks } from '../files/text/reading.js';
import { described } from '../jobs/store/sources.js';
import { aBoolean, checkOptions, show } from '../options/rules.js';
import type { BucketOptions, LinesOptions } from '../streams/types.js';
import { currentSession } from './current-session.js';

/**
 * Yields the lines of a file, a folder, a pattern with wildcards, or a place in S3. They are read by whoever iterates, as they are
 * asked for.
 *
 * @example
 * ```ts
 * const lengths = await map((line) => line.length, lines('s3://logs/2026/'));
 * ```
 */
export function lines(place: string | URL, options: LinesOptions = {}): AsyncIterable<string> {
  warnOfExtra('lines', arguments, 2);
  const path = pathOf('lines', place);
  checkOptions('lines', options, { encoding: anEncoding, requesterPays: aBoolean });
  const { encoding, requesterPays } = options;
  const source: AsyncIterable<string> = {
    async *[Symbol.asyncIterator]() {
      const files = new Files(currentSession());
      const endUse = beingRead.add(path);
      try {
        for await (const file of files.list(path, requesterPays)) {
          for await (const block of readBlocks(files, file, encoding)) for (const line of linesOf(block)) yield line;
        }
      } finally {
        endUse();
      }
    },
  };
  return described(
    readsFrom(source, path),
    isInS3(path) ? { kind: 'lines', path, encoding, requesterPays } : undefined,
  );
}

/**
 * Yields the objects whose keys start with a prefix, in the order of their keys.
 *
 * @example
 * ```ts
 * const names = await map(({ key }) => key.toUpperCase(), s3Objects('s3://logs/2026/'));
 * ```
 */
export function s3Objects(prefix: string, options?: BucketOptions): AsyncIterable<S3Object> {
  warnOfExtra('s3Objects', arguments, 'requesterPays' in Object(options) ? 2 : 1);
  const requesterPays = options?.requesterPays;
  if (requesterPays !== undefined) checkOptions('s3Objects', options, { requesterPays: aBoolean });
  if (typeof prefix !== 'string' || !isInS3(prefix) || placeOf(prefix).bucket === '')
    throw new TypeError(`s3Objects: expected s3://bucket/prefix, but got ${show(prefix)}.`);
  const source: AsyncIterable<S3Object> = {
    async *[Symbol.asyncIterator]() {
      yield* (await new Files(currentSession()).objects()).list(placeOf(prefix, requesterPays));
    },
  };
  return described(source, { kind: 'objects', path: prefix, requesterPays });
}
