import { ShippingError } from '../../common/errors.js';

/** The names that lead from the mapped function to a value. The first is how messages call the function. */
export type CapturePath = readonly string[];

export const NOT_DATA_REMEDY = 'Create it inside the function, or once in each worker with perWorker(() => …).';

const uncopyable = new WeakMap<object, string>();

/** `what` reads on from the last name of the chain. */
export function refusal([fn, ...names]: CapturePath, what: string, remedy: string): ShippingError {
  const way = names.map((name, at) => `${at === 0 ? '' : ', which'} uses \`${name}\``).join('');
  return new ShippingError(`${fn}${way}${names.length > 0 ? ', which' : ''} ${what}. ${remedy}`);
}

/** A refusal of something that cannot be copied, and that a declaration further out may still make again. */
export function cannotCopy(chain: CapturePath, what: string, remedy = NOT_DATA_REMEDY): ShippingError {
  const error = refusal(chain, what, remedy);
  uncopyable.set(error, error.message.slice(0, -remedy.length - 2));
  return error;
}

/** The message of such a refusal without its way out, or nothing for any other error. */
export function whyUncopyable(error: unknown): string | undefined {
  return uncopyable.get(error as object);
}

export function memberOf(chain: CapturePath, key: unknown): CapturePath {
  return [...chain.slice(0, -1), `${chain.at(-1)}.${String(key)}`];
}
