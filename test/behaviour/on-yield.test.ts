import { capacity, init, map, readCheckpoint, submit } from 'fanray';
import { expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { countedMark } from '../support/marks.mjs';
import { all, rejection } from '../support/results.js';

function* countTo(last: number): Generator<{ n: number; filler: string }, string> {
  const state = { n: 0, filler: 'x'.repeat(10_000) };
  while (state.n++ < last) yield state;
  return 'end';
}

test('onYield sees all that was yielded at each check, and stops a generator there', async () => {
  const seen: string[] = [];
  async function onYield(values: { n: number }[], last: number): Promise<boolean> {
    seen.push(`${last}: ${values.map(({ n }) => n)}`);
    return values.length < 4;
  }
  const results = await map(countTo, [3, 9], { onYield, checkAt: [1, 4], concurrency: 1 });
  expect(results.map(({ values, ...rest }) => ({ ...rest, ns: values.map(({ n }) => n) }))).toEqual([
    { ns: [1, 2, 3], returned: 'end', isStopped: false },
    { ns: [1, 2, 3, 4], returned: undefined, isStopped: true },
  ]);
  expect(seen).toEqual(['3: 1', '9: 1', '9: 1,2,3,4']);
});

test('a retry starts its values afresh', async () => {
  const [dir, seen] = [freshDir(), [] as number[][]];
  async function* flaky(_: string, index: number): AsyncGenerator<number> {
    const attempt = countedMark(dir, index);
    yield attempt;
    if (attempt === 1) throw new Error('once');
    yield index;
  }
  const [result] = await map(flaky, ['a'], { withIndex: true, retries: 1, onYield: (values) => seen.push(values) });
  expect([result?.values, seen]).toEqual([
    [2, 0],
    [[1], [2], [2, 0]],
  ]);
});

test('an error in onYield fails the map, and no checkpoint takes the item for finished', async () => {
  const [checkpoint, error] = [freshName(), new Error('mine')];
  expect(await rejection(map(countTo, [3], { checkpoint, onYield: () => Promise.reject(error) }))).toBe(error);
  expect(await all(readCheckpoint(checkpoint))).toEqual([]);
});

test('onYield is refused where it cannot work', async () => {
  const onYield = (): boolean => true;
  await expect(map(countTo, [1], { checkAt: [1] })).rejects.toThrow(/says when `onYield` is called/);
  await expect(map(countTo, [1], { onYield, itemConcurrency: 2 })).rejects.toThrow(/one item at a time/);
  await expect(submit(countTo, [1], { name: 'a', onYield } as never)).rejects.toThrow(
    /a job cannot have the option `onYield`/,
  );
  await expect(map(() => map(countTo, [1], { onYield }), [1])).rejects.toThrow(/a worker calls cannot have `onYield`/);
});

test('capacity gives the cap of the runtime', async () => {
  await init({ concurrency: 7, resources: { gpu: 1 } });
  expect(await capacity()).toEqual({ concurrency: 7, resources: { gpu: 1 } });
});
