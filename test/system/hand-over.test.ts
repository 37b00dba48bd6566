// Actors and sources on a stack with a timeout of 6 s and room for four workers.
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, get, init, listActors, shutdown, stream, TaskTimeoutError } from 'fanray';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { freshName } from '../support/folders.js';
import { Ledger } from '../support/ledger.js';
import { until } from '../support/marks.mjs';
import { Numbers } from '../support/pipelines.js';
import { type ProxiedStack, startProxiedStack } from '../support/proxied-stack.js';
import { upTo } from '../support/results.js';

let stack: ProxiedStack;
let requests = 0;
beforeAll(async () => {
  stack = await startProxiedStack({ timeout: 6, reservedConcurrency: 4 }, () => void requests++);
  Object.assign(process.env, stack.env);
  // Run events are written on a timer, which could fall in the time when no request is expected.
  await init({ events: false });
});
afterAll(async () => {
  await shutdown();
  await stack.stop();
});

test('a named actor goes on across timeouts, fails only a call that can never fit, and once idle makes no requests', async () => {
  const ledger = actor(Ledger, { name: freshName(), idleTimeoutMs: 200 }).remote();
  const refs = upTo(40).map((entry) => ledger.add.remote(entry, 150));
  await expect(ledger.add.remote(-1, 60_000)).rejects.toThrow(TaskTimeoutError);
  expect(await get(refs)).toEqual(upTo(40).map((x) => x + 1));
  const { entries, runners } = await ledger.read.remote();
  expect([entries, runners.length > 2]).toEqual([upTo(40), true]);
  await until(async () => (await listActors())[0]?.state === 'asleep');
  await sleep(1500);
  const before = requests;
  await sleep(2500);
  expect([requests - before, (await listActors())[0]?.restarts]).toEqual([0, 0]);
});

test("a stream's source goes on across timeouts from its state", async () => {
  class Slow extends Numbers {
    override fetch(collect: (x: number) => Promise<void>) {
      return super.fetch((x) => collect(x).then(() => sleep(200)));
    }
  }
  expect(await stream.source(Slow, 35).toArray()).toEqual(upTo(35));
});

test('more actors than there is room for take turns', async () => {
  const ledgers = upTo(6).map(() => actor(Ledger).remote());
  for (const round of upTo(2))
    expect(await get(ledgers.map((one) => one.add.remote(round, 0)))).toEqual(new Array(6).fill(round + 1));
});
