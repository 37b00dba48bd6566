// `stream`, and the builder behind the methods of a stream.

import { leavable } from '../common/async.js';
import { FanrayError } from '../common/errors.js';
import { warn, warnOfExtra } from '../common/warnings.js';
import { pathOf } from '../files/files.js';
import { placeReadBy } from '../files/in-use.js';
import { readSettingsOf, TEXT_RULES, writeSettingsOf } from '../files/rows/settings.js';
import { HeldInput, isEager, isSource } from '../map/input.js';
import { WRITING_RULES, type WriteRowsOptions, type WrittenRows } from '../options/row-options.js';
import { aBoolean, anInteger, checkOptions, checkValue, oneOf, show } from '../options/rules.js';
import { checkRunOptions, checkStreamOptions, type RunOptions, type StreamOptions } from '../options/stream-options.js';
import { checkShippable, isModuleFunction, type Shippable } from '../shipping/from-module.js';
import {
  isClassStep,
  isInstanceWith,
  isRouter,
  type Step,
  type StepMethod,
  type StepOutput,
  type StreamOutput,
} from '../streams/graph.js';
import { checkOpening, expectRun, noteAwaited, noteRun } from '../streams/step-checks.js';
import type { ReduceOptions, Sink, Stream, StreamSources } from '../streams/types.js';
import { isBatched } from './batched.js';
import { currentSession } from './current-session.js';
import { startStream } from './process-session.js';

/**
 * Begins a stream: elements that flow through steps on workers, with keyed state and checkpoints.
 *
 * @example
 * ```ts
 * const counts = await stream
 *   .textFile('books/')
 *   .flatMap((line) => line.split(' ').map((word) => ({ word, count: 1 })))
 *   .keyBy(({ word }) => word)
 *   .reduce((a, b) => ({ ...a, count: a.count + b.count }), { emit: 'final' })
 *   .toArray();
 * ```
 */
export const stream: StreamSources = {
  from(items) {
    warnOfExtra('stream.from', arguments, 1);
    if (isSource(items)) {
      const held = isEager(items) ? new HeldInput(items) : undefined;
      return streamOf({
        kind: 'items',
        inputs: [],
        items: () => held ?? new HeldInput(items),
        itemsPath: placeReadBy(items),
      });
    }
    const hint = (items as unknown) instanceof Promise ? ' Await it first.' : '';
    throw new TypeError(`stream.from: expected an iterable or an async iterable, but got ${show(items)}.${hint}`);
  },
  of: (...values) => stream.from(values),
  textFile(place, options = {}) {
    warnOfExtra('stream.textFile', arguments, 2);
    const path = pathOf('stream.textFile', place);
    checkOptions('stream.textFile', options, TEXT_RULES);
    const step: Step = { kind: 'text', inputs: [], text: { ...options, given: String(place), path } };
    return streamOf({ kind: 'read', inputs: [{ step }] });
  },
  rows(place, options = {}) {
    warnOfExtra('stream.rows', arguments, 2);
    const path = pathOf('stream.rows', place);
    const settings = readSettingsOf('stream.rows', options);
    const { chunkBytes, requesterPays, onBadRow } = options;
    const text = { given: String(place), path, chunkBytes, requesterPays };
    const rows = { settings, onBadRow: onBadRow === 'error' ? undefined : onBadRow };
    return streamOf({ kind: 'read', inputs: [{ step: { kind: 'text', inputs: [], text, rows } }] });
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

/** Implements `Stream` and `KeyedStream`. */
class StreamBuilder {
  readonly #outputs: readonly StepOutput[];

  constructor(outputs: readonly StepOutput[]) {
    this.#outputs = outputs;
  }

  map(fn: unknown, ...args: unknown[]): StreamBuilder {
    return chainOf(this.#step('map', fn, args));
  }

  flatMap(fn: unknown, ...args: unknown[]): StreamBuilder {
    return chainOf(this.#step('flatMap', fn, args));
  }

  filter(fn: unknown, ...args: unknown[]): StreamBuilder {
    return chainOf(this.#step('filter', fn, args));
  }

  keyBy(fn: unknown, ...args: unknown[]): StreamBuilder {
    return chainOf(this.#step('keyBy', fn, args));
  }

  partitionBy(fn: unknown, ...args: unknown[]): StreamBuilder {
    return chainOf(this.#step('partitionBy', fn, args));
  }

  reduce(fn: unknown, given?: ReduceOptions): StreamBuilder {
    const options = given === undefined ? {} : given;
    const isKeyed = this.#outputs.every(({ step }) => step.kind === 'keyBy');
    if (!isKeyed && this.#outputs.some(({ step, route }) => route !== undefined || isRouter(step)))
      throw new TypeError('reduce must come straight after keyBy, or after no step that says where elements go.');
    if (isBatched(fn))
      throw new TypeError('reduce combines two values at a time, so its function cannot be `batched`.');
    warnOfExtra('reduce', arguments, 2);
    checkReduceOptions(given);
    return chainOf({
      ...this.#step('reduce', fn, []),
      // With no key, all the elements go to one instance.
      ...(!isKeyed && { inputs: [{ step: { kind: 'keyBy', inputs: this.#outputs } }], parallelism: 1 }),
      reduce: { isFinal: options.emit === 'final', isAssociative: options.associative ?? false },
    });
  }

  broadcast(): StreamBuilder {
    warnOfExtra('broadcast', arguments, 0);
    return this.#routed('broadcast');
  }

  forward(): StreamBuilder {
    warnOfExtra('forward', arguments, 0);
    return this.#routed('forward');
  }

  union(...others: unknown[]): StreamBuilder {
    const outputs = others.flatMap((other) => {
      if (other instanceof StreamBuilder) return other.#outputs;
      throw new TypeError(`union: expected a stream, but got ${show(other)}. Make one with stream.from().`);
    });
    return new StreamBuilder([...this.#outputs, ...outputs]);
  }

  parallelism(count: number): StreamBuilder {
    const step = this.#last('parallelism');
    // The script itself reads an iterable, so the instances are those that it hands the elements to.
    return chainOf(withParallelism(step.kind === 'items' ? { kind: 'pass', inputs: [{ step }] } : step, count));
  }

  disableChain(): StreamBuilder {
    return chainOf({ ...this.#last('disableChain'), isUnchained: true });
  }

  sink(fn: unknown, ...args: unknown[]): Sink {
    const step = this.#step('sink', fn, args);
    expectRun(step);
    return sinkOf(step, step);
  }

  async writeRows(place: string | URL, options: WriteRowsOptions & RunOptions = {}): Promise<WrittenRows> {
    warnOfExtra('writeRows', arguments, 2);
    const path = pathOf('writeRows', place);
    checkRunOptions(options, 'writeRows', WRITING_RULES);
    const settings = writeSettingsOf('writeRows', path, options);
    const write = { given: String(place), path, settings, overwrite: options.overwrite ?? false };
    const running = Object.entries(options).filter(([name]) => !Object.hasOwn(WRITING_RULES, name));
    const [written] = await runStream({ kind: 'write', inputs: this.#outputs, write }, Object.fromEntries(running));
    return written as WrittenRows;
  }

  async toArray(options: StreamOptions = {}): Promise<unknown[]> {
    checkStreamOptions('toArray', options);
    warnOfExtra('toArray', arguments, 1);
    return runStream({ kind: 'end', inputs: this.#outputs }, options);
  }

  values(options: StreamOptions = {}): AsyncIterableIterator<unknown> {
    checkStreamOptions('values', options);
    warnOfExtra('values', arguments, 1);
    return iterateStream({ kind: 'end', inputs: this.#outputs }, options);
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<unknown> {
    return this.values();
  }

  #step(kind: StepMethod, given: unknown, args: readonly unknown[]): Step {
    if (!isInstanceWith(given, kind)) checkShippable(`${kind}(fn)`, given);
    const step: Step = {
      kind,
      inputs: this.#outputs,
      ...(isInstanceWith(given, kind) ? { instance: given } : { fn: given as Shippable }),
    };
    const takesArgs = step.fn !== undefined && (isClassStep(step) || isModuleFunction(step.fn));
    if (isClassStep(step)) checkOpening(step);
    else if (kind !== 'reduce' && kind !== 'partitionBy') checkTakesOne(kind, given as Shippable);
    if (!takesArgs) warnOfExtra(kind, [given, ...args], 1);
    return takesArgs && args.length > 0 ? { ...step, args } : step;
  }

  #routed(route: NonNullable<StepOutput['route']>): StreamBuilder {
    const earlier = this.#outputs
      .map(({ step, route }) => route ?? (isRouter(step) ? step.kind : undefined))
      .find(Boolean);
    if (earlier === undefined) return new StreamBuilder(this.#outputs.map(({ step }) => ({ step, route })));
    throw new TypeError(`${route}() comes straight after ${earlier}(), and both say where elements go. Leave one out.`);
  }

  #last(caller: string): Step {
    const [{ step, route }] = this.#outputs as [StepOutput];
    if (this.#outputs.length === 1 && route === undefined) return step;
    throw new TypeError(
      `${caller}() is for the step just before it, and ${route ?? 'union'}() is no step. Move it behind the next one.`,
    );
  }
}

/** An array's `reduce` takes a seed where this one takes options. */
function checkReduceOptions(options: ReduceOptions | undefined): void {
  if (options === undefined) return;
  const noSeed =
    "reduce takes options, and no seed: each key's first element is its first value. Map the elements to the form of the sum first.";
  try {
    checkOptions('reduce', options, { emit: oneOf('each', 'final'), associative: aBoolean });
  } catch (error) {
    if (!Object.hasOwn(Object(options), 'emit')) (error as Error).message += ` ${noSeed}`;
    throw error;
  }
  if (Object.keys(options).length === 0)
    warn({ code: 'FANRAY_MISSING_ARGUMENT', message: `The empty object is ignored, as ${noSeed}` });
}

function withParallelism(step: Step, parallelism: number): Step {
  checkValue('parallelism: the count', parallelism, anInteger(1, 1000));
  return { ...step, parallelism };
}

function chainOf(step: Step): StreamBuilder {
  return new StreamBuilder([{ step }]);
}

/** `first` is the step that `sink` made, before any change to its parallelism. */
function sinkOf(step: Step, first: Step): Sink {
  const sink: Sink = {
    parallelism: (count) => sinkOf(withParallelism(step, count), first),
    disableChain: () => sinkOf({ ...step, isUnchained: true }, first),
    async run(options = {}) {
      noteRun(first);
      checkRunOptions(options);
      warnOfExtra('run', arguments, 1);
      await runStream(step, options);
    },
  };
  return Object.defineProperty(sink, 'then', { get: () => noteAwaited(first) });
}

function streamOf<T>(step: Step): Stream<T> {
  return chainOf(step) as unknown as Stream<T>;
}

/** A stream's elements have no index, as several instances of a step share them. */
function checkTakesOne(step: string, fn: Shippable): void {
  const parameter = typeof fn === 'function' && fn.length > 1 ? currentSession().secondParameterOf?.(fn) : undefined;
  if (parameter === undefined) return;
  warn({
    code: 'FANRAY_MISSING_ARGUMENT',
    place: parameter.place,
    message:
      `A stream's ${step} gives its function no index, so the parameter \`${parameter.name}\` (${parameter.place}) is ` +
      'undefined. Number the elements before they enter the stream, or tell them by their content.',
  });
}

function start(end: Step, options: RunOptions): StreamOutput {
  const output = startStream(currentSession(), end, { ...options });
  if (output !== undefined) return output;
  throw new FanrayError(
    'A stream was run inside a worker, where that is not available. Run it from the script, or use map() and lines().',
  );
}

async function runStream(end: Step, options: RunOptions): Promise<unknown[]> {
  const all: unknown[] = [];
  for await (const batch of start(end, options).batches()) for (const value of batch) all.push(value);
  return all;
}

function iterateStream(end: Step, options: RunOptions): AsyncIterableIterator<unknown> {
  const output = start(end, options);
  async function* values(): AsyncGenerator<unknown> {
    for await (const batch of output.batches()) {
      for (const value of batch) {
        options.signal?.throwIfAborted();
        yield value;
      }
    }
  }
  return leavable(values(), () => output.leave());
}
