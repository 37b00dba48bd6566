import { expect, test } from 'vitest';
import { listPrices } from '../../src/options/stats.js';
import { processMeter } from '../../src/protocol/usage.js';
import { usdOf } from '../../src/report/prices.js';
import { logEcho } from '../../src/worker/log-echo.js';

/** What 100,000 lines of 1 KiB, printed over ten seconds, put in the platform's log. */
function echoed(isBounded: boolean): { text: string; usd: number } {
  let now = 0;
  const written: Buffer[] = [];
  const echo = logEcho({ now: () => now }, isBounded, (bytes) => written.push(bytes));
  const line = Buffer.alloc(1024, 'x');
  for (; now < 10_000; now++) for (let count = 0; count < 10; count++) echo(line);
  return { text: Buffer.concat(written).toString(), usd: usdOf(processMeter.take() ?? [], listPrices('x64')) };
}

test('what reaches CloudWatch is bounded, says so once, and is charged for', () => {
  const { text, usd } = echoed(true);
  expect(text.length).toBeLessThan(20_000);
  expect(text.match(/left out here/g)).toHaveLength(1);
  expect(usd).toBeCloseTo((text.length / 2 ** 30) * 0.5, 6);
});

test("with logs: 'inherit' all of it does, at its price", () => {
  const { text, usd } = echoed(false);
  expect([text.length, usd.toFixed(3)]).toEqual([102_400_000, '0.048']);
});
