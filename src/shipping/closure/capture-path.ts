// Builds shipping errors, which say how the function reaches the value at fault.

import { ShippingError } from '../../common/errors.js';

/** The names that lead from the mapped function to a value. The first is how messages call the function. */
export type CapturePath = readonly string[];

export const NOT_DATA_REMEDY = 'Create it inside the function, or once in each worker with perWorker(() => …).';

const uncopyable = new WeakMap<object, string>();

/** `what` continues the sentence after the last name of the path. */
export function cannotShip([fn, ...names]: CapturePath, what: string, remedy: string): ShippingError {
  const way = names.map((name, at) => `${at === 0 ? '' : ', which'} uses \`${name}\``).join('');
  return new ShippingError(`${fn}${way}${names.length > 0 ? ', which' : ''} ${what}. ${remedy}`);
}

/**
 * The error for a value that cannot be copied. A caller may catch it, and have the value made again from its
 * declaration.
 */
export function cannotCopy(chain: CapturePath, what: string, remedy = NOT_DATA_REMEDY): ShippingError {
  const error = cannotShip(chain, what, remedy);
  uncopyable.set(error, error.message.slice(0, -remedy.length - 2));
  return error;
}

/** Gives the message of such an error without its advice, and nothing for any other error. */
export function whyUncopyable(error: unknown): string | undefined {
  return uncopyable.get(error as object);
}

export function memberOf(chain: CapturePath, key: unknown): CapturePath {
  return [...chain.slice(0, -1), `${chain.at(-1)}.${String(key)}`];
}
