import { batched, imap, map, perWorker, range, stream, submit, TaskError } from 'fanray';
import { expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { mark, marks } from '../support/marks.mjs';
import { all, drain, upTo } from '../support/results.js';

test('calls get up to `size` items, nearly all get that many, and results stay with their items', async () => {
  const [dir, factor] = [freshDir(), perWorker(() => 3)];
  const triple = async (xs: number[]): Promise<number[]> => {
    mark(dir, xs.length);
    await new Promise((resolve) => setTimeout(resolve, 10));
    return xs.map((x) => factor() * x);
  };
  expect(await map(batched(triple, { size: 32 }), range(2000))).toEqual(upTo(2000).map((x) => 3 * x));
  const sizes = marks(dir).map(Number);
  expect([Math.max(...sizes), sizes.reduce((a, b) => a + b)]).toEqual([32, 2000]);
  expect(sizes.length).toBeLessThan(100);
  const job = await submit(batched(triple, { size: 4 }), [1, 2, 3], { name: freshName() });
  expect(await all(job.results())).toEqual([3, 6, 9]);
});

test('only the items that make a batch throw or crash fail, and a checkpoint keeps the others at any size', async () => {
  const checkpoint = freshName();
  const picky = (xs: number[]): number[] => {
    if (xs.includes(70)) process.exit(1);
    if (xs.some((x) => x % 37 === 5)) throw new Error('guilty');
    return xs;
  };
  const run = (size: number) =>
    drain(imap(batched(picky, { size }), range(100), { safeExceptions: true, checkpoint, crashRetries: 0 }));
  const { results } = await run(16);
  expect(upTo(100).filter((x) => results[x] !== x)).toEqual([5, 42, 70, 79]);
  expect(results[42]).toMatchObject({ arg: 42, cause: { message: 'guilty' } });
  expect((await run(8)).stats.replayed).toBe(96);
});

test('a result of the wrong length fails every item of its batch, and is not hidden by smaller batches', async () => {
  const results = await map(
    batched((xs: number[]) => xs.slice(0, 1), { size: 4 }),
    range(4),
    { safeExceptions: true },
  );
  expect(results.map((one) => one instanceof TaskError && one.message)).toEqual(
    new Array(4).fill(expect.stringContaining('for 4 it gave 1')),
  );
  expect(() => batched((xs: number[]) => xs, undefined as never)).toThrow('`size` must be an integer');
});

test("a stream's steps take batches, and each key keeps its order across shuffles", async () => {
  const dir = freshDir();
  const counted = <T>(xs: T[]): T[] => {
    mark(dir, xs.length);
    return xs;
  };
  const joined = await stream
    .from(upTo(600))
    .keyBy((x) => x % 7)
    .map(batched(counted<number>, { size: 10 }))
    .filter(batched((xs: number[]) => xs.map((x) => x % 5 > 0), { size: 3 }))
    .map((x) => [x])
    .keyBy(([x = 0]) => x % 2)
    .reduce((a, b) => a.concat(b), { emit: 'final' })
    .toArray();
  expect(joined.sort((a, b) => Number(a[0]) - Number(b[0]))).toEqual(
    [1, 0].map((key) => upTo(600).filter((x) => x % 5 > 0 && x % 2 === key)),
  );
  expect(Math.max(...marks(dir).map(Number))).toBe(10);
});

test('the halves of a call that has thrown get their items as they were, and a sink need give nothing', async () => {
  class Order {
    price: number;
    constructor(price: number) {
      this.price = price;
    }
    toCents(): number {
      if (this.price < 0) throw new Error('negative');
      this.price *= 100;
      return this.price;
    }
  }
  const inCents = batched((orders: Order[]) => orders.map((order) => order.toCents()), { size: 8 });
  const orders = [1, 2, 3, -1].map((price) => new Order(price));
  const options = { safeExceptions: true, batchSize: 8, adaptiveTailBatching: false };
  expect(await map(inCents, orders, options)).toEqual([100, 200, 300, expect.any(TaskError)]);
  const dir = freshDir();
  await stream
    .of(1, 2)
    .sink(batched((xs: number[]) => void xs.map((x) => mark(dir, x)), { size: 8 }))
    .run();
  expect(marks(dir).map(Number).sort()).toEqual([1, 2]);
  expect(() => stream.of(1).reduce(inCents as never)).toThrow('cannot be `batched`');
});
