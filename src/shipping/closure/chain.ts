import { ShippingError } from '../../protocol/errors.js';

/** The names that lead from the mapped function to a value. The first is how messages call the function. */
export type Chain = readonly string[];

export const NOT_DATA_CURE = 'Create it inside the function, or export it from a module and import it here.';

/** `what` reads on from the last name of the chain. */
export function refusal([fn, ...names]: Chain, what: string, cure: string): ShippingError {
  const way = names.map((name, at) => `${at === 0 ? '' : ', which'} uses \`${name}\``).join('');
  return new ShippingError(`${fn}${way}${names.length > 0 ? ', which' : ''} ${what}. ${cure}`);
}

export function memberOf(chain: Chain, key: unknown): Chain {
  return [...chain.slice(0, -1), `${chain.at(-1)}.${String(key)}`];
}
