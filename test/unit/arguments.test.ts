import { deleteCheckpoint, fromModule, imap, init, map, range } from 'fanray';
import { expect, test } from 'vitest';
import { readConfig } from '../../src/options/init-options.js';
import { rejection } from '../support/results.js';

const same = (x: unknown): unknown => x;

test.each<[object, typeof TypeError, RegExp]>([
  [{ concurency: 4 }, TypeError, /no option "concurency" \(given as 4\)\. The nearest is `concurrency`/],
  [{ timeout: 5 }, TypeError, /nearest is `timeoutMs`/],
  [{ max_pending: 5 }, TypeError, /nearest is `concurrency`/],
  [{ concurrency: 0 }, RangeError, /`concurrency` must be an integer from 1 to 100000, but is 0/],
  [{ batchSize: 'big' }, RangeError, /`batchSize` must be .* or 'auto', but is "big"/],
  [{ window: 1.5 }, RangeError, /`window`.*1\.5/],
  [{ timeoutMs: Number.NaN }, RangeError, /`timeoutMs`.*NaN/],
  [{ keepOrder: 'no' }, TypeError, /`keepOrder` must be true or false/],
  [{ checkpoint: '' }, RangeError, /`checkpoint`/],
  [{ onCodeChange: 'ignore' }, RangeError, /'error' or 'reuse' or 'recompute'/],
  [{ env: { TOKEN: 1234 } }, TypeError, /`env` must be an object of strings[^4]*bytes\.$/],
])('%o is refused before the input is read', async (options, kind, message) => {
  const input = { [Symbol.iterator]: () => expect.unreachable() };
  const error = await rejection(map(same, input, options));
  expect([error.constructor, error.message]).toEqual([kind, expect.stringMatching(message)]);
  expect(() => imap(same, input, options)).toThrow(kind);
});

test('arguments in the wrong order or form are named', async () => {
  await expect(map([1] as never, same as never)).rejects.toThrow(/fn must be a function/);
  await expect(map(same, Promise.resolve([1]) as never)).rejects.toThrow(/Await it first/);
  await expect(deleteCheckpoint(3 as never)).rejects.toThrow(TypeError);
  expect(() => fromModule('https://example.com/a.js')).toThrow(/a path or a file: URL/);
});

test("init's options win over the environment, and both are checked", async () => {
  const env = { FANRAY_STACK: 'a-dev', FANRAY_CONCURRENCY: '7', FANRAY_DIR: '/data' };
  expect(readConfig({}, env)).toEqual({ stack: 'a-dev', concurrency: 7, dir: '/data' });
  expect(readConfig({ stack: 'b-dev', concurrency: 1, dir: '/b' }, env)).toEqual({
    stack: 'b-dev',
    concurrency: 1,
    dir: '/b',
  });
  expect(() => readConfig({}, { FANRAY_CONCURRENCY: 'many' })).toThrow(/FANRAY_CONCURRENCY must be an integer.*"many"/);
  await expect(init({ stak: 'a' } as never)).rejects.toThrow(/nearest is `stack`/);
});

test('range is lazy, has a length, and can be read again', () => {
  const down = range(10, 0, -3);
  expect([[...down], [...down], down.length]).toEqual([[10, 7, 4, 1], [10, 7, 4, 1], 4]);
  expect([[...range(3)], [...range(5, 2)], range(1e15).length]).toEqual([[0, 1, 2], [], 1e15]);
  expect(() => range(0, 5, 0)).toThrow(RangeError);
  expect(() => range('5' as never)).toThrow(TypeError);
});
