import { warn } from '../protocol/warnings.js';
import { aBoolean, anInteger, checkOptions, checkValue, oneOf, show } from '../runtime/option-rules.js';
import { checkShippable, type ModuleFunction } from '../shipping/from-module.js';
import { checkTakesOne } from '../tasks/second-argument.js';
import type { Context } from '../tasks/session.js';
import { iterateStream, runStream } from './ends.js';
import { isRouter, type Method, type Step, type Tap } from './graph.js';
import { checkRunOptions, checkStreamOptions, type RunOptions, type StreamOptions } from './options.js';

/** What `open` is given. */
export interface StepContext extends Context {
  /** Whether this is the stream's last epoch, after which the instance is not opened again. */
  readonly isLast: boolean;
}

/** What a step's class may have. In each epoch an instance is made, opened, given its state, used, closed and saved. */
export interface Lifecycle {
  open?(context: StepContext): unknown;
  close?(): unknown;
  saveState?(): unknown;
  loadState?(state: unknown): unknown;
}

/** An instance of the class that `stream.source` takes. */
export interface StreamSource<T> extends Lifecycle {
  init?(parallelism: number, index: number): unknown;
  /** The source ends when this returns. It must advance its position first, and then await `collect`. */
  fetch(collect: (value: T) => Promise<void>): unknown;
}

/** A function, or a class that has it as its method `Name`, or a module's export that is either. */
export type StepFunction<Name extends string, F> =
  F | (new () => Record<Name, F> & Lifecycle) | ModuleFunction<F | (new () => Record<Name, F>)>;

export interface ReduceOptions {
  /** `'each'` emits the key's running value after each element, and `'final'` one value for each key at the end. Default: `'each'`. */
  emit?: 'each' | 'final';
  /** Says that it does not matter how the function's calls are grouped, so `'final'` can combine before the shuffle. */
  associative?: boolean;
}

/** The `1` of `[word, 1] as const` becomes `number`, as adding needs. */
export type Summable<T> = {
  [At in keyof T]: T[At] extends 0 | 1 ? (0 | 1 extends T[At] ? T[At] : number) : T[At];
} extends infer Wide
  ? [Wide] extends [T]
    ? T
    : Wide
  : never;

/** Elements on their way through steps. Each method returns a new stream, and nothing runs until an end is used. */
export interface Stream<T> extends AsyncIterable<T> {
  map<R>(fn: StepFunction<'map', (value: T) => R>): Stream<Awaited<R>>;
  flatMap<R>(
    fn: StepFunction<
      'flatMap',
      (value: T) => Iterable<R> | AsyncIterable<R> | PromiseLike<Iterable<R> | AsyncIterable<R>>
    >,
  ): Stream<Awaited<R>>;
  filter<Kept extends T>(fn: (value: T) => value is Kept): Stream<Kept>;
  filter(fn: StepFunction<'filter', (value: T) => unknown>): Stream<T>;
  /** Elements whose keys are equal in value go to the same instance of the next step. */
  keyBy(fn: StepFunction<'keyBy', (value: T) => unknown>): KeyedStream<T>;
  /** The function chooses among the `count` instances of the next step. */
  partitionBy(fn: StepFunction<'partitionBy', (value: T, count: number) => number | PromiseLike<number>>): Stream<T>;
  /** Each instance of the next step gets every element. */
  broadcast(): Stream<T>;
  /** Each instance of the next step gets the elements of the instance that has its index. */
  forward(): Stream<T>;
  union<Others extends (AsyncIterable<unknown> & { readonly keyBy: unknown })[]>(
    ...others: Others
  ): Stream<T | (Others[number] extends AsyncIterable<infer Other> ? Other : never)>;
  /** How many instances the step just before has. */
  parallelism(count: number): this;
  /** The step just before is fused with neither of its neighbours. */
  disableChain(): this;
  sink(fn: StepFunction<'sink', (value: T) => unknown>): Sink;
  toArray(options?: StreamOptions): Promise<T[]>;
  /** What `for await` reads, with options. */
  values(options?: StreamOptions): AsyncIterableIterator<T>;
}

export interface KeyedStream<T> extends Stream<T> {
  /** Folds each key's elements in their order. The first is the key's value as it is. */
  reduce(
    fn: StepFunction<'reduce', (sum: Summable<T>, value: Summable<T>) => Summable<T> | PromiseLike<Summable<T>>>,
    options?: ReduceOptions,
  ): Stream<Summable<T>>;
}

/** A stream that ends on workers. */
export interface Sink {
  parallelism(count: number): Sink;
  disableChain(): Sink;
  /** Resolves once every source has ended, and the sink has had every element. */
  run(options?: RunOptions): Promise<void>;
}

/** Stands behind all three interfaces' methods but `run`. */
class Chain {
  readonly #taps: readonly Tap[];

  constructor(taps: readonly Tap[]) {
    this.#taps = taps;
  }

  map(fn: unknown): Chain {
    return chainOf(this.#step('map', fn));
  }

  flatMap(fn: unknown): Chain {
    return chainOf(this.#step('flatMap', fn));
  }

  filter(fn: unknown): Chain {
    return chainOf(this.#step('filter', fn));
  }

  keyBy(fn: unknown): Chain {
    return chainOf(this.#step('keyBy', fn));
  }

  partitionBy(fn: unknown): Chain {
    return chainOf(this.#step('partitionBy', fn));
  }

  reduce(fn: unknown, given?: ReduceOptions): Chain {
    const options = given === undefined ? {} : given;
    if (this.#taps.some(({ step }) => step.kind !== 'keyBy'))
      throw new TypeError(
        'reduce must come straight after keyBy. To reduce all the elements to one, use keyBy(() => 0).',
      );
    checkReduceOptions(given);
    return chainOf({
      ...this.#step('reduce', fn),
      reduce: { isFinal: options.emit === 'final', isAssociative: options.associative ?? false },
    });
  }

  broadcast(): Chain {
    return this.#routed('broadcast');
  }

  forward(): Chain {
    return this.#routed('forward');
  }

  union(...others: unknown[]): Chain {
    const taps = others.flatMap((other) => {
      if (other instanceof Chain) return other.#taps;
      throw new TypeError(`union: expected a stream, but got ${show(other)}. Make one with stream.from().`);
    });
    return new Chain([...this.#taps, ...taps]);
  }

  parallelism(count: number): Chain {
    const step = this.#last('parallelism');
    // The script itself reads an iterable, so the instances are those that it hands the elements to.
    return chainOf(withParallelism(step.kind === 'items' ? { kind: 'pass', inputs: [{ step }] } : step, count));
  }

  disableChain(): Chain {
    return chainOf({ ...this.#last('disableChain'), isUnchained: true });
  }

  sink(fn: unknown): Sink {
    return sinkOf(this.#step('sink', fn));
  }

  async toArray(options: StreamOptions = {}): Promise<unknown[]> {
    checkStreamOptions('toArray', options);
    return runStream({ kind: 'end', inputs: this.#taps }, options);
  }

  values(options: StreamOptions = {}): AsyncIterableIterator<unknown> {
    checkStreamOptions('values', options);
    return iterateStream({ kind: 'end', inputs: this.#taps }, options);
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<unknown> {
    return this.values();
  }

  #step(kind: Method, fn: unknown): Step {
    checkShippable(`${kind}(fn)`, fn);
    if (kind !== 'reduce' && kind !== 'partitionBy') checkTakesOne(kind, fn);
    return { kind, fn, inputs: this.#taps };
  }

  #routed(route: NonNullable<Tap['route']>): Chain {
    const earlier = this.#taps
      .map(({ step, route }) => route ?? (isRouter(step) ? step.kind : undefined))
      .find(Boolean);
    if (earlier === undefined) return new Chain(this.#taps.map(({ step }) => ({ step, route })));
    throw new TypeError(`${route}() comes straight after ${earlier}(), and both say where elements go. Leave one out.`);
  }

  #last(caller: string): Step {
    const [{ step, route }] = this.#taps as [Tap];
    if (this.#taps.length === 1 && route === undefined) return step;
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

function chainOf(step: Step): Chain {
  return new Chain([{ step }]);
}

function sinkOf(step: Step): Sink {
  return {
    parallelism: (count) => sinkOf(withParallelism(step, count)),
    disableChain: () => sinkOf({ ...step, isUnchained: true }),
    async run(options = {}) {
      checkRunOptions(options);
      await runStream(step, options);
    },
  };
}

export function streamOf<T>(step: Step): Stream<T> {
  return chainOf(step) as unknown as Stream<T>;
}
