import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { ItemList } from '../../src/driver/items.js';
import { ItemKeys } from '../../src/map/checkpoint/keys.js';
import { StoredIndex } from '../../src/map/checkpoint/stored-index.js';
import { KEY_BYTES, OutcomeRank } from '../../src/protocol/batch-blobs.js';

const SEEDED = { seed: 1, numRuns: 600 };

function keysOf(args: readonly unknown[]): Buffer {
  const keys = new ItemKeys();
  for (const arg of args) keys.add(arg);
  return keys.take();
}

function keyAt(keys: Buffer, at: number): Buffer {
  return keys.subarray(at * KEY_BYTES, (at + 1) * KEY_BYTES);
}

function itemsOf(args: unknown[]): ItemList {
  const offsets = new Uint32Array(args.length + 1);
  return { args, indices: Float64Array.from(args.keys()), pieces: [], offsets, keys: keysOf(args) };
}

test('a key ends with the number of equal arguments that came before it', () => {
  const kinds = [0, -0, Number.NaN, 'text', { a: 1 }, ...Array.from({ length: 20_000 }, (_, at) => at / 3 + 1)];
  const keys = keysOf([...kinds, ...kinds, ...kinds]);
  const occurrences = Array.from({ length: 3 * kinds.length }, (_, at) => keyAt(keys, at).readUInt32LE(16));
  expect(occurrences).toEqual([0, 1, 2].flatMap((count) => kinds.map(() => count)));
});

test('ascending numbers are counted too once their order ends', () => {
  const ascending = Array.from({ length: 9000 }, (_, at) => at / 2 - 5);
  const keys = keysOf([...ascending, 'text', ...ascending, 9000]);
  const occurrences = Array.from({ length: keys.length / KEY_BYTES }, (_, at) => keyAt(keys, at).readUInt32LE(16));
  expect(occurrences).toEqual([...ascending.map(() => 0), 0, ...ascending.map(() => 1), 0]);
});

test('each item gets the earliest of its best outcomes, in whatever order the items come', () => {
  const known = Array.from({ length: 24 }, (_, at) => at % 12);
  const knownKeys = keysOf(known);
  const row = fc.record({ item: fc.nat(known.length - 1), rank: fc.constantFrom(...Object.values(OutcomeRank)) });
  const inOrder = known.map((_, item) => ({ item, rank: OutcomeRank.success }));
  const anyBatches = fc.array(fc.oneof(fc.array(row, { minLength: 1 }), fc.subarray(inOrder, { minLength: 1 })));
  // These have ascending numbers, with gaps and failures, and are stored in any order.
  const thirds = [0, 4, 8].map((from) => inOrder.slice(from, from + 4).map(({ item }) => ({ item, rank: item % 3 })));
  const ascending = fc
    .tuple(...thirds.map((rows) => fc.subarray(rows, { minLength: 1 })))
    .chain((all) => fc.shuffledSubarray(all));
  const batches = fc.oneof(anyBatches, ascending);
  const input = fc.oneof(fc.constant(known), fc.array(fc.nat(14), { minLength: 1, maxLength: 40 }));
  fc.assert(
    fc.property(batches, input, fc.constantFrom(0, 1), (stored, args, worstRank) => {
      const indexed = stored.map((rows, number) => ({
        batch: { address: { execution: { id: 'run', partitions: 1 }, number }, outcomes: rows.length, bytes: 0 },
        rows: Buffer.concat(rows.flatMap(({ item, rank }) => [keyAt(knownKeys, item), Buffer.of(rank)])),
      }));
      const items = itemsOf(args);
      const { misses, hits } = new StoredIndex(indexed, worstRank).match(items);
      const found = new Array<string>(args.length);
      for (const index of misses?.indices ?? []) found[index] = 'none';
      for (const { batch, items: some, rows } of hits)
        for (const [nth, index] of some.indices.entries()) found[index] = `${batch.address.number} ${rows[nth]}`;
      const all = stored.flatMap((rows, number) => rows.map((one, nth) => ({ ...one, place: `${number} ${nth}` })));
      const best = (at: number): string =>
        all
          .filter(({ item, rank }) => rank <= worstRank && keyAt(knownKeys, item).equals(keyAt(items.keys, at)))
          .sort((a, b) => a.rank - b.rank)[0]?.place ?? 'none';
      expect(found).toEqual(args.map((_, at) => best(at)));
    }),
    SEEDED,
  );
});
