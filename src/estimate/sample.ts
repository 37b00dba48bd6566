// Draws a random sample of a map's input, spread evenly over it, so that sorted input is judged as well as any.

import { descriptionOf } from '../jobs/store/sources.js';
import type { HeldInput } from '../map/input.js';
import type { KeyLoads } from './key-loads.js';

/** An input that has more items than this, and whose length nobody has given, is taken to be endless. */
const MOST_COUNTED = 20_000_000;

/** Of an array or a range that is longer, only so many items have their keys counted. */
const MOST_ADDED = 2_000_000;

export interface Drawn {
  index: number;
  value: unknown;
}

/** Chooses one of each of so many equal stretches of a length. */
export function spreadOver(length: number, count: number, random: () => number): number[] {
  const stretches = Math.min(length, count);
  const startOf = (nth: number): number => Math.floor((nth * length) / stretches);
  return Array.from(
    { length: stretches },
    (_, nth) => startOf(nth) + Math.floor(random() * (startOf(nth + 1) - startOf(nth))),
  );
}

/**
 * Gives up to `count` of the first `most` items, in their order, and how many of those there are. It also counts their
 * keys in `loads`.
 */
export async function draw(
  source: object,
  input: HeldInput,
  count: number,
  most: number,
  loads: KeyLoads,
  random: () => number,
): Promise<{ drawn: Drawn[]; length: number }> {
  const range = descriptionOf(source);
  const { elements } = input;
  if (range?.kind === 'range' || elements.length > 0) {
    const length = Math.min(most, range?.kind === 'range' ? range.count : elements.length);
    if (!Number.isFinite(length)) throw endless();
    const valueAt = (index: number): unknown =>
      range?.kind === 'range' ? range.start + range.step * index : elements[index];
    if (loads.needsItems) for (const index of spreadOver(length, MOST_ADDED, random)) loads.add(valueAt(index));
    return { length, drawn: spreadOver(length, count, random).map((index) => ({ index, value: valueAt(index) })) };
  }
  const drawn: Drawn[] = [];
  let length = 0;
  for (; length < most; length++) {
    const { done, value } = input.isAsync ? await input.next() : (input.next() as IteratorResult<unknown>);
    if (done) break;
    if (length === MOST_COUNTED && !Number.isFinite(most)) throw endless();
    if (loads.needsItems) loads.add(value);
    const place = length < count ? length : Math.floor(random() * (length + 1));
    if (place < count) drawn[place] = { index: length, value };
  }
  return { length, drawn: drawn.sort((a, b) => a.index - b.index) };
}

function endless(): RangeError {
  return new RangeError(
    'estimate: the input seems to have no end. Say how many of its items will run, with the option `total`.',
  );
}
