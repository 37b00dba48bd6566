import { HeldInput, isEager, isSource } from '../map/input.js';
import { warnOfExtra } from '../protocol/warnings.js';
import { anInteger, checkOptions, show } from '../runtime/option-rules.js';
import { checkShippable, type ModuleFunction } from '../shipping/from-module.js';
import { isInstanceWith, type Step } from './graph.js';
import { type Stream, type StreamSource, streamOf } from './stream.js';
import { pathOf } from './text/files.js';
import { anEncoding } from './text/form.js';
import type { LinesOptions } from './text/iterables.js';

export interface TextFileOptions extends LinesOptions {
  /** How much one instance reads in one epoch. Default: it follows measured time, up to 16 MiB. */
  chunkBytes?: number;
}

/** The ways to begin a stream. */
export interface StreamSources {
  /** The script reads the iterable, lazily. It may be endless. */
  from<T>(iterable: Iterable<T> | AsyncIterable<T>): Stream<Awaited<T>>;
  of<T>(...values: T[]): Stream<Awaited<T>>;
  /** The lines of a file, a folder, an S3 object or an S3 prefix. */
  textFile(place: string | URL, options?: TextFileOptions): Stream<string>;
  /** Instances of the class run on workers, each made with these arguments. */
  source<T, Args extends unknown[]>(
    type: (new (...args: Args) => StreamSource<T>) | ModuleFunction<new (...args: Args) => StreamSource<T>>,
    ...args: Args
  ): Stream<T>;
  /** Each instance on a worker is a copy of this one. */
  source<T>(instance: StreamSource<T>): Stream<T>;
}

export const stream: StreamSources = {
  from(items) {
    warnOfExtra('stream.from', arguments, 1);
    if (isSource(items)) {
      const held = isEager(items) ? new HeldInput(items) : undefined;
      return streamOf({ kind: 'items', inputs: [], items: () => held ?? new HeldInput(items) });
    }
    const hint = (items as unknown) instanceof Promise ? ' Await it first.' : '';
    throw new TypeError(`stream.from: expected an iterable or an async iterable, but got ${show(items)}.${hint}`);
  },
  of: (...values) => stream.from(values),
  textFile(place, options = {}) {
    warnOfExtra('stream.textFile', arguments, 2);
    const path = pathOf('stream.textFile', place);
    checkOptions('stream.textFile', options, { encoding: anEncoding, chunkBytes: anInteger(1, 2 ** 28) });
    const step: Step = { kind: 'text', inputs: [], text: { ...options, given: String(place), path } };
    return streamOf({ kind: 'read', inputs: [{ step }] });
  },
  source(type: unknown, ...args: unknown[]): Stream<never> {
    if (isInstanceWith(type, 'fetch')) {
      warnOfExtra('stream.source', [type, ...args], 1);
      return streamOf({ kind: 'source', inputs: [], instance: type });
    }
    checkShippable('stream.source(Class)', type);
    if (typeof type === 'function' && typeof type.prototype !== 'object')
      throw new TypeError(
        `stream.source: expected a class with fetch(collect), but got ${show(type)}. For a generator, use stream.from().`,
      );
    return streamOf({ kind: 'source', inputs: [], fn: type as Step['fn'], args });
  },
};
