import { beforeEach, expect, test, vi } from 'vitest';
import { BudgetExceededError } from '../../src/common/errors.js';
import { listPrices } from '../../src/options/stats.js';
import { usageOf } from '../../src/protocol/usage.js';
import { Account, type CostContext } from '../../src/report/account.js';
import { InvocationCost } from '../../src/report/invocation-cost.js';
import { ManualClock } from '../support/manual-clock.js';

/** A second of a worker costs $1, and so does a write to the bucket. */
const prices = { ...listPrices('x86_64'), compute: 1, bucketWrites: 1 };
const factors = { memoryMb: 1024, heartbeatMs: 750, items: 1, expectedMs: 5000 };

let clock: ManualClock;
let context: CostContext;

beforeEach(() => {
  clock = new ManualClock();
  context = { clock, prices, settle: () => {} };
});

const account = (usd?: number, parent?: Account): Account =>
  new Account(context, parent, usd === undefined ? undefined : { usd, owner: 'The map' });

test('a charge is on every account above, and the tightest budget decides what is left', () => {
  const run = account(10);
  const first = account(8, run);
  const second = account(undefined, run);
  first.charge(usageOf('bucketWrites', 1));
  expect(first.spare()?.usd).toBe(7);
  second.charge(usageOf('bucketWrites', 5));
  expect([first.spare()?.usd, first.spare()?.account === run, run.cost.bucketWrites.usd]).toEqual([4, true, 6]);
});

test('there is no limit without a budget, or where work is free', () => {
  expect(account().spare()).toBeUndefined();
  context = { ...context, prices: undefined };
  expect(account(1).spare()).toBeUndefined();
});

test('an invocation holds its expected time and the time to stop it, until it ends', () => {
  const run = account(100);
  const invocation = new InvocationCost(context, run, factors, () => {});
  expect(run.spare()?.usd).toBeCloseTo(100 - 5 - 2 - 3, 3);
  invocation.end(false);
  expect(run.spare()?.usd).toBe(100);
});

test('an invocation that overruns is stopped while there is still enough to stop it with', async () => {
  const stop = vi.fn();
  const invocation = new InvocationCost(context, account(20), factors, stop);
  await clock.advance(14_900);
  expect(stop).not.toHaveBeenCalled();
  await clock.advance(100);
  expect(stop.mock.calls).toEqual([[expect.any(BudgetExceededError)]]);
  invocation.end(false);
});

test('an invocation that is lost is charged until its next heartbeat was due', async () => {
  const run = account();
  const invocation = new InvocationCost(context, run, factors, () => {});
  await clock.advance(20_000);
  invocation.end(true);
  expect(run.cost.compute.usd).toBeCloseTo(0.75);
});
