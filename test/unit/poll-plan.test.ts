import { expect, test } from 'vitest';
import { planPoll } from '../../src/driver/poller.js';
import { upTo } from '../support/results.js';

const attempts = (numbers: number[], partitions = 1) =>
  numbers.map((number) => ({ execution: { id: 'r', partitions }, number }));

test('one old straggler is fetched by key, and does not widen the range', () => {
  const { ranges, keys } = planPoll(attempts([3, ...upTo(50).map((at) => 90_000 + at)]));
  expect(keys.map(({ sort }) => Number(sort))).toEqual([3]);
  expect(ranges.map(({ between }) => between?.map(Number))).toEqual([[90_000, 90_049]]);
});

test('a wide run is read with one range for each partition', () => {
  expect(planPoll(attempts(upTo(1000), 5))).toMatchObject({ ranges: { length: 5 }, keys: [] });
});
