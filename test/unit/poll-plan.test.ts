import { expect, test } from 'vitest';
import { planPoll, rangeAround } from '../../src/driver/poller.js';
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

test('polls close in on the expected end of work, and back off from there', () => {
  const longest = [0, 1000, 1200, 1500].map((elapsedMs) => rangeAround(1200, elapsedMs, false)[1]);
  expect(longest.map(Math.abs)).toEqual([600, 100, 0, 100]);
});

test('only steady work that is not overdue spares polls', () => {
  const shortest = (isSteady: boolean) => [0, 1000, 1500].map((ms) => rangeAround(1200, ms, isSteady)[0]);
  expect([shortest(true), shortest(false)]).toEqual([
    [400, 100, 0],
    [0, 0, 0],
  ]);
});
