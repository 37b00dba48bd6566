// A piece is the elements that go from one instance to others in one epoch. Each element has a tag, a few numbers that
// sort as the elements would have come with no parallelism, so that their order can be restored after any shuffle.

import { type Frozen, freeze, packLists, thaw, unpackLists } from '../protocol/values/list.js';
import { serializationError, UnserializableError } from '../protocol/values/unserializable.js';
import type { KeyId } from './keys.js';

/** Some of a piece's elements. Those of a source have no tags, and count from `base` instead. */
export interface Slice {
  from: number;
  to: number;
  base: number;
}

export interface Elements {
  values: Frozen[];
  /** This is empty unless the elements come from `keyBy`. */
  keys: KeyId[];
  /** `width` numbers for each element. */
  tags: Float64Array;
  width: number;
}

/** `subject` names the value if it cannot travel. */
export function freezeElement(value: unknown, subject: string): Frozen {
  try {
    return freeze(value);
  } catch (error) {
    throw error instanceof UnserializableError ? serializationError(subject, error.message) : error;
  }
}

export function packPiece(
  values: readonly Frozen[],
  keys: readonly KeyId[] = [],
  tags: readonly number[] = [],
): Buffer {
  return packLists([values, keys, [Buffer.from(Float64Array.from(tags).buffer)]]);
}

function openSlice(piece: Buffer, { from, to, base }: Slice): Elements {
  const [values, keys, [bytes]] = unpackLists(piece) as [Frozen[], KeyId[], [Buffer]];
  const all = new Float64Array(new Uint8Array(bytes).buffer);
  const width = all.length / values.length || 1;
  const tags =
    all.length > 0
      ? all.subarray(from * width, to * width)
      : new Float64Array(to - from).map((_, at) => base + from + at);
  return { values: values.slice(from, to), keys: keys.slice(from, to), tags, width };
}

/** Yields the slices one after another. With `isSorted`, it merges them into one in the order of their tags. */
export function* openSlices(
  pieces: readonly Buffer[],
  slices: readonly Slice[],
  isSorted: boolean,
): Generator<Elements> {
  const open = (slice: Slice, at: number): Elements => openSlice(pieces[at] as Buffer, slice);
  if (isSorted && slices.length > 0) yield sorted(slices.map(open));
  else for (const [at, slice] of slices.entries()) yield open(slice, at);
}

export function valuesOf({ values }: Elements): unknown[] {
  return values.map(thaw);
}

function sorted(runs: readonly Elements[]): Elements {
  const width = Math.max(...runs.map((run) => run.width));
  const values = ([] as Frozen[]).concat(...runs.map((run) => run.values));
  const keys = ([] as KeyId[]).concat(...runs.map((run) => run.keys));
  const tags = new Float64Array(values.length * width);
  let row = 0;
  for (const run of runs) {
    for (let at = 0; at < run.tags.length; at++)
      tags[(row + Math.floor(at / run.width)) * width + (at % run.width)] = run.tags[at] as number;
    row += run.values.length;
  }
  // The sort finds the runs that are in order already, and only merges them.
  const order = Array.from(values.keys()).sort((a, b) => {
    let difference = 0;
    for (let column = 0; column < width && difference === 0; column++)
      difference = (tags[a * width + column] as number) - (tags[b * width + column] as number);
    return difference;
  });
  return {
    values: order.map((at) => values[at] as Frozen),
    keys: keys.length === values.length ? order.map((at) => keys[at] as KeyId) : [],
    tags: tags.map((_, at) => tags[(order[Math.floor(at / width)] as number) * width + (at % width)] as number),
    width,
  };
}
