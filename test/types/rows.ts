import { batched, imap, map, rows, stream, type WrittenRows, writeRows } from 'fanray';
import { expectTypeOf } from 'vitest';

interface Order {
  id: bigint;
}

expectTypeOf(rows<Order>('a.csv', { types: { id: 'bigint' } })).toEqualTypeOf<AsyncIterable<Order>>();
expectTypeOf(await stream.rows('a.csv').toArray()).toEqualTypeOf<Record<string, unknown>[]>();
expectTypeOf(
  await writeRows(
    'b.csv',
    imap((order) => order, rows<Order>('a.csv')),
  ),
).toEqualTypeOf<WrittenRows>();

const lengths = batched(async (texts: string[]) => texts.map((text) => text.length), { size: 2 });
expectTypeOf(await map(lengths, ['a'])).toEqualTypeOf<number[]>();
expectTypeOf(await stream.of('a').map(lengths).toArray()).toEqualTypeOf<number[]>();

// @ts-expect-error Its items are strings.
await map(lengths, [1]);
// @ts-expect-error There is no such type.
rows('a.csv', { types: { id: 'integer' } });
