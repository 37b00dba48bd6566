import { deepStrictEqual } from 'node:assert';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteWriter } from '../../src/protocol/values/byte-writer.js';
import { DIGEST_BYTES, writeDigest } from '../../src/protocol/values/digest.js';
import { EntryReader, entryOffsets, packMessage, readEntry } from '../../src/protocol/values/entries.js';
import { EntryWriter, entryOf } from '../../src/protocol/values/entry-writer.js';
import { NOT_PLAIN, readPlain } from '../../src/protocol/values/plain-reader.js';
import { writePlain } from '../../src/protocol/values/plain-writer.js';
import { toTree } from '../../src/protocol/values/to-tree.js';
import { MAX_DEPTH, MAX_VALUE_BYTES } from '../../src/protocol/values/tree.js';
import { UnserializableError } from '../../src/protocol/values/unserializable.js';
import { sampleValues } from '../support/sample-values.mjs';

const SEEDED = { seed: 1, numRuns: 1500 };
const anyText = fc.string({
  unit: fc.oneof(
    fc.constantFrom('a', '\ufeff', '\0'),
    fc.nat(0xffff).map((unit) => String.fromCharCode(unit)),
  ),
});
const KINDS = {
  withBigInt: true,
  withMap: true,
  withSet: true,
  withTypedArray: true,
  withSparseArray: true,
  withNullPrototype: true,
};
const dates = fc.date({ noInvalidDate: true });
const leaves = [anyText, dates, fc.double(), fc.integer(), fc.boolean(), fc.constantFrom(null, undefined, -0)];
const data = fc.anything({
  ...KINDS,
  key: fc.oneof(anyText, fc.constantFrom('__proto__', 'length')),
  values: leaves,
  maxDepth: 3,
});

function roundTrip(value: unknown): unknown {
  const writer = new EntryWriter();
  writer.value(value);
  return readEntry(writer.take(), 0);
}

function digest(value: unknown, isPlain = false): string {
  const target = Buffer.alloc(DIGEST_BYTES);
  writeDigest(value, new DataView(target.buffer, target.byteOffset), 0, isPlain);
  return target.toString('hex');
}

test('data comes out as it went in, with the same key', () => {
  fc.assert(
    fc.property(data, (value) => {
      deepStrictEqual(roundTrip(value), value);
      expect(digest(roundTrip(value))).toBe(digest(value));
    }),
    SEEDED,
  );
});

function packPlain(value: unknown): Buffer | undefined {
  const out = new ByteWriter();
  return writePlain(out, value) ? out.take() : undefined;
}

const plainData = fc.anything({
  key: fc.oneof(anyText, fc.string({ maxLength: 40 }), fc.constantFrom('__proto__', 'id', 'né', '0', '')),
  values: [
    ...leaves,
    fc.string({ unit: 'grapheme', maxLength: 120, size: 'max' }),
    fc
      .tuple(fc.constantFrom(5, 7, 8, 15, 16, 31, 32), fc.integer({ min: -1, max: 1 }), fc.constantFrom(1, -1))
      .map(([bits, step, sign]) => sign * (2 ** bits + step)),
    fc
      .tuple(fc.constantFrom('x', 'é', '€'), fc.constantFrom(10, 11, 16, 31, 32, 128, 255, 256, 22_000, 65_536))
      .map(([unit, count]) => unit.repeat(count)),
  ],
  maxDepth: 3,
  maxKeys: 10,
});

test('the quick way for plain data gives the same bytes, value and key as the general way', () => {
  let plainCount = 0;
  fc.assert(
    fc.property(plainData, (value) => {
      const general = Buffer.from(packMessage(toTree(value).tree));
      const read = readPlain(general, 0);
      if (read !== NOT_PLAIN) deepStrictEqual(read, value);
      const quick = packPlain(value);
      if (quick === undefined) return;
      plainCount++;
      expect(quick.toString('hex')).toBe(general.toString('hex'));
      expect(JSON.stringify(roundTrip(value))).toBe(JSON.stringify(value));
      expect(digest(value, true)).toBe(digest(value));
    }),
    SEEDED,
  );
  expect(plainCount).toBeGreaterThan(SEEDED.numRuns / 3);
});

test.each([14, 15, 65_534, 65_535])('plain data with %i parts keeps them all', (length) => {
  const array = Array.from({ length }, (_, at) => at);
  expect(packPlain(array)?.equals(packMessage(toTree(array).tree))).toBe(true);
  deepStrictEqual(roundTrip(array), array);
});

test('what only looks like plain data is left to the general way', () => {
  const shared = { a: 1 };
  const many = Array.from({ length: 40 }, () => ({}));
  const others = [
    [shared, shared],
    [...many, many[0]],
    { [Symbol('key')]: 1 },
    Object.defineProperty({}, 'hidden', { value: 1 }),
    Object.defineProperty([1], 'hidden', { value: 1 }),
    new Proxy({}, {}),
    Object.assign([1], { extra: 2 }),
    Object.assign([1], { [Symbol('key')]: 2 }),
    Object.assign(new Array(1), { extra: 2 }),
    Object.assign(new Date(0), { extra: 2 }),
    Object.create(Array.prototype),
    Object.create(shared),
    new (class List extends Array {})(),
  ];
  expect(others.map((value) => packPlain({ value }))).toEqual(others.map(() => undefined));
});

test('a getter is read once, whatever comes after it', () => {
  const queue = [1, 2, 3];
  const value = {
    get taken() {
      return queue.splice(0);
    },
    after: new Map(),
  };
  expect(roundTrip(value)).toEqual({ taken: [1, 2, 3], after: new Map() });
});

test('anything else comes out the same or is refused, and is never changed', () => {
  const odd = fc.constantFrom<unknown>(
    () => {},
    Symbol('s'),
    new WeakMap(),
    Promise.resolve(),
    new (class Point {})(),
    Object(1),
  );
  let refused = 0;
  fc.assert(
    fc.property(fc.anything({ ...KINDS, values: [...leaves, odd], maxDepth: 2 }), (value) => {
      try {
        deepStrictEqual(roundTrip(value), value);
      } catch (error) {
        if (!(error instanceof UnserializableError)) throw error;
        refused++;
      }
    }),
    SEEDED,
  );
  expect(refused).toBeGreaterThan(100);
});

test('different values have different keys', () => {
  const lookAlikes = [
    '1',
    1,
    1n,
    [1],
    ['1'],
    { 0: 1 },
    [[1]],
    [],
    {},
    '',
    'null',
    ['a,b'],
    ['a', 'b'],
    [undefined],
    new Array(1),
    new Set([1]),
    new Date(1),
    Uint8Array.of(1),
    Buffer.of(1),
    Int8Array.of(1),
    '\ud801 alone',
  ];
  const seen = new Map<string, unknown>();
  for (const value of [...lookAlikes, ...sampleValues(), ...fc.sample(data, { seed: 2, numRuns: 5000 })]) {
    const key = digest(value);
    expect(!seen.has(key) || isDeepStrictEqual(seen.get(key), value)).toBe(true);
    seen.set(key, value);
  }
  expect(seen.size).toBeGreaterThan(2500);
});

test("a key does not depend on the order of an object's fields, or on what is shared", () => {
  const part = { list: [1] };
  expect(digest({ a: part, b: part })).toBe(digest({ b: { list: [1] }, a: { list: [1] } }));
});

test.each<[unknown, string]>([
  [{ a: [new Map([['k', () => {}]])] }, '.a[0].get("k") is a function'],
  [{ 'odd\u001b': Symbol('s') }, '["odd\\u001b"] is a symbol'],
  [new (class Route extends URLSearchParams {})(), 'is an instance of Route'],
  [Object.assign(new Date(0), { zone: 'UTC' }), 'with properties added'],
  [{ [Symbol('hidden')]: 1 }, 'has the symbol key Symbol(hidden)'],
  [Object.defineProperty({}, 'broken', { enumerable: true, get: () => JSON.parse('') }), '.broken could not be read'],
])('refuses %# by its path', (value, message) => {
  expect(() => roundTrip(value)).toThrow(message);
});

test('takes values up to the limits of nesting and size, and refuses those past them', () => {
  const nested = (depth: number): unknown => Array.from({ length: depth }).reduce<unknown>((inner) => ({ inner }), 0);
  expect(digest(roundTrip(nested(MAX_DEPTH)))).toBe(digest(nested(MAX_DEPTH)));
  expect(() => roundTrip(nested(100_000))).toThrow('nested deeper than the limit of 1000 levels');
  expect((roundTrip(Buffer.alloc(256 * 2 ** 20)) as Buffer).length).toBe(256 * 2 ** 20);
  expect(() => roundTrip(Buffer.alloc(MAX_VALUE_BYTES + 1))).toThrow('larger than the limit of 512 MiB');
});

test('entries that are written and read in blocks are those that are written and read one by one', () => {
  const long = fc.constantFrom(127, 128, 255, 4000, 8191, 8192, 40_000).map((length) => 'x'.repeat(length));
  const ascii = fc.oneof(fc.string({ maxLength: 300, size: 'max' }), long);
  const lists = fc.oneof(
    fc.array(ascii, { maxLength: 60, size: 'max' }),
    fc.array(fc.oneof(ascii, anyText, plainData)),
  );
  fc.assert(
    fc.property(lists, fc.boolean(), fc.boolean(), (values, areKept, isBackwards) => {
      const writer = new EntryWriter();
      for (const value of values) writer.value(value);
      const bytes = writer.take();
      expect(bytes.equals(Buffer.concat(values.map(entryOf)))).toBe(true);
      const reader = new EntryReader(bytes, undefined, areKept);
      const turn = <T>(list: T[]): T[] => (isBackwards ? list.toReversed() : list);
      const read = turn([...entryOffsets(bytes).subarray(0, -1)]).map((offset) => reader.read(offset));
      deepStrictEqual(turn(read), values);
    }),
    { ...SEEDED, numRuns: 300 },
  );
});

test('records keep their keys, in order, once those have come often, whatever text the keys are', () => {
  const odd = ['"', '\\', '\u2028', '}; throw 1; ({', 'constructor', '2', '1', '', 'é'.repeat(16), 'k'.repeat(40)];
  const keyLists = [odd, odd.toReversed(), ['id', 'né'], ['id', 'ne'], ['id'], ['k'.repeat(32)], ['k'.repeat(33)]];
  for (let nth = 0; nth < 2000; nth++) {
    const keys = nth % 8 === 7 ? [`only ${nth}`.repeat(300)] : (keyLists[nth % 8] as string[]);
    const record = Object.fromEntries(keys.map((key, at) => [key, at === 1 ? { [key]: nth } : nth + at]));
    expect(JSON.stringify(roundTrip(record))).toBe(JSON.stringify(record));
  }
});

test('runs of numbers and of texts are written and read at one go as they are one by one', () => {
  const run = (value: fc.Arbitrary<unknown>) => fc.array(value, { maxLength: 20 });
  const runs = fc.array(fc.oneof(run(fc.oneof(fc.double(), fc.integer())), run(anyText), run(data)), { maxLength: 3 });
  fc.assert(
    fc.property(runs, (parts) => {
      const values = parts.flat();
      const writer = new EntryWriter();
      const end = writer.primitives(values, 0, values.length, 200);
      for (const value of values.slice(end)) writer.value(value);
      const bytes = writer.take();
      expect(bytes.equals(Buffer.concat(values.map(entryOf)))).toBe(true);
      const read = ['first'];
      new EntryReader(bytes).readInto(read, 1, entryOffsets(bytes).subarray(0, -1));
      deepStrictEqual(read, ['first', ...values]);
    }),
    { ...SEEDED, numRuns: 300 },
  );
});
