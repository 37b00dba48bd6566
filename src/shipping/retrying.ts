// Ships a function together with its `retryIf`, which runs on the worker, where an error still has its class.

import { getOrInsert } from '../common/collections.js';
import type { Shippable } from './from-module.js';
import { plainNameOf } from './names.js';
import { withWrapperSpec } from './wrapper-spec.js';

const made = new WeakMap<Shippable, WeakMap<Shippable, Shippable>>();
const bare = new WeakMap<Shippable, Shippable>();

export function withRetryIf(fn: Shippable, retryIf: Shippable | undefined): Shippable {
  if (retryIf === undefined) return fn;
  return getOrInsert(
    getOrInsert(made, fn, () => new WeakMap()),
    retryIf,
    () => {
      const standIn = Object.defineProperty(() => {}, 'name', { value: plainNameOf(fn) });
      bare.set(standIn, fn);
      return withWrapperSpec(standIn, fn, () => ({ maker: 'retrying', functions: [fn, retryIf], data: null }));
    },
  );
}

/** Gives the function without its `retryIf`, if it has one. That one decides a checkpoint's identity. */
export function withoutRetryIf(fn: Shippable): Shippable | undefined {
  return bare.get(fn);
}
