import { warnOfExtra } from '../protocol/warnings.js';
import { aBoolean, aDuration, anInteger, checkOptions, show } from '../runtime/option-rules.js';
import { type ObjectRef, type RefTarget, refTargetOf } from './object-ref.js';
import { pack } from './packing.js';
import { currentSession } from './session.js';

export interface GetOptions {
  /** Reject with a `GetTimeoutError` after this long. The work goes on. */
  timeoutMs?: number;
}

export interface WaitOptions {
  /** How many refs to wait for. Default: 1. */
  numReturns?: number;
  /** Resolve after this long, with the refs that are ready by then. */
  timeoutMs?: number;
}

export interface CancelOptions {
  /** Also cancel the tasks and maps that it has started. Default: `true`. */
  recursive?: boolean;
}

/** Stores a copy of a value, for any number of tasks to use. A large one is uploaded once, and cached by each worker. */
export function put<T>(value: T | ObjectRef<T>): ObjectRef<T> {
  warnOfExtra('put', arguments, 1);
  return (refTargetOf(value) ?? currentSession().put(pack(value, 'put'))).ref as ObjectRef<T>;
}

/** The value of a ref. */
export function get<T>(ref: ObjectRef<T>, options?: GetOptions): Promise<T>;
/** The values of some refs, in their order. It rejects as soon as one of them fails. */
export function get<Refs extends readonly ObjectRef[] | []>(
  refs: Refs,
  options?: GetOptions,
): Promise<{ -readonly [At in keyof Refs]: Awaited<Refs[At]> }>;
export async function get(refs: unknown, options: GetOptions = {}): Promise<unknown> {
  warnOfExtra('get', arguments, 2);
  checkOptions('get', options, { timeoutMs: aDuration(0) });
  const single = refTargetOf(refs);
  const refTargets = single === undefined ? refTargetsOf('get', refs, 'an object ref or an array of them') : [single];
  const values = (await refTargets[0]?.session.get(refTargets, options.timeoutMs)) ?? [];
  return single === undefined ? values : values[0];
}

/** Waits until `numReturns` of the refs have a value or have failed. `ready` has no more than that. */
export async function wait<Ref extends ObjectRef>(
  refs: readonly Ref[],
  options: WaitOptions = {},
): Promise<{ ready: Ref[]; pending: Ref[] }> {
  warnOfExtra('wait', arguments, 2);
  const refTargets = refTargetsOf('wait', refs, 'an array of object refs');
  const given = [...refs];
  checkOptions('wait', options, { numReturns: anInteger(0, Math.max(1, given.length)), timeoutMs: aDuration(0) });
  const ready = new Set(await refTargets[0]?.session.wait(refTargets, options.numReturns ?? 1, options.timeoutMs));
  return { ready: given.filter((_, at) => ready.has(at)), pending: given.filter((_, at) => !ready.has(at)) };
}

/**
 * Cancels a task, queued or running, and resolves once it no longer runs. It and its dependants reject with a
 * `TaskCancelledError`. A task that has ended is left as it is.
 */
export async function cancel(ref: ObjectRef, options: CancelOptions = {}): Promise<void> {
  warnOfExtra('cancel', arguments, 2);
  checkOptions('cancel', options, { recursive: aBoolean });
  const refTarget = refTargetOf(ref);
  if (refTarget === undefined)
    throw new TypeError(`cancel: expected an object ref, but got ${show(ref)}.${hintFor(ref)}`);
  await refTarget.session.cancel(refTarget, options.recursive ?? true);
}

function refTargetsOf(caller: string, refs: unknown, expected: string): RefTarget[] {
  if (!Array.isArray(refs))
    throw new TypeError(`${caller}: expected ${expected}, but got ${show(refs)}.${hintFor(refs)}`);
  return Array.from(refs, (ref, at) => {
    const refTarget = refTargetOf(ref);
    if (refTarget !== undefined) return refTarget;
    throw new TypeError(`${caller}: element ${at} must be an object ref, but is ${show(ref)}.${hintFor(ref)}`);
  });
}

function hintFor(value: unknown): string {
  return value instanceof Promise ? ' A ref that an async function returns becomes a promise of its value.' : '';
}
