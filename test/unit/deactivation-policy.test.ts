import { expect, test } from 'vitest';
import { DeactivationPolicy } from '../../src/actors/host/deactivation-policy.js';
import { ManualClock } from '../support/manual-clock.js';

function setUp(remainingMs = Number.POSITIVE_INFINITY) {
  const clock = new ManualClock();
  const context = { host: { clock, remainingMs }, definition: { settings: { idleTimeoutMs: 1000 } }, event: {} };
  return { clock, policy: new DeactivationPolicy(context as never, 0, () => {}) };
}

test('an actor sleeps once it has been idle for idleTimeoutMs, counted from its last call', async () => {
  const { clock, policy } = setUp();
  policy.update(false, false);
  await clock.advance(900);
  policy.update(true, false);
  policy.update(false, false);
  await clock.advance(999);
  expect(policy.isLeaving).toBe(false);
  await clock.advance(1);
  expect(policy.isLeaving).toBe(true);
});

test('an actor whose worker is needed leaves as soon as its calls and tasks are done', () => {
  const { policy } = setUp();
  policy.dismiss();
  const leaving = [
    [true, false],
    [false, true],
    [false, false],
  ].map(([hasCalls, hasTasks]) => {
    policy.update(hasCalls === true, hasTasks === true);
    return policy.isLeaving;
  });
  expect(leaving).toEqual([false, false, true]);
});

test("a busy actor is asked to leave at 60% of its time, and is killed before the function's timeout", async () => {
  const { clock, policy } = setUp(100_000);
  const commands = [];
  for (const ms of [53_999, 1, 36_000]) {
    await clock.advance(ms);
    commands.push(policy.commandFor({ first: {}, running: [] } as never, true, true));
  }
  expect(commands).toEqual(['run', 'leave', 'late']);
  policy.close();
  expect(clock.pending).toBe(0);
});
