// `Pool`.

import { randomUUID } from 'node:crypto';
import { sleep, systemClock } from '../common/clock.js';
import { FanrayError, TaskCancelledError } from '../common/errors.js';
import { warnOfExtra } from '../common/warnings.js';
import type { MapCall } from '../map/map-call.js';
import { gatherResults, iterateResults, type MapIterable } from '../map/reading.js';
import { type GroupOptions, MAP_RULES, type MapOptions, rulesFor, schedulingOf } from '../options/map-options.js';
import { aConcurrency, aFunction, anInteger, checkOptions, overlay, type Rule, show } from '../options/rules.js';
import { checkShippable, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { plainNameOf } from '../shipping/names.js';
import { withWrapperSpec } from '../shipping/wrapper-spec.js';
import { type ObjectRef, type RefTarget, refTargetOf } from '../tasks/session.js';
import { createMapCall, type MapInput, type Mappable, type MapResult, wantsIndex } from './map.js';
import { cancel, type RemoteArgs, type RemoteResult, startTask, type TaskFunction, wait } from './tasks.js';

/**
 * The options of a pool. It also takes a task's options, which hold for all its calls. `processes` stands for
 * `concurrency`.
 */
export interface PoolOptions<InitArgs extends readonly unknown[] = []>
  extends Pick<
    MapOptions,
    | 'batchSize'
    | 'timeoutMs'
    | 'retries'
    | 'retryDelayMs'
    | 'crashRetries'
    | 'rateLimit'
    | 'limits'
    | 'retryIf'
    | 'memoryMb'
    | 'resources'
    | 'env'
    | 'include'
    | 'external'
    | 'progress'
    | 'logs'
    | 'events'
    | 'maxCostUsd'
    | 'signal'
    | 'onError'
  > {
  /**
   * The default for its maps' option of this name. It shows in the type of the results only where it is given to a map.
   * Default: `false`.
   */
  safeExceptions?: boolean;
  /** One cap over all the pool's calls. Default: they share the runtime's. */
  processes?: number;
  /**
   * Runs once in each runner process, before its first item, and shares variables with the functions that follow.
   * Default: none.
   */
  initializer?: (...args: InitArgs) => unknown;
  /** The arguments of the `initializer`. Default: none. */
  initArgs?: InitArgs;
  /** A runner process is replaced once it has run this many items. Default: never. */
  maxTasksPerChild?: number;
}

/** The options of a pool's `map`, `starmap`, `imap` and `imapUnordered`. */
export interface PoolMapOptions extends Pick<MapOptions, 'safeExceptions' | 'timeoutMs' | 'withIndex'> {
  /** Items for each invocation. Default: it follows measured time and bytes. */
  chunkSize?: number;
}

const { concurrency: _, ...TASK_RULES } = rulesFor('task');

const RULES: Record<string, Rule> = {
  ...TASK_RULES,
  safeExceptions: MAP_RULES.safeExceptions,
  processes: aConcurrency,
  initializer: aFunction,
  initArgs: { expected: 'an array', isType: Array.isArray },
  maxTasksPerChild: anInteger(1),
};

const { safeExceptions, timeoutMs, withIndex } = MAP_RULES;
const MAP_CALL_RULES = { chunkSize: anInteger(1, 10_000_000), safeExceptions, timeoutMs, withIndex };

const ALIASES = { concurrency: 'processes' };

/**
 * A pool with the methods of Python's `multiprocessing.Pool`. Its calls share one cap and one set of options.
 *
 * @example
 * ```ts
 * await using pool = new Pool({ processes: 4 });
 * const squares = await pool.map((x) => x * x, range(100));
 * ```
 */
export class Pool<InitArgs extends readonly unknown[] = []> {
  readonly #options: PoolOptions<InitArgs>;
  /** The options of all its calls. */
  readonly #shared: MapOptions;
  readonly #groupOptions: GroupOptions;
  readonly #initialized = new WeakMap<Shippable, Shippable>();
  readonly #tasks = new Set<ObjectRef>();
  readonly #maps = new Set<MapCall>();
  #isClosed = false;

  /** Checks the options. No worker starts until the first call. */
  constructor(options: PoolOptions<InitArgs> = {}) {
    checkOptions('Pool', options, RULES, ALIASES);
    const { initializer, initArgs, maxTasksPerChild, processes, ...shared } = options;
    this.#shared = { ...shared, concurrency: processes };
    if (initArgs !== undefined && initializer === undefined)
      throw new TypeError('Pool: `initArgs` needs an `initializer`.');
    const id = randomUUID();
    this.#options = { ...options };
    const hasOwnRunners = initializer !== undefined || maxTasksPerChild !== undefined;
    this.#groupOptions = { group: id, poolId: hasOwnRunners ? id : undefined, itemsPerRunner: maxTasksPerChild };
  }

  /** Starts one call, and returns its ref at once. */
  apply<F extends TaskFunction>(
    fn: F | ModuleFunction<F>,
    ...args: [] extends Parameters<F> ? [args?: RemoteArgs<Parameters<F>>] : [args: RemoteArgs<Parameters<F>>]
  ): RemoteResult<ReturnType<F>>;
  apply(fn: unknown, args: unknown = []): ObjectRef {
    warnOfExtra('pool.apply', arguments, 2);
    const shipped = this.#accept('pool.apply', fn);
    if (!Array.isArray(args)) throw new TypeError(`pool.apply(fn, args): args must be an array, but is ${show(args)}.`);
    const scheduling = schedulingOf('task', this.#shared, this.#groupOptions);
    const ref = startTask(shipped, scheduling, args, this.#shared);
    const target = refTargetOf(ref) as RefTarget;
    this.#tasks.add(ref);
    target.session.watch(target, () => this.#tasks.delete(ref));
    return ref;
  }

  /** Runs `fn` on every item, and resolves to the results in the order of the input. */
  async map<Arg, Result, Safe extends boolean = false>(
    fn: Mappable<Arg, Result>,
    input: MapInput<Arg>,
    options?: PoolMapOptions & { safeExceptions?: Safe },
  ): Promise<MapResult<Arg, Result, false, NoInfer<Safe>>[]> {
    warnOfExtra('pool.map', arguments, 3);
    return gatherResults(this.#map('pool.map', fn, input, options), systemClock);
  }

  /** Like `map`, but each item is an array of arguments. */
  async starmap<F extends TaskFunction, Safe extends boolean = false>(
    fn: F | ModuleFunction<F>,
    input: MapInput<Readonly<RemoteArgs<Parameters<F>>>>,
    options?: PoolMapOptions & { safeExceptions?: Safe },
  ): Promise<MapResult<never, ReturnType<F>, false, NoInfer<Safe>>[]> {
    warnOfExtra('pool.starmap', arguments, 3);
    return gatherResults(this.#map('pool.starmap', fn, input, options, { spreads: true }), systemClock);
  }

  /** Runs `fn` on the items, and yields the results in the order of the input. */
  imap<Arg, Result, Safe extends boolean = false>(
    fn: Mappable<Arg, Result>,
    input: MapInput<Arg>,
    options?: PoolMapOptions & { safeExceptions?: Safe },
  ): MapIterable<MapResult<Arg, Result, false, NoInfer<Safe>>> {
    warnOfExtra('pool.imap', arguments, 3);
    return iterateResults(this.#map('pool.imap', fn, input, options), systemClock);
  }

  /** Runs `fn` on the items, and yields the results as they are ready. */
  imapUnordered<Arg, Result, Safe extends boolean = false>(
    fn: Mappable<Arg, Result>,
    input: MapInput<Arg>,
    options?: PoolMapOptions & { safeExceptions?: Safe },
  ): MapIterable<MapResult<Arg, Result, false, NoInfer<Safe>>> {
    warnOfExtra('pool.imapUnordered', arguments, 3);
    return iterateResults(this.#map('pool.imapUnordered', fn, input, options, { keepOrder: false }), systemClock);
  }

  /** Takes no more calls. Those that it has go on. */
  close(): void {
    this.#isClosed = true;
  }

  /** Closes the pool and cancels its calls, which reject with a `TaskCancelledError`. Resolves once nothing runs. */
  async terminate(): Promise<void> {
    this.close();
    for (const call of this.#maps) call.interrupt(new TaskCancelledError('The pool was terminated.'));
    await Promise.all([...[...this.#tasks].map((ref) => cancel(ref)), this.join()]);
  }

  /** For `await using`: closes the pool, and waits for its calls. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.close();
    await this.join();
  }

  /** Waits for the calls so far. An `imap` counts from its first read until it is read to the end, or left. */
  async join(): Promise<void> {
    const maps = [...this.#maps].filter((call) => call.hasStarted || call.isOver);
    await Promise.all([
      wait([...this.#tasks], { numReturns: this.#tasks.size }),
      ...maps.map(({ settled }) => settled),
    ]);
    // The callbacks of those calls run first.
    await sleep(systemClock);
  }

  #map(
    caller: string,
    fn: unknown,
    input: unknown,
    options: PoolMapOptions = {},
    { keepOrder, spreads }: Pick<MapOptions & GroupOptions, 'keepOrder' | 'spreads'> = {},
  ): MapCall {
    const shipped = this.#accept(caller, fn);
    const misplaced = Object.keys(Object(options)).find(
      (name) => Object.hasOwn(RULES, name) && !(name in MAP_CALL_RULES),
    );
    if (misplaced !== undefined && misplaced !== 'batchSize')
      throw new TypeError(`${caller}: there is no option "${misplaced}" for one call. Give it to \`new Pool()\`.`);
    checkOptions(caller, options, MAP_CALL_RULES, { batchSize: 'chunkSize' });
    const { chunkSize: batchSize, ...own } = options;
    const withIndex = own.withIndex ?? (!spreads && wantsIndex(fn as Shippable));
    const given = overlay(this.#shared, { ...own, batchSize, keepOrder, withIndex });
    const call = createMapCall(caller, shipped, input, given, { ...this.#groupOptions, spreads });
    this.#maps.add(call);
    void call.settled.then(() => this.#maps.delete(call));
    return call;
  }

  /** The function to ship for a call: `fn`, with the initializer if there is one. */
  #accept(caller: string, fn: unknown): Shippable {
    if (this.#isClosed) throw new FanrayError(`${caller}() was called after the pool was closed. Make a new Pool.`);
    checkShippable(`${caller}(fn)`, fn);
    const { initializer, initArgs = [] } = this.#options;
    if (initializer === undefined) return fn;
    if (!this.#initialized.has(fn)) {
      const standIn = Object.defineProperty(() => {}, 'name', { value: plainNameOf(fn) });
      const wrapperSpec = {
        maker: 'initialized',
        functions: [fn, initializer as TaskFunction],
        data: initArgs,
        setsUp: [initializer as TaskFunction],
      };
      this.#initialized.set(
        fn,
        withWrapperSpec(standIn, fn, () => wrapperSpec),
      );
    }
    return this.#initialized.get(fn) as Shippable;
  }
}
