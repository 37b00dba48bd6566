// Fused steps call each other directly. None makes a promise unless the user's function has, as one costs far more than
// most steps do.

import { show } from '../../options/rules.js';
import { idOf, type KeyId } from '../keys.js';
import type { KeyedState } from './keyed-state.js';
import type { Apply } from './operator.js';

/**
 * Takes an element, with its key after `keyBy` or its instance after `partitionBy`. If it returns a promise, the next
 * element must wait for that.
 */
export type Push = (value: unknown, route?: KeyId) => Promise<unknown> | undefined;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && typeof (value as PromiseLike<unknown> | null)?.then === 'function';
}

/** Applies `fn`, and gives `use` its result and the element. */
function applying(fn: Apply, use: (result: unknown, value: unknown) => ReturnType<Push>): Push {
  return (value) => {
    const result = fn(value);
    return isThenable(result) ? Promise.resolve(result).then((awaited) => use(awaited, value)) : use(result, value);
  };
}

export function mapping(fn: Apply, next: Push): Push {
  return (value) => {
    const result = fn(value);
    return isThenable(result) ? Promise.resolve(result).then((awaited) => next(awaited)) : next(result);
  };
}

export function filtering(fn: Apply, next: Push): Push {
  return applying(fn, (isKept, value) => (isKept ? next(value) : undefined));
}

export function flatMapping(fn: Apply, next: Push): Push {
  return applying(fn, (result) => (Array.isArray(result) ? pushAll(result, next) : pushEach(result, next)));
}

export function keying(fn: Apply, next: Push): Push {
  return (value) => {
    const key = fn(value);
    return isThenable(key)
      ? Promise.resolve(key).then((awaited) => next(value, idOf(awaited)))
      : next(value, idOf(key));
  };
}

export function partitioning(fn: Apply, ways: number, next: Push): Push {
  return applying(
    (value) => fn(value, ways),
    (index, value) => {
      if (Number.isInteger(index) && (index as number) >= 0 && (index as number) < ways)
        return next(value, index as number);
      throw new RangeError(`partitionBy must give an integer from 0 to ${ways - 1}, but gave ${show(index)}.`);
    },
  );
}

/** If there is a `next`, it gets each running value. */
export function reducing(fn: Apply, state: Pick<KeyedState, 'find'>, next: Push | undefined): Push {
  return (value, id) => {
    const cell = state.find(id as KeyId, value);
    if (cell === undefined) return next?.(value);
    const result = fn(cell.value, value);
    if (!isThenable(result)) {
      cell.value = result;
      return next?.(result);
    }
    return Promise.resolve(result).then((awaited) => {
      cell.value = awaited;
      return next?.(awaited);
    });
  };
}

export function pushAll(values: readonly unknown[], next: Push): ReturnType<Push> {
  for (let at = 0; at < values.length; at++) {
    const waiting = pushOne(values[at], next);
    if (waiting !== undefined) return waiting.then(() => pushEach(values.slice(at + 1), next));
  }
  return undefined;
}

function pushOne(value: unknown, next: Push): ReturnType<Push> {
  return isThenable(value) ? Promise.resolve(value).then((awaited) => next(awaited)) : next(value);
}

export async function pushEach(values: unknown, next: Push): Promise<void> {
  const isObject = typeof values === 'object' && values !== null;
  if (isObject && Symbol.asyncIterator in values)
    for await (const value of values as AsyncIterable<unknown>) await next(value);
  else if (isObject && Symbol.iterator in values) {
    for (const value of values as Iterable<unknown>) {
      const waiting = pushOne(value, next);
      if (waiting !== undefined) await waiting;
    }
  } else
    throw new TypeError(
      `flatMap must give an array or another iterable, but gave ${show(values)}. Use map for one value.`,
    );
}
