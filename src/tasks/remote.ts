import { AsyncResource } from 'node:async_hooks';
import { checkMapOptions, type MapOptions } from '../map/options.js';
import type { MapIterable } from '../map/results.js';
import { withoutOwnVariables } from '../protocol/environment.js';
import { TaskCancelledError, TaskError } from '../protocol/errors.js';
import { warn, warnOfExtra } from '../protocol/warnings.js';
import { onAbort } from '../runtime/abort.js';
import { overlay } from '../runtime/option-rules.js';
import { checkShippable, isModuleFunction, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { learnName, nameOf, plainNameOf } from '../shipping/names.js';
import { type Notes, withWrapperSpec } from '../shipping/wrapper-spec.js';
import { imapWith, type MapInput, type MapResult, mapWith } from './maps.js';
import type { ObjectRef, ObjectStream } from './object-ref.js';
import { isTaskOption, type SchedulingOptions, schedulingOf } from './scheduling-options.js';
import { currentSession } from './session.js';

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
    options: MapOptions & { withArgs?: NewWithArgs; safeExceptions?: NewSafe },
  ): Plain & Remote<F, Plain, NoInfer<NewWithArgs>, NoInfer<NewSafe>>;
  /** `map`, with its options as the defaults. */
  map<NewWithArgs extends boolean = WithArgs, NewSafe extends boolean = Safe>(
    input: MapInput<Parameters<F>[0]>,
    options?: MapOptions & { withArgs?: NewWithArgs; safeExceptions?: NewSafe },
  ): Promise<MapResult<Parameters<F>[0], ReturnType<F>, NoInfer<NewWithArgs>, NoInfer<NewSafe>>[]>;
  /** `imap`, with its options as the defaults. */
  imap<NewWithArgs extends boolean = WithArgs, NewSafe extends boolean = Safe>(
    input: MapInput<Parameters<F>[0]>,
    options?: MapOptions & { withArgs?: NewWithArgs; safeExceptions?: NewSafe },
  ): MapIterable<MapResult<Parameters<F>[0], ReturnType<F>, NoInfer<NewWithArgs>, NoInfer<NewSafe>>>;
}

/** A function that can still be called as it is, and can also run on workers. */
export type RemoteFunction<F extends TaskFunction, WithArgs extends boolean = false, Safe extends boolean = false> = F &
  Remote<F, F, WithArgs, Safe>;

/** Makes a function one that can run as a task. Nothing is copied or sent until it is used. */
export function remote<F extends TaskFunction, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: F,
  options?: MapOptions & { withArgs?: WithArgs; safeExceptions?: Safe },
): RemoteFunction<F, NoInfer<WithArgs>, NoInfer<Safe>>;
/** The same for a module's export. The driver never loads it, and so cannot call it. */
export function remote<F extends TaskFunction, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: ModuleFunction<F>,
  options?: MapOptions & { withArgs?: WithArgs; safeExceptions?: Safe },
): Remote<F, unknown, NoInfer<WithArgs>, NoInfer<Safe>>;
export function remote(fn: unknown, options: MapOptions = {}): object {
  warnOfExtra('remote', arguments, 2);
  checkShippable('remote(fn)', fn);
  checkMapOptions('remote', options);
  return makeRemote(fn, { ...options });
}

/** Also makes one again on a worker, where `options` is filled in only after this returns. */
export function makeRemote(fn: Shippable, options: MapOptions, notes: Notes = {}): object {
  learnName(fn, notes.name);
  const hasLimits = (options.concurrency ?? options.rateLimit ?? options.maxCostUsd) !== undefined;
  const group = (): string | undefined => (hasLimits ? (notes.group ?? currentSession().groupOf(fn)) : undefined);
  let scheduling: SchedulingOptions | undefined;
  const over = (caller: string, more: MapOptions = {}): MapOptions => {
    checkMapOptions(caller, more);
    return overlay(options, more);
  };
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
      return mapWith('map', fn, input, over('map', more));
    },
    imap(input: unknown, more?: MapOptions) {
      warnOfExtra('imap', arguments, 2);
      return imapWith('imap', fn, input, over('imap', more));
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
  const session = currentSession();
  const refTarget = session.submit(fn, scheduling, args);
  if (signal === undefined && onError === undefined) return refTarget.ref;
  const stop = (): void => void session.cancel(refTarget, true).catch(() => {});
  const forget = signal && onAbort(signal, stop);
  session.watch(refTarget, (failure) => {
    forget?.();
    const error = failure?.error;
    if (onError === undefined || failure === undefined || error instanceof TaskCancelledError) return;
    // Apart from the scheduler, so that one which throws is the program's own uncaught exception.
    queueMicrotask(() => onError(error instanceof TaskError ? error : new TaskError(String(error), { cause: error })));
  });
  if (signal?.aborted) stop();
  return refTarget.ref;
}

function warnOfMapOptions(fn: Shippable, options: MapOptions): void {
  const given = Object.entries(options).filter(
    ([name, value]) => value !== undefined && name !== 'checkpoint' && !isTaskOption(name),
  );
  if (given.length === 0) return;
  warn({
    code: 'FANRAY_IGNORED_ARGUMENT',
    message:
      `${nameOf(fn)} was started as a task, which ignores ${given.map(([name]) => `\`${name}\``).join(' and ')}. Only .map() and ` +
      '.imap() use that, so pass it to those calls. To bound a task, use `timeoutMs`.',
  });
}
