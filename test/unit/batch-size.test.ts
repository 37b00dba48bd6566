import { expect, test } from 'vitest';
import type { BackendTuning } from '../../src/backends/ports.js';
import {
  AUTO_BATCH_BYTES,
  addMeasurement,
  handBackAfterMs,
  heartbeatMsFor,
  isPredictable,
  nextBatchSize,
  type SizingFacts,
  tailBatchSize,
} from '../../src/driver/batch-size.js';

const tuning: BackendTuning = {
  batchMs: [1000, 10_000],
  overheadMs: 100,
  spacingMs: 5,
  pollMs: [10, 500],
  heartbeatMs: 2000,
  messageMs: 10,
  actorPollMs: [10, 500],
};

/** By default, each item has taken 10 ms and 100 bytes. */
function facts(more: Partial<SizingFacts> = {}): SizingFacts {
  const estimate = { items: 1000, ms: 10_000, bytes: 100_000, measured: 1000 };
  return {
    batchSize: 'auto',
    isTasks: false,
    estimate,
    tuning,
    elapsedMs: 0,
    concurrency: 4,
    inFlight: 4,
    itemConcurrency: 1,
    window: 262_144,
    ...more,
  };
}

test('a batch that nothing is known about has only the items that run at once', () => {
  expect(nextBatchSize(facts({ estimate: undefined }))).toBe(1);
  expect(nextBatchSize(facts({ estimate: undefined, itemConcurrency: 20 }))).toBe(20);
});

test('a size that the user gave is kept', () => {
  expect(nextBatchSize(facts({ batchSize: 7 }))).toBe(7);
});

test('batches lengthen as a map goes on, up to a limit, and those of tasks do not', () => {
  const sizes = (isTasks: boolean) =>
    [0, 20_000, 3_600_000].map((elapsedMs) => nextBatchSize(facts({ elapsedMs, isTasks })));
  expect(sizes(false)).toEqual([100, 500, 1000]);
  expect(sizes(true)).toEqual([100, 100, 100]);
});

test('batches lengthen sooner where they will halve near the end', () => {
  const tail = { batches: 8, minSize: 1, remaining: 1_000_000 };
  expect([undefined, tail].map((tail) => nextBatchSize(facts({ elapsedMs: 8000, tail })))).toEqual([200, 800]);
});

test('the last batches stay far longer than their overhead, until that would leave a worker without any', () => {
  const sizeAt = (remaining: number) => nextBatchSize(facts({ tail: { batches: 8, minSize: 1, remaining } }));
  expect([400, 200, 20].map(sizeAt)).toEqual([80, 50, 10]);
  const tail = { batches: 8, minSize: 1, remaining: 400 };
  expect([facts({ tail, isTasks: true }), facts({ tail, window: 160 })].map(nextBatchSize)).toEqual([25, 20]);
});

test('batches lengthen as more are in flight', () => {
  expect(nextBatchSize(facts({ inFlight: 1000 }))).toBe(500);
  const longest = [200, 400, 2000].map((inFlight) => nextBatchSize(facts({ inFlight, elapsedMs: 3_600_000 })));
  expect(longest).toEqual([1000, 2000, 5000]);
});

test('large items and a small window both make batches smaller', () => {
  const estimate = { items: 10, ms: 1, bytes: (10 * AUTO_BATCH_BYTES) / 4, measured: 10 };
  expect(nextBatchSize(facts({ estimate }))).toBe(4);
  expect(nextBatchSize(facts({ window: 80 }))).toBe(10);
});

test('inside the driver, batches of many small items are shorter, and those of a few large ones are not', () => {
  const sizesWith = (bytes: number) =>
    [false, true].map((isInDriver) =>
      nextBatchSize(facts({ estimate: { items: 1, ms: 1e-6, bytes, measured: 1e6 }, concurrency: 2, isInDriver })),
    );
  expect(sizesWith(8)).toEqual([65_536, 32_768]);
  expect(sizesWith(256)).toEqual([32_768, 9216]);
  expect(sizesWith(2 ** 20)).toEqual([8, 8]);
});

test('batches halve as the input runs out, down to the least size', () => {
  const sizes = [1000, 256, 100, 3].map((remaining) => tailBatchSize(64, remaining, { batches: 4, minSize: 2 }));
  expect(sizes).toEqual([64, 32, 16, 2]);
});

test('recent batches count the most, and one that overran replaces the rest', () => {
  const before = { items: 100, ms: 100, bytes: 100, measured: 100 };
  const batch = { items: 10, ms: 1000, bytes: 10 };
  expect(addMeasurement(before, batch, false)).toEqual({ items: 90, ms: 1080, bytes: 90, measured: 110 });
  expect(addMeasurement(before, batch, true)).toEqual({ ...batch, measured: 10 });
});

test("a batch's time is relied on only if it has many items, and as many have lately been measured", () => {
  const estimate = { items: 1000, ms: 100, bytes: 100, measured: 50_000 };
  expect([15, 16, 1000, 1001].map((count) => isPredictable(count, estimate))).toEqual([false, true, true, false]);
  expect(isPredictable(100, undefined)).toBe(false);
});

test('a batch hands items back once it is far over its time, and a batch of tasks always has a limit', () => {
  expect(handBackAfterMs(100, facts())).toBe(3000);
  expect(handBackAfterMs(1, facts())).toBeUndefined();
  expect(handBackAfterMs(100, facts({ estimate: undefined }))).toBeUndefined();
  expect(handBackAfterMs(100, facts({ estimate: undefined, isTasks: true }))).toBe(1000);
});

test('heartbeats are spaced out as a map widens, up to 30 s', () => {
  expect([1, 1000, 100_000].map((inFlight) => heartbeatMsFor(tuning, inFlight))).toEqual([2000, 8000, 30_000]);
});
