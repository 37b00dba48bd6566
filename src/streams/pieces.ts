// A piece is the elements that go from one instance to others in one epoch. Each element has a tag, a few numbers that
// sort as the elements would have come with no parallelism, so that their order can be restored after any shuffle.

import { countFrom, fillCounting } from '../common/collections.js';
import { EntryReader, entryOffsets } from '../protocol/values/entries.js';
import { elementWriter, type Frozen, freeze, packLists, thaw, unpackLists } from '../protocol/values/list.js';
import { serializationError, UnserializableError } from '../protocol/values/unserializable.js';
import type { KeyId } from './keys.js';

/** Some of a piece's elements. Those of a source have no tags, and count from `base` instead. */
export interface Slice {
  from: number;
  to: number;
  base: number;
}

export interface Elements {
  count: number;
  /** Decodes an element. Ask for each only once. */
  valueAt(at: number): unknown;
  /** Only the elements that come from `keyBy` have keys. */
  keyAt(at: number): KeyId;
  /** `width` numbers for each element. */
  tags: Float64Array;
  width: number;
}

/** `subject` names the value if it cannot travel. */
export function freezeElement(value: unknown, subject: string): Frozen {
  try {
    return freeze(value);
  } catch (error) {
    throw naming(subject, error);
  }
}

function naming(subject: string, error: unknown): unknown {
  return error instanceof UnserializableError ? serializationError(subject, error.message) : error;
}

/** A piece of a source. Its elements were frozen as they came, because a checkpoint knows them in that form. */
export function packPiece(values: readonly Frozen[]): Buffer {
  return packLists([values, [], [Buffer.alloc(0)]]);
}

/** Makes a piece of a stage's output. Each element is encoded at once, so that the garbage collector never has to move it. */
export class PieceWriter {
  count = 0;
  readonly #values = elementWriter();
  readonly #keys = elementWriter();
  readonly #subject: string;

  constructor(subject: string) {
    this.#subject = subject;
  }

  add(value: unknown, key: KeyId | undefined): void {
    try {
      this.#values.value(value);
    } catch (error) {
      throw naming(this.#subject, error);
    }
    if (key !== undefined) this.#keys.value(key);
    this.count++;
  }

  finish(tags: readonly number[]): Buffer {
    return packLists([[], [], [Buffer.from(new Float64Array(tags).buffer), this.#values.take(), this.#keys.take()]]);
  }
}

function openSlice(piece: Buffer, { from, to, base }: Slice): Elements {
  const [frozen, , [tagBytes, values, keys]] = unpackLists(piece) as [Frozen[], [], [Buffer, Buffer?, Buffer?]];
  const count = to - from;
  const keyAt = readerOf(keys ?? Buffer.alloc(0), from).at as Elements['keyAt'];
  if (values === undefined) {
    const tags = fillCounting(new Float64Array(count), base + from);
    return { count, valueAt: (at) => thaw(frozen[from + at] as Frozen), keyAt, tags, width: 1 };
  }
  const all = new Float64Array(new Uint8Array(tagBytes).buffer);
  const reader = readerOf(values, from);
  const width = all.length / reader.count;
  return { count, valueAt: reader.at, keyAt, tags: all.subarray(from * width, to * width), width };
}

/** Reads entries by their place after `from`. `count` is that of all the entries. */
function readerOf(bytes: Buffer, from: number): { count: number; at(at: number): unknown } {
  const offsets = entryOffsets(bytes);
  const reader = new EntryReader(bytes);
  return { count: offsets.length - 1, at: (at) => reader.read(offsets[from + at] as number) };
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

export function valuesOf({ count, valueAt }: Elements): unknown[] {
  return Array.from({ length: count }, (_, at) => valueAt(at));
}

function sorted(runs: readonly Elements[]): Elements {
  const width = Math.max(...runs.map((run) => run.width));
  const count = runs.reduce((sum, run) => sum + run.count, 0);
  const tags = new Float64Array(count * width);
  const runOf = new Array<Elements>(count);
  const placeOf = new Uint32Array(count);
  let row = 0;
  for (const run of runs) {
    for (let at = 0; at < run.tags.length; at++)
      tags[(row + Math.floor(at / run.width)) * width + (at % run.width)] = run.tags[at] as number;
    runOf.fill(run, row, row + run.count);
    fillCounting(placeOf.subarray(row, row + run.count), 0);
    row += run.count;
  }
  // The sort finds the runs that are in order already, and only merges them.
  const order = countFrom(0, count).sort((a, b) => {
    let difference = 0;
    for (let column = 0; column < width && difference === 0; column++)
      difference = (tags[a * width + column] as number) - (tags[b * width + column] as number);
    return difference;
  });
  const runAt = (at: number): Elements => runOf[order[at] as number] as Elements;
  const placeAt = (at: number): number => placeOf[order[at] as number] as number;
  return {
    count,
    valueAt: (at) => runAt(at).valueAt(placeAt(at)),
    keyAt: (at) => runAt(at).keyAt(placeAt(at)),
    tags: tags.map((_, at) => tags[(order[Math.floor(at / width)] as number) * width + (at % width)] as number),
    width,
  };
}
