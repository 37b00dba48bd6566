import { expect, test } from 'vitest';
import { TransientError } from '../../src/backends/ports.js';
import { retrier } from '../../src/backends/retrying.js';
import { Random } from '../simulation/random.js';
import { Process, Time } from '../simulation/time.js';

/** Retries a request that fails until `outageMs`, on a machine that sleeps for `sleepMs` at each of `sleepsAt`. */
async function retried(outageMs: number, sleepsAt: number[], sleepMs: number): Promise<unknown> {
  const time = new Time();
  const machine = new Process(time, new Random(1), false);
  for (const at of sleepsAt) time.after(at, () => machine.freeze(sleepMs));
  let outcome: unknown;
  void retrier(machine)(async () => {
    await machine.sleep(100);
    if (time.now < outageMs) throw new TransientError('There is no network.');
    return 'answered';
  }).then(
    (reply) => (outcome = reply),
    (error: Error) => (outcome = error.message),
  );
  await time.run(1e9);
  expect(machine.timers).toBe(0);
  return outcome;
}

test.each([
  ['with a retry pending', [1000], 125_000, 140_000],
  ['during the first try', [50], 125_000, 140_000],
  [
    'all night, waking now and then with no network',
    [1, 2, 3, 4, 5, 6].map((n) => n * 905_000 - 900_000),
    900_000,
    5_440_000,
  ],
])('a machine that sleeps %s goes on', async (_, sleepsAt, sleepMs, outageMs) => {
  expect(await retried(outageMs, sleepsAt, sleepMs)).toBe('answered');
});

test('two minutes of failures while awake end the retries', async () => {
  expect(await retried(260_000, [1000], 125_000)).toMatch(/^Gave up after 120 s/);
  expect(await retried(130_000, [], 0)).toMatch(/^Gave up after 120 s/);
});
