import { expect, test } from 'vitest';
import { RateLimit, StragglerWatch } from '../../src/driver/pacing.js';
import { ManualClock } from '../support/manual-clock.js';

test('tokens come back a second after their items have started, and only once', async () => {
  const clock = new ManualClock();
  const limit = new RateLimit(10, clock);
  const started = limit.take(6);
  await clock.advance(5000);
  expect([limit.available, limit.refillMs]).toEqual([4, undefined]);
  started();
  started();
  await clock.advance(999);
  expect([limit.available, limit.refillMs]).toEqual([4, 1]);
  await clock.advance(1);
  expect(limit.available).toBe(10);
});

test('a rate below one a second lets one item through in a longer period', () => {
  const limit = new RateLimit(0.25, new ManualClock());
  limit.take(1)();
  expect([limit.capacity, limit.refillMs]).toEqual([1, 4000]);
});

test('a batch is a straggler at three times the median, once most batches are done', () => {
  const watch = new StragglerWatch();
  watch.add(10, 1000, 1050);
  watch.add(10, 90_000, 99_000);
  expect(watch.allowance(1, 500)).toBeUndefined();
  watch.add(10, 1000, 1050);
  const allowance = watch.allowance(1, 500);
  expect([allowance?.(10), allowance?.(1)]).toEqual([3150, 500]);
});
