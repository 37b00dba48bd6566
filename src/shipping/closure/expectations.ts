// Chooses what of a value a worker must find again, when it makes that value from its declaration.
import { CONSTANT_LIMIT, digestOf, isOwnObject, SHAPE_LIMIT, type ShapeLeaf, shapeOf } from '../../protocol/shape.js';
import type { Expectation } from '../../protocol/worker-global.js';

/** A client names and numbers its own connections, and keeps their state. */
const OF_A_CONNECTION = /id$|name$|state|status|time|host$|token$|version|message/i;

/**
 * A client changes as it is used, and a worker whose captured values change is started afresh. So it is looked at once.
 */
const ofClients = new WeakMap<object, Expectation['leaves']>();

/**
 * The user's own objects must be equal throughout. A package's object fills caches and counters as it is used, so only
 * its strings, times and random-looking numbers count, unless the script may have changed it. For a client, only the
 * settings near the top count.
 */
export function expectationOf(
  value: unknown,
  isOwn: (object: object) => boolean,
  mayHaveChanged: boolean,
): Expectation['leaves'] {
  const known = ofClients.get(value as object);
  if (known !== undefined) return known;
  const { leaves, isLive } = shapeOf(value, SHAPE_LIMIT, isOwn);
  const counts = ([path, { kind, depth, isForeign }]: [string, ShapeLeaf]): boolean => {
    if (!isForeign) return true;
    if (isLive) return kind === 'text' && depth <= 3 && !OF_A_CONNECTION.test(path);
    return mayHaveChanged || kind === 'text' || kind === 'moment';
  };
  const expected = [...leaves]
    .filter(counts)
    .map(([path, leaf]): [string, string, boolean] => [path, digestOf(leaf), mayHaveChanged || !leaf.isForeign]);
  if (isLive && !isOwn(value as object)) ofClients.set(value as object, expected);
  return expected;
}

/** The same for a constant of one of the user's modules, of which only the user's own part counts. */
export function constantLeavesOf(value: unknown): Expectation['leaves'] {
  const own = [...shapeOf(value, CONSTANT_LIMIT, isOwnObject).leaves].filter(([, { isForeign }]) => !isForeign);
  return own.map(([path, leaf]) => [path, digestOf(leaf), false]);
}
