// The public types of streams.

import type { RowsOptions, WriteRowsOptions, WrittenRows } from '../options/row-options.js';
import type { RunOptions, StreamOptions } from '../options/stream-options.js';
import type { ModuleFunction } from '../shipping/from-module.js';
import type { Context } from '../tasks/session.js';

/** What `open` is given. */
export interface StepContext extends Context {
  /** Whether this is the first time that the instance is opened. After a fault it may be so again. */
  readonly isFirst: boolean;
  /** Whether this is the stream's last epoch, after which the instance is not opened again. */
  readonly isLast: boolean;
}

/** What a step's class may have. In each epoch an instance is made, opened, given its state, used, closed and saved. */
export interface Lifecycle {
  /** Called at the start of each epoch, to open connections and files. */
  open?(context: StepContext): unknown;
  /** Called at the end of each epoch, to flush and close what `open` opened. */
  close?(): unknown;
  /** Gives the state to keep for the next epoch. Without it, the instance's fields are kept. */
  saveState?(): unknown;
  /** Takes back what `saveState` gave. */
  loadState?(state: unknown): unknown;
}

/** An instance of the class that `stream.source` takes. */
export interface StreamSource<T> extends Lifecycle {
  /** Tells the instance how many there are and which one it is, so that each can read its own part. */
  init?(parallelism: number, index: number): unknown;
  /** The source ends when this returns. It may advance its position before or after it awaits `collect`. */
  fetch(collect: (value: T) => Promise<void>): unknown;
}

/**
 * A function, a class or an instance that has it as its method `Name`, or a module's export that is a function or a
 * class.
 */
export type StepFunction<Name extends string, F, Args extends unknown[] = []> =
  | F
  | (new (
      ...args: Args
    ) => Record<Name, F> & Lifecycle)
  | (Record<Name, F> & Lifecycle)
  | ModuleFunction<F | (new (...args: Args) => Record<Name, F>)>;

/** The options of a stream's `reduce`. */
export interface ReduceOptions {
  /**
   * `'each'` emits the key's running value after each element, and `'final'` one value for each key at the end.
   * Default: `'each'`.
   */
  emit?: 'each' | 'final';
  /**
   * Says that it does not matter how the function's calls are grouped, so `'final'` can combine before the shuffle.
   * Default: `false`.
   */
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
  /**
   * Replaces each element with what `fn` gives for it. Here and in the other steps, `args` are for a class's constructor.
   *
   * @example
   * ```ts
   * const lengths = await stream.of('a', 'bb').map((word) => word.length).toArray();
   * ```
   */
  map<R, Args extends unknown[] = []>(
    fn: StepFunction<'map', (value: T) => R, Args>,
    ...args: Args
  ): Stream<Awaited<R>>;
  /** Replaces each element with all those of the iterable that `fn` gives for it. */
  flatMap<R, Args extends unknown[] = []>(
    fn: StepFunction<
      'flatMap',
      (value: T) => Iterable<R> | AsyncIterable<R> | PromiseLike<Iterable<R> | AsyncIterable<R>>,
      Args
    >,
    ...args: Args
  ): Stream<Awaited<R>>;
  /** Keeps the elements that pass a type guard, and narrows their type. */
  filter<Kept extends T>(fn: (value: T) => value is Kept): Stream<Kept>;
  /** Keeps the elements for which `fn` gives a truthy value. */
  filter<Args extends unknown[] = []>(
    fn: StepFunction<'filter', (value: T) => unknown, Args>,
    ...args: Args
  ): Stream<T>;
  /** Elements whose keys are equal in value go to the same instance of the next step. */
  keyBy<Args extends unknown[] = []>(
    fn: StepFunction<'keyBy', (value: T) => unknown, Args>,
    ...args: Args
  ): KeyedStream<T>;
  /** The function chooses among the `count` instances of the next step. */
  partitionBy<Args extends unknown[] = []>(
    fn: StepFunction<'partitionBy', (value: T, count: number) => number | PromiseLike<number>, Args>,
    ...args: Args
  ): Stream<T>;
  /**
   * Folds the elements in their order, starting from the first. After `keyBy`, each key is folded by itself.
   *
   * @example
   * ```ts
   * const counts = await stream
   *   .of('a', 'b', 'a')
   *   .map((word) => ({ word, count: 1 }))
   *   .keyBy(({ word }) => word)
   *   .reduce((sum, next) => ({ word: sum.word, count: sum.count + next.count }), { emit: 'final' })
   *   .toArray();
   * ```
   */
  reduce(
    fn: StepFunction<'reduce', (sum: Summable<T>, value: Summable<T>) => Summable<T> | PromiseLike<Summable<T>>>,
    options?: ReduceOptions,
  ): Stream<Summable<T>>;
  /** Each instance of the next step gets every element. */
  broadcast(): Stream<T>;
  /** Each instance of the next step gets the elements of the instance that has its index. */
  forward(): Stream<T>;
  /** Merges other streams into this one. */
  union<Others extends (AsyncIterable<unknown> & { readonly keyBy: unknown })[]>(
    ...others: Others
  ): Stream<T | (Others[number] extends AsyncIterable<infer Other> ? Other : never)>;
  /** Sets how many instances of the previous step run in parallel. */
  parallelism(count: number): this;
  /** Runs the previous step in tasks of its own, and not fused with the steps next to it. */
  disableChain(): this;
  /** Calls `fn` on workers for each element. Nothing starts until `run` is called on the result. */
  sink<Args extends unknown[] = []>(fn: StepFunction<'sink', (value: T) => unknown, Args>, ...args: Args): Sink;
  /**
   * Runs the stream. Workers write its elements as numbered parts in a folder or under a prefix in S3, each row exactly once.
   *
   * @example
   * ```ts
   * await stream.rows('orders/').filter(({ state }) => state === 'late').writeRows('late/', { format: 'csv' });
   * ```
   */
  writeRows(folder: string | URL, options?: WriteRowsOptions & RunOptions): Promise<WrittenRows>;
  /** Runs the stream, and resolves to all its elements. */
  toArray(options?: StreamOptions): Promise<T[]>;
  /** What `for await` reads, with options. */
  values(options?: StreamOptions): AsyncIterableIterator<T>;
}

/** A stream straight after `keyBy`, whose `reduce` folds each key by itself. */
export interface KeyedStream<T> extends Stream<T> {}

/** A stream that ends on workers. */
export interface Sink {
  /** Sets how many instances of the sink run in parallel. */
  parallelism(count: number): Sink;
  /** Runs the sink in tasks of its own, and not fused with the step before it. */
  disableChain(): Sink;
  /** Resolves once every source has ended, and the sink has had every element. */
  run(options?: RunOptions): Promise<void>;
}

/** The options of everything that reads your own objects in S3. */
export interface BucketOptions {
  /** Agrees to pay for the requests and the transfer, as a requester-pays bucket demands. Default: `false`. */
  requesterPays?: boolean;
}

/** The options of `lines`. */
export interface LinesOptions extends BucketOptions {
  /** For files without a byte-order mark: any name that `TextDecoder` knows. Default: `'utf-8'`. */
  encoding?: string;
}

/** The options of `stream.textFile`. */
export interface TextFileOptions extends LinesOptions {
  /** How much one instance reads in one epoch. Default: it follows measured time, up to 16 MiB. */
  chunkBytes?: number;
}

/** The ways to begin a stream. */
export interface StreamSources {
  /** The script reads the iterable, lazily. It may be endless. */
  from<T>(iterable: Iterable<T> | AsyncIterable<T>): Stream<Awaited<T>>;
  /** A stream of these values. */
  of<T>(...values: T[]): Stream<Awaited<T>>;
  /** The lines of a file, a folder, a pattern with wildcards, or a place in S3. */
  textFile(place: string | URL, options?: TextFileOptions): Stream<string>;
  /** The rows that `rows` would yield, in the same order, read by workers in parallel. */
  rows<T extends object = Record<string, unknown>>(place: string | URL, options?: RowsOptions): Stream<T>;
  /** Instances of the class run on workers, each made with these arguments. */
  source<T, Args extends unknown[]>(
    type: (new (...args: Args) => StreamSource<T>) | ModuleFunction<new (...args: Args) => StreamSource<T>>,
    ...args: Args
  ): Stream<T>;
  /** Each instance on a worker is a copy of this one. */
  source<T>(instance: StreamSource<T>): Stream<T>;
}
