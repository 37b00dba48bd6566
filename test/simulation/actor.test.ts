import { expect, test } from 'vitest';
import type { Row, Write } from '../../src/protocol/rows.js';
import { upTo } from '../support/results.js';
import type { ActorPlan, Step } from './actor-plan.js';
import { NO_FAULTS } from './scenario.js';
import { actorFailureOf, simulateActor } from './simulate-actor.js';

test('every promise holds for 50 random actors', async () => {
  for (const seed of upTo(50)) expect(await actorFailureOf(seed)).toBeUndefined();
});

const steps = (caller: number): Step[] =>
  upTo(4).map((at) => ({
    id: `${caller}:${at}`,
    gapMs: [0, 150, 30_000, 30_000][at] as number,
    ms: 5,
    does: 'append',
    padding: '',
  }));

/** Two scripts that still call when a frozen holder thaws, state in a blob, and every event delivered twice. */
const twoCallers = (plan: ActorPlan): ActorPlan => ({
  ...plan,
  options: { name: 'log', idleTimeoutMs: 100, maxConcurrency: 1 },
  callers: upTo(2).map((nth) => ({ kind: 'script', steps: steps(nth) })),
  ballast: 'x'.repeat(5000),
  faults: { ...NO_FAULTS, duplicate: 1 },
  outage: undefined,
  sleep: undefined,
  credentials: undefined,
});

test.each(['kill', 'freeze'] as const)('no call is lost or applied twice after a %s at any one step', async (fault) => {
  let at = 0;
  for (let count = 1; at < count; at++) {
    count = 0;
    const faultNow = () => (count++ === at ? fault : undefined);
    expect([at, await simulateActor(1, { change: twoCallers, faultNow })]).toEqual([at, []]);
  }
  expect(at).toBeGreaterThan(100);
});

test.each([
  ['its state', { state: undefined }, /but the log has/],
  ['its place in the mailbox', { read: 0 }, /applied twice/],
])('the simulation notices an actor that forgets %s as it sleeps', async (_, forgotten, violation) => {
  const sabotage = ({ row, condition }: Write): Write => {
    const body = row.state === 'asleep' ? JSON.stringify({ ...JSON.parse(row.body), ...forgotten }) : row.body;
    return { row: { ...row, body }, condition };
  };
  const change = (plan: ActorPlan): ActorPlan => ({
    ...twoCallers(plan),
    options: { idleTimeoutMs: 100, maxConcurrency: 1 },
    callers: [{ kind: 'script', steps: steps(0) }],
  });
  expect((await simulateActor(1, { change, sabotage })).join()).toMatch(violation);
});

test("a named actor's calls run with no caller left, though its hand-over is throttled for ten minutes", async () => {
  const [step] = steps(0) as [Step];
  const left = upTo(15).map((at) => ({ ...step, id: `1:${at}`, ms: 1500 }));
  const change = (plan: ActorPlan): ActorPlan => ({
    ...twoCallers(plan),
    callers: [
      { kind: 'script', steps: [{ ...step, gapMs: 3_600_000 }] },
      { kind: 'script', steps: left, killAfterMs: 3000 },
    ],
    faults: NO_FAULTS,
    functionTimeoutMs: 20_000,
    crowded: [5000, 600_000],
  });
  const naps: { atMs: number; hasOpenCalls: boolean }[] = [];
  const onWritten = ({ state, body }: Row, atMs: number): void => {
    if (state === 'asleep' && atMs < 3_600_000) naps.push({ atMs, hasOpenCalls: 'open' in JSON.parse(body) });
  };
  expect(await simulateActor(1, { change, onWritten })).toEqual([]);
  expect(naps.findLast(({ atMs }) => atMs < 600_000)?.hasOpenCalls).toBe(true);
  expect(naps.at(-1)?.hasOpenCalls).toBe(false);
});
