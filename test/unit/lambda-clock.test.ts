import { expect, test } from 'vitest';
import { lambdaClock } from '../../src/backends/aws/backend.js';

test.each([
  ['both local clocks run', { now: 5000, date: 5000 }],
  ['the monotonic one stops during sleep', { now: 10, date: 5000 }],
  ['the date is put back', { now: 5000, date: -3_600_000 }],
])("events expire by Lambda's clock when %s", (_, passed) => {
  let elapsed = { now: 0, date: 0 };
  const read = lambdaClock(1_000_000, { now: () => 77 + elapsed.now, date: () => 42 + elapsed.date });
  elapsed = passed;
  expect(read()).toBe(1_005_000);
});
