// `remote`, and the functions that act on object refs.

import { AsyncResource } from 'node:async_hooks';
import { onAbort } from '../common/async.js';
import { systemClock } from '../common/clock.js';
import { withoutOwnVariables } from '../common/environment.js';
import { TaskCancelledError, TaskError } from '../common/errors.js';
import { warn, warnOfExtra } from '../common/warnings.js';
import type { MapCall } from '../map/map-call.js';
import { gatherResults, iterateResults, type MapIterable } from '../map/reading.js';
import { demandReader } from '../options/limits.js';
import {
  checkMapOptions,
  type MapOptions,
  rulesFor,
  type SchedulingOptions,
  schedulingOf,
} from '../options/map-options.js';
import { aBoolean, aDuration, anInteger, checkOptions, overlay, show } from '../options/rules.js';
import { handleOf } from '../protocol/values/handles.js';
import { checkShippable, isModuleFunction, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { learnName, nameOf, plainNameOf } from '../shipping/names.js';
import { withRetryIf } from '../shipping/retrying.js';
import { type Notes, withWrapperSpec } from '../shipping/wrapper-spec.js';
import { pack } from '../tasks/messages.js';
import { type Context, type ObjectRef, type ObjectStream, type RefTarget, refTargetOf } from '../tasks/session.js';
import { currentSession } from './current-session.js';
import { createMapCall, type MapInput, type MapResult } from './map.js';

/** A function's parameters, each of which may also be a ref to such a value. */
export type RemoteArgs<Args extends readonly unknown[]> = { [At in keyof Args]: Args[At] | ObjectRef<Args[At]> };

/** What `.remote` gives for a function with this result. */
export type RemoteResult<Result> = 0 extends 1 & Result
  ? ObjectRef<Result>
  : [Result] extends [never]
    ? ObjectRef<never>
    : [Result] extends [Generator<infer Value, unknown, never> | AsyncGenerator<infer Value, unknown, never>]
      ? ObjectStream<Awaited<Value>>
      : ObjectRef<Awaited<Result>>;

/** Any function that can be made remote. */
// biome-ignore lint/suspicious/noExplicitAny: only `any` lets parameters of every type be inferred.
export type TaskFunction = (...args: any[]) => unknown;

/** What `remote` adds to a function. `Plain` is what it can be called as, and the last two are its options' own. */
export interface Remote<F extends TaskFunction, Plain, WithArgs extends boolean, Safe extends boolean> {
  /** Starts a task, and returns its ref at once. */
  remote(...args: RemoteArgs<Parameters<F>>): RemoteResult<ReturnType<F>>;
  /** A copy with these options laid over its own. */
  options<NewWithArgs extends boolean = WithArgs, NewSafe extends boolean = Safe>(
    options: MapOptions<Parameters<F>[0]> & { withArgs?: NewWithArgs; safeExceptions?: NewSafe },
  ): Plain & Remote<F, Plain, NoInfer<NewWithArgs>, NoInfer<NewSafe>>;
  /** `map`, with its options as the defaults. */
  map<NewWithArgs extends boolean = WithArgs, NewSafe extends boolean = Safe>(
    input: MapInput<Parameters<F>[0]>,
    options?: MapOptions<Parameters<F>[0]> & { withArgs?: NewWithArgs; safeExceptions?: NewSafe },
  ): Promise<MapResult<Parameters<F>[0], ReturnType<F>, NoInfer<NewWithArgs>, NoInfer<NewSafe>>[]>;
  /** `imap`, with its options as the defaults. */
  imap<NewWithArgs extends boolean = WithArgs, NewSafe extends boolean = Safe>(
    input: MapInput<Parameters<F>[0]>,
    options?: MapOptions<Parameters<F>[0]> & { withArgs?: NewWithArgs; safeExceptions?: NewSafe },
  ): MapIterable<MapResult<Parameters<F>[0], ReturnType<F>, NoInfer<NewWithArgs>, NoInfer<NewSafe>>>;
}

/** A function that can still be called as it is, and can also run on workers. */
export type RemoteFunction<F extends TaskFunction, WithArgs extends boolean = false, Safe extends boolean = false> = F &
  Remote<F, F, WithArgs, Safe>;

/**
 * Wraps a function so that it can also run as a task, with `.remote(…)`. Nothing is copied or sent until it is used.
 *
 * @example
 * ```ts
 * const add = remote((a: number, b: number) => a + b);
 * console.log(await add.remote(add.remote(1, 2), 3));
 * ```
 */
export function remote<F extends TaskFunction, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: F,
  options?: MapOptions & { withArgs?: WithArgs; safeExceptions?: Safe },
): RemoteFunction<F, NoInfer<WithArgs>, NoInfer<Safe>>;
/**
 * Wraps a module's export so that it can run as a task. The driver never loads the module, and so cannot call the
 * function itself.
 *
 * @example
 * ```ts
 * const resize = remote(fromModule('./resize.mjs'));
 * ```
 */
export function remote<F extends TaskFunction, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: ModuleFunction<F>,
  options?: MapOptions<NoInfer<Parameters<F>[0]>> & { withArgs?: WithArgs; safeExceptions?: Safe },
): Remote<F, unknown, NoInfer<WithArgs>, NoInfer<Safe>>;
export function remote(fn: unknown, options: MapOptions = {}): object {
  warnOfExtra('remote', arguments, 2);
  checkShippable('remote(fn)', fn);
  checkMapOptions('remote', options);
  return makeRemote(fn, { ...options });
}

/**
 * A worker also calls this to make a captured remote function again. There, `options` is filled in only after this
 * returns.
 */
export function makeRemote(fn: Shippable, options: MapOptions, notes: Notes = {}): object {
  learnName(fn, notes.name);
  const hasLimits = (options.concurrency ?? options.rateLimit ?? options.limits ?? options.maxCostUsd) !== undefined;
  const group = (): string | undefined => (hasLimits ? (notes.group ?? currentSession().groupOf(fn)) : undefined);
  let scheduling: SchedulingOptions | undefined;
  const over = (caller: string, more: MapOptions = {}): MapOptions => {
    checkMapOptions(caller, more);
    return overlay(options, more);
  };
  const mapCall = (caller: string, input: unknown, more?: MapOptions): MapCall =>
    createMapCall(caller, fn, input, over(caller, more), { group: options.limits && group() });
  function plain(this: unknown, ...args: unknown[]): unknown {
    if (isModuleFunction(fn)) throw new TypeError(`${nameOf(fn)} can only be run on workers, with .remote().`);
    return Reflect.apply(fn, this, args);
  }
  if (typeof fn === 'function')
    Object.defineProperties(plain, { name: { value: fn.name }, length: { value: fn.length } });
  const methods = {
    remote(...args: unknown[]): ObjectRef {
      if (scheduling === undefined) warnOfMapOptions(fn, options);
      scheduling ??= schedulingOf('task', options, { group: group() });
      return startTask(fn, scheduling, args, options);
    },
    options: (more: MapOptions) => makeRemote(fn, over('options', more), notes),
    async map(input: unknown, more?: MapOptions) {
      warnOfExtra('map', arguments, 2);
      return gatherResults(mapCall('map', input, more), systemClock);
    },
    imap(input: unknown, more?: MapOptions) {
      warnOfExtra('imap', arguments, 2);
      return iterateResults(mapCall('imap', input, more), systemClock);
    },
  };
  return withWrapperSpec(Object.assign(plain, methods), fn, () => ({
    maker: 'remote',
    functions: [fn],
    data: withoutOwnVariables(options),
    notes: () => ({ group: group(), name: plainNameOf(fn) }),
    files: options,
  }));
}

/** `options` are those that the caller acts on, and `scheduling` those that the driver does. */
export function startTask(
  fn: Shippable,
  scheduling: SchedulingOptions,
  args: readonly unknown[],
  options: MapOptions,
): ObjectRef {
  const { signal, checkpoint } = options;
  const onError = options.onError && AsyncResource.bind(options.onError);
  if (checkpoint !== undefined) {
    throw new TypeError(
      `${nameOf(fn)} has the option \`checkpoint\`, but a task is not kept in one. Use .map(), or leave it out.`,
    );
  }
  refuseRefs(fn, options.limits, args);
  const session = currentSession();
  const target = session.submit(
    withRetryIf(fn, options.retryIf),
    scheduling,
    args,
    demandReader(options.limits)?.(...args),
  );
  if (signal === undefined && onError === undefined) return target.ref;
  const stop = (): void => void session.cancel(target, true).catch(() => {});
  const forget = signal && onAbort(signal, stop);
  session.watch(target, (failure) => {
    forget?.();
    const error = failure?.error;
    if (onError === undefined || failure === undefined || error instanceof TaskCancelledError) return;
    // The callback runs outside the scheduler, so that an error in it is an uncaught exception of the program.
    queueMicrotask(() => onError(error instanceof TaskError ? error : new TaskError(String(error), { cause: error })));
  });
  if (signal?.aborted) stop();
  return target.ref;
}

/** A task's key and weight are needed when it is submitted, and a ref has no value by then. */
function refuseRefs(fn: Shippable, limits: MapOptions['limits'], args: readonly unknown[]): void {
  for (const reader of limits?.flatMap(({ key, weight }) => [key, weight]) ?? []) {
    if (reader === undefined || args.slice(0, reader.length || args.length).every((arg) => handleOf(arg) === undefined))
      continue;
    throw new TypeError(
      `${nameOf(fn)} was given a ref as an argument that its \`limits\` read. Await the ref first, or pass the key or the weight as an earlier argument.`,
    );
  }
}

const TASK_RULES = rulesFor('task');

function warnOfMapOptions(fn: Shippable, options: MapOptions): void {
  const given = Object.entries(options).filter(
    ([name, value]) => value !== undefined && name !== 'checkpoint' && !(name in TASK_RULES),
  );
  if (given.length === 0) return;
  warn({
    code: 'FANRAY_IGNORED_ARGUMENT',
    message:
      `${nameOf(fn)} was started as a task, which ignores ${given.map(([name]) => `\`${name}\``).join(' and ')}. Only .map() and ` +
      '.imap() use that, so pass it to those calls. To bound a task, use `timeoutMs`.',
  });
}

/** The options of `get`. */
export interface GetOptions {
  /** Reject with a `GetTimeoutError` after this long. The work goes on. Default: no limit. */
  timeoutMs?: number;
}

/** The options of `wait`. */
export interface WaitOptions {
  /** How many refs to wait for. Default: 1. */
  numReturns?: number;
  /** Resolve after this long, with the refs that are ready by then. Default: no limit. */
  timeoutMs?: number;
}

/** The options of `cancel`. */
export interface CancelOptions {
  /** Also cancel the tasks and maps that it has started. Default: `true`. */
  recursive?: boolean;
}

/**
 * Stores a copy of a value, for any number of tasks to use. A large value is uploaded once, and cached by each worker.
 *
 * @example
 * ```ts
 * const table = put(bigTable);
 * const refs = keys.map((key) => lookUp.remote(table, key));
 * ```
 */
export function put<T>(value: T | ObjectRef<T>): ObjectRef<T> {
  warnOfExtra('put', arguments, 1);
  return (refTargetOf(value) ?? currentSession().put(pack(value, 'put'))).ref as ObjectRef<T>;
}

/**
 * Resolves to the value of a ref, as awaiting the ref does.
 *
 * @throws `GetTimeoutError` once `timeoutMs` has passed.
 *
 * @example
 * ```ts
 * const sum = await get(add.remote(1, 2), { timeoutMs: 5000 });
 * ```
 */
export function get<T>(ref: ObjectRef<T>, options?: GetOptions): Promise<T>;
/**
 * Resolves to the values of some refs, in their order. It rejects as soon as one of them fails.
 *
 * @example
 * ```ts
 * const [three, seven] = await get([add.remote(1, 2), add.remote(3, 4)]);
 * ```
 */
export function get<Refs extends readonly ObjectRef[] | []>(
  refs: Refs,
  options?: GetOptions,
): Promise<{ -readonly [At in keyof Refs]: Awaited<Refs[At]> }>;
export async function get(refs: unknown, options: GetOptions = {}): Promise<unknown> {
  warnOfExtra('get', arguments, 2);
  checkOptions('get', options, { timeoutMs: aDuration(0) });
  const single = refTargetOf(refs);
  const targets = single === undefined ? refTargetsOf('get', refs, 'an object ref or an array of them') : [single];
  const values = (await targets[0]?.session.get(targets, options.timeoutMs)) ?? [];
  return single === undefined ? values : values[0];
}

/**
 * Waits until `numReturns` of the refs have a value or have failed. `ready` has no more refs than that.
 *
 * @example
 * ```ts
 * const { ready, pending } = await wait(refs, { numReturns: 2 });
 * ```
 */
export async function wait<Ref extends ObjectRef>(
  refs: readonly Ref[],
  options: WaitOptions = {},
): Promise<{ ready: Ref[]; pending: Ref[] }> {
  warnOfExtra('wait', arguments, 2);
  const targets = refTargetsOf('wait', refs, 'an array of object refs');
  const given = [...refs];
  checkOptions('wait', options, { numReturns: anInteger(0, Math.max(1, given.length)), timeoutMs: aDuration(0) });
  const ready = new Set(await targets[0]?.session.wait(targets, options.numReturns ?? 1, options.timeoutMs));
  return { ready: given.filter((_, at) => ready.has(at)), pending: given.filter((_, at) => !ready.has(at)) };
}

/**
 * Cancels a task, queued or running, and resolves once it no longer runs. The task and those that depend on it reject
 * with a `TaskCancelledError`. A task that has ended is left as it is.
 *
 * @example
 * ```ts
 * await cancel(ref);
 * ```
 */
export async function cancel(ref: ObjectRef, options: CancelOptions = {}): Promise<void> {
  warnOfExtra('cancel', arguments, 2);
  checkOptions('cancel', options, { recursive: aBoolean });
  const target = refTargetOf(ref);
  if (target === undefined) throw new TypeError(`cancel: expected an object ref, but got ${show(ref)}.${hintFor(ref)}`);
  await target.session.cancel(target, options.recursive ?? true);
}

function refTargetsOf(caller: string, refs: unknown, expected: string): RefTarget[] {
  if (!Array.isArray(refs))
    throw new TypeError(`${caller}: expected ${expected}, but got ${show(refs)}.${hintFor(refs)}`);
  return Array.from(refs, (ref, at) => {
    const target = refTargetOf(ref);
    if (target !== undefined) return target;
    throw new TypeError(`${caller}: element ${at} must be an object ref, but is ${show(ref)}.${hintFor(ref)}`);
  });
}

function hintFor(value: unknown): string {
  return value instanceof Promise ? ' A ref that an async function returns becomes a promise of its value.' : '';
}

/**
 * Inside a worker, gives what is known of the task, item or call that is running.
 *
 * @throws `FanrayError` if it is called in the script.
 *
 * @example
 * ```ts
 * await map((url) => fetch(url, { signal: context().signal }).then((reply) => reply.status), urls);
 * ```
 */
export function context(): Context {
  return currentSession().context();
}
