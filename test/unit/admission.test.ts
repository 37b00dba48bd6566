import { beforeEach, expect, test } from 'vitest';
import { Admission, type Ticket } from '../../src/driver/admission.js';
import { ManualClock } from '../support/manual-clock.js';

let clock: ManualClock;
let admission: Admission;
let warnings: string[];

beforeEach(() => {
  clock = new ManualClock();
  warnings = [];
  admission = new Admission(
    clock,
    (message) => warnings.push(message),
    () => 0,
  );
});

function fill(): Ticket[] {
  const tickets = [];
  while (admission.isOpen) tickets.push(admission.enter());
  return tickets;
}

async function loseAll(): Promise<void> {
  await clock.advance(1);
  const tickets = fill();
  await clock.advance(admission.claimTimeoutMs);
  for (const ticket of tickets) {
    admission.timedOut(ticket);
    admission.leave(ticket);
  }
}

test('the limit rises while claims are prompt', () => {
  const sizes = [0, 1, 2, 3].map(() => {
    const tickets = fill();
    for (const ticket of tickets) admission.claimed(ticket);
    return tickets.length;
  });
  expect(sizes).toEqual([16, 16, 32, 64]);
});

test.each([
  [10, 16],
  [400, 400],
  [10_000, 1000],
])('where the account allows %i executors, the first wave has %i', (room, wave) => {
  admission = new Admission(clock, warnings.push, () => 0, room);
  expect(fill()).toHaveLength(wave);
});

test('each late claim lowers it by one', async () => {
  const tickets = [admission.enter(), admission.enter()];
  await clock.advance(5000);
  for (const ticket of tickets) admission.claimed(ticket);
  expect(fill()).toHaveLength(14);
});

test('attempts that time out together halve it once, and the next get twice as long', async () => {
  await loseAll();
  expect([fill().length, admission.claimTimeoutMs]).toEqual([8, 30_000]);
});

test('when no worker starts, the user is warned once, and after five minutes the work is given up', async () => {
  while (!admission.takeStall() && clock.now() < 3_600_000) await loseAll();
  expect(Math.floor(clock.now() / 60_000)).toBe(5);
  expect(warnings).toEqual([expect.stringContaining('Still waiting for a worker')]);
  expect([admission.takeStall(), admission.claimTimeoutMs]).toEqual([false, 15_000]);
});

test('while one worker is busy, a wait for others is no stall', async () => {
  admission.claimed(admission.enter());
  while (clock.now() < 3_600_000) await loseAll();
  expect([admission.takeStall(), warnings]).toEqual([false, []]);
});
