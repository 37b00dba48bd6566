import { expect, test } from 'vitest';
import { barLine } from '../../src/report/bar.js';

const reading = {
  name: 'resize()',
  done: 4998,
  failed: 2,
  replayed: 1000,
  inFlight: 64,
  total: 10_000,
  costUsd: 0.0123,
};

test('the bar has every figure where there is room, and no time left without a length', () => {
  expect(barLine(reading, { perSecond: 50 }, 200)).toBe(
    `resize()  ${'█'.repeat(15)}${'░'.repeat(15)}  4,998/10,000  2 failed  1,000 replayed  64 in flight  50/s  1 min 40 s left  $0.012`,
  );
  expect(barLine({ ...reading, total: undefined, failed: 0, replayed: 0 }, { perSecond: 12_345 }, 200)).toBe(
    'resize()  4,998 done  64 in flight  12.3k/s  $0.012',
  );
});

test('it fits any width, and the count and the failures go last', () => {
  for (let columns = 1; columns < 140; columns++) {
    const line = barLine(reading, { perSecond: 50 }, columns);
    expect([line.length <= columns, line.includes('4,998/10,000  2 failed')]).toEqual([true, columns >= 22]);
  }
});
