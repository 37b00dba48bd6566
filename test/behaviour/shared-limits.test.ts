// Limits that reach over several calls, over nested tasks, and over the calls of a batched function.
import { batched, map, Pool, put, range, remote, TaskError } from 'fanray';
import { expect, test } from 'vitest';
import { rejection, upTo } from '../support/results.js';

const now = (_: unknown): number => Date.now();

test('maps with the same array, and all the calls of a remote function or a pool, share their limits', async () => {
  const limitsOf = () => [{ key: (host: unknown) => String(host), perSecond: 0.5 }];
  const [limits, task, pool] = [limitsOf(), remote(now, { limits: limitsOf() }), new Pool({ limits: limitsOf() })];
  const pairs = await Promise.all([
    Promise.all([map(now, ['a'], { limits }), map((x) => now(x), ['a'], { limits })]),
    Promise.all([task.map(['a']), task.remote('a')]),
    Promise.all([pool.starmap((host: string, _: number) => now(host), [['a', 1]]), pool.apply(now, ['a'])]),
  ]);
  for (const [first, second] of pairs) expect(Math.abs(Number(first) - Number(second))).toBeGreaterThanOrEqual(2000);
  expect(() => task.remote(put('a'))).toThrow('Await the ref first');
});

test('a task that waits for another of its own key is told of the deadlock', async () => {
  const descend: { remote(depth: number): PromiseLike<number> } = remote(
    async (depth: number): Promise<number> => (depth === 0 ? 0 : descend.remote(depth - 1)),
    { limits: [{ concurrency: 1 }] },
  );
  expect(String(await rejection(Promise.resolve(descend.remote(1))))).toMatch('held by work that is waiting for it');
});

test('a batched function gets full calls under a rate', async () => {
  const sizesOf = batched((items: number[]) => items.map(() => items.length), { size: 20 });
  expect(
    await map(sizesOf, range(20), { limits: [{ perSecond: 100 }], batchSize: 20, adaptiveTailBatching: false }),
  ).toEqual(upTo(20).fill(20));
});

test('a pause that is too long fails all that is left under limits, and only its own item without them', async () => {
  const work = (x: number): number => {
    if (x === 0) throw Object.assign(new Error('No quota'), { status: 429, headers: { 'retry-after': '86400' } });
    return x;
  };
  const options = { retries: 1, retryDelayMs: 0, safeExceptions: true };
  const refused = { cause: { status: 429 } };
  expect(await map(work, range(30), options)).toMatchObject([refused, ...upTo(30).slice(1)]);
  const results = await map(work, range(5000), { ...options, limits: [{ concurrency: 1 }] });
  expect([results.filter((one) => !(one instanceof TaskError)), results.at(-1)]).toMatchObject([[], refused]);
});
