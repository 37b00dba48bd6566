import { expect, test } from 'vitest';
import { StragglerWatch } from '../../src/driver/stragglers.js';

test('a batch is a straggler at three times the median, once most batches are done', () => {
  const watch = new StragglerWatch();
  watch.add(10, 1000, 1050);
  watch.add(10, 90_000, 99_000);
  expect(watch.allowance(1, 500)).toBeUndefined();
  watch.add(10, 1000, 1050);
  const allowance = watch.allowance(1, 500);
  expect([allowance?.(10), allowance?.(1)]).toEqual([3150, 500]);
});
