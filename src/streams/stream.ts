import { warn, warnOfExtra } from '../protocol/warnings.js';
import { aBoolean, anInteger, checkOptions, checkValue, oneOf, show } from '../runtime/option-rules.js';
import { checkShippable, isModuleFunction, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { checkTakesOne } from '../tasks/second-argument.js';
import type { Context } from '../tasks/session.js';
import { iterateStream, runStream } from './ends.js';
import { isClass, isInstanceWith, isRouter, type Method, type Step, type Tap } from './graph.js';
import { checkRunOptions, checkStreamOptions, type RunOptions, type StreamOptions } from './options.js';
import { checkOpening, expectRun, noteAwaited, noteRun } from './step-checks.js';

/** What `open` is given. */
export interface StepContext extends Context {
  /** Whether this is the first time that the instance is opened. After a fault it may be so again. */
  readonly isFirst: boolean;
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
  /** The source ends when this returns. It may advance its position before or after it awaits `collect`. */
  fetch(collect: (value: T) => Promise<void>): unknown;
}

/** A function, a class or an instance that has it as its method `Name`, or a module's export that is a function or a class. */
export type StepFunction<Name extends string, F, Args extends unknown[] = []> =
  | F
  | (new (
      ...args: Args
    ) => Record<Name, F> & Lifecycle)
  | (Record<Name, F> & Lifecycle)
  | ModuleFunction<F | (new (...args: Args) => Record<Name, F>)>;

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
  /** Here and in the other steps, `args` are for a class's constructor. */
  map<R, Args extends unknown[] = []>(
    fn: StepFunction<'map', (value: T) => R, Args>,
    ...args: Args
  ): Stream<Awaited<R>>;
  flatMap<R, Args extends unknown[] = []>(
    fn: StepFunction<
      'flatMap',
      (value: T) => Iterable<R> | AsyncIterable<R> | PromiseLike<Iterable<R> | AsyncIterable<R>>,
      Args
    >,
    ...args: Args
  ): Stream<Awaited<R>>;
  filter<Kept extends T>(fn: (value: T) => value is Kept): Stream<Kept>;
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
  /** Folds the elements in their order, after `keyBy` each key's by themselves. The first is the value as it is. */
  reduce(
    fn: StepFunction<'reduce', (sum: Summable<T>, value: Summable<T>) => Summable<T> | PromiseLike<Summable<T>>>,
    options?: ReduceOptions,
  ): Stream<Summable<T>>;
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
  sink<Args extends unknown[] = []>(fn: StepFunction<'sink', (value: T) => unknown, Args>, ...args: Args): Sink;
  toArray(options?: StreamOptions): Promise<T[]>;
  /** What `for await` reads, with options. */
  values(options?: StreamOptions): AsyncIterableIterator<T>;
}

/** A stream straight after `keyBy`, whose `reduce` folds each key by itself. */
export interface KeyedStream<T> extends Stream<T> {}

/** A stream that ends on workers. */
export interface Sink {
  parallelism(count: number): Sink;
  disableChain(): Sink;
  /** Resolves once every source has ended, and the sink has had every element. */
  run(options?: RunOptions): Promise<void>;
}

/** Stands behind all three interfaces' methods but `run`. */
class StreamBuilder {
  readonly #taps: readonly Tap[];

  constructor(taps: readonly Tap[]) {
    this.#taps = taps;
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
    const isKeyed = this.#taps.every(({ step }) => step.kind === 'keyBy');
    if (!isKeyed && this.#taps.some(({ step, route }) => route !== undefined || isRouter(step)))
      throw new TypeError('reduce must come straight after keyBy, or after no step that says where elements go.');
    warnOfExtra('reduce', arguments, 2);
    checkReduceOptions(given);
    return chainOf({
      ...this.#step('reduce', fn, []),
      // With no key, all the elements go to one instance.
      ...(!isKeyed && { inputs: [{ step: { kind: 'keyBy', inputs: this.#taps } }], parallelism: 1 }),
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
    const taps = others.flatMap((other) => {
      if (other instanceof StreamBuilder) return other.#taps;
      throw new TypeError(`union: expected a stream, but got ${show(other)}. Make one with stream.from().`);
    });
    return new StreamBuilder([...this.#taps, ...taps]);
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

  async toArray(options: StreamOptions = {}): Promise<unknown[]> {
    checkStreamOptions('toArray', options);
    warnOfExtra('toArray', arguments, 1);
    return runStream({ kind: 'end', inputs: this.#taps }, options);
  }

  values(options: StreamOptions = {}): AsyncIterableIterator<unknown> {
    checkStreamOptions('values', options);
    warnOfExtra('values', arguments, 1);
    return iterateStream({ kind: 'end', inputs: this.#taps }, options);
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<unknown> {
    return this.values();
  }

  #step(kind: Method, given: unknown, args: readonly unknown[]): Step {
    if (!isInstanceWith(given, kind)) checkShippable(`${kind}(fn)`, given);
    const step: Step = {
      kind,
      inputs: this.#taps,
      ...(isInstanceWith(given, kind) ? { instance: given } : { fn: given as Shippable }),
    };
    const takesArgs = step.fn !== undefined && (isClass(step) || isModuleFunction(step.fn));
    if (isClass(step)) checkOpening(step);
    else if (kind !== 'reduce' && kind !== 'partitionBy') checkTakesOne(kind, given as Shippable);
    if (!takesArgs) warnOfExtra(kind, [given, ...args], 1);
    return takesArgs && args.length > 0 ? { ...step, args } : step;
  }

  #routed(route: NonNullable<Tap['route']>): StreamBuilder {
    const earlier = this.#taps
      .map(({ step, route }) => route ?? (isRouter(step) ? step.kind : undefined))
      .find(Boolean);
    if (earlier === undefined) return new StreamBuilder(this.#taps.map(({ step }) => ({ step, route })));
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

export function streamOf<T>(step: Step): Stream<T> {
  return chainOf(step) as unknown as Stream<T>;
}
