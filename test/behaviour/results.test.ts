import { imap, type MapStats, map, range } from 'fanray';
import { expect, inject, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { mark, untilMarked } from '../support/marks.mjs';
import { ascending, drain, rejection, upTo } from '../support/results.js';

test('gives every result in order, from few invocations', async () => {
  const { results, stats } = await drain(imap((x) => x * x, range(100_000)));
  expect(results).toEqual(upTo(100_000).map((x) => x * x));
  expect(stats).toMatchObject({ completed: 100_000, failed: 0, replayed: 0, retries: 0 });
  expect(stats.invocations).toBeLessThan(100);
  expect(stats.elapsedMs).toBeGreaterThan(0);
  expect(stats.costUsd > 0).toBe(inject('backend') === 'stack');
});

test('takes any iterable, and an async function that gets one argument', async () => {
  async function* slowly(): AsyncGenerator<string> {
    yield* 'ab';
  }
  const echo = async (...args: string[]): Promise<string[]> => args;
  for (const input of ['ab', new Set('ab'), ['a', 'b'].values(), slowly()]) {
    expect(await map(echo, input)).toEqual([['a'], ['b']]);
  }
});

test.each([[[]], [(function* () {})()]])('ends empty on an empty input, with no invocation', async (input) => {
  expect(await drain(imap((x) => x, input))).toMatchObject({ results: [], stats: { invocations: 0 } });
});

test('yields results as they are ready without keepOrder, with their arguments if asked', async () => {
  const dir = freshDir();
  const work = async (x: number): Promise<number> => {
    if (x === 0) await untilMarked(dir, 'others yielded');
    return -x - 1;
  };
  const pairs: [number, number][] = [];
  for await (const pair of imap(work, range(3), { keepOrder: false, withArgs: true, batchSize: 1 })) {
    if (pairs.push(pair) === 2) mark(dir, 'others yielded');
  }
  expect(pairs).toEqual([
    [1, -2],
    [2, -3],
    [0, -1],
  ]);
});

test('sends a value as it was when it was read', async () => {
  function* reusing(): Generator<{ n: number }> {
    for (const item = { n: 0 }; item.n < 50; item.n++) yield item;
  }
  expect(await map(({ n }) => n, reusing())).toEqual(upTo(50));
});

test.each([true, false])('ends after `limit` results of an endless input (keepOrder: %s)', async (keepOrder) => {
  const results = await map((x) => x, range(0, Number.POSITIVE_INFINITY), { limit: 25, keepOrder });
  expect(new Set(results).size).toBe(25);
  expect(results).toEqual(keepOrder ? upTo(25) : results.slice(0, 25));
});

test('is not misled by a wrong `total`', async () => {
  for (const total of [3, 300]) expect(await map((x) => x, upTo(40).values(), { total })).toEqual(upTo(40));
});

test('runs several maps at once', async () => {
  const all = await Promise.all(upTo(4).map((k) => map((x) => x + k, range(500), { keepOrder: false })));
  expect(all.map(ascending)).toEqual(upTo(4).map((k) => upTo(500).map((x) => x + k)));
});

test('reports progress, and the final stats last', async () => {
  const seen: number[] = [];
  await map((x) => x, range(2000), { onProgress: ({ completed }) => seen.push(completed) });
  expect(seen).toEqual(ascending(seen));
  expect(seen.at(-1)).toBe(2000);
});

test('an async iterator that forgets to say that it is done is an error', async () => {
  const items = { [Symbol.asyncIterator]: () => ({ next: async () => undefined }) };
  await expect(map(String, items as never)).rejects.toThrow(TypeError);
});

test('reports a batch when it is sent, and not only when one ends', async () => {
  const controller = new AbortController();
  let heard = (): void => {};
  // The second item comes only after the report of the first, so that nothing but its sending changes the stats.
  async function* items(): AsyncGenerator<number> {
    yield 0;
    await new Promise<void>((resolve) => {
      heard = resolve;
    });
    yield 600_000;
    await new Promise(() => {});
  }
  const onProgress = ({ completed, invocations }: MapStats): void => {
    if (completed === 1) heard();
    if (invocations === 2) controller.abort(new Error('both were reported'));
  };
  const wait = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));
  await expect(map(wait, items(), { onProgress, signal: controller.signal })).rejects.toThrow('both were reported');
});

test("gives the function `env`, and none of the driver's own variables", async () => {
  process.env.DRIVER_SECRET = 'secret';
  const read = (name: string): string | undefined => process.env[name];
  expect(await map(read, ['GIVEN', 'DRIVER_SECRET'], { env: { GIVEN: 'Zoë', DRIVER_SECRET: undefined } })).toEqual([
    'Zoë',
    undefined,
  ]);
  expect(await map(read, ['GIVEN'])).toEqual([undefined]);
});

test('runs on the smallest executor that has `memoryMb`, and refuses what none has', async () => {
  const size = (): string | undefined => process.env.AWS_LAMBDA_FUNCTION_MEMORY_SIZE;
  const sizes = await Promise.all(
    [undefined, 300, 600, 2000].map(async (memoryMb) => (await map(size, [0], { memoryMb }))[0]),
  );
  expect(sizes).toEqual(inject('backend') === 'stack' ? ['1769', '512', '1769', '3008'] : new Array(4).fill(undefined));
  const error = await rejection(map(size, [0], { memoryMb: 1e9 }));
  expect(error).toBeInstanceOf(RangeError);
  expect(error.message).toMatch(/`memoryMb` is 1000000000, but the largest executor has \d+ MB/);
});
