import { describe, expect, test } from 'vitest';
import { BackendError } from '../../src/common/errors.js';
import type { Write } from '../../src/protocol/rows.js';
import { upTo } from '../support/results.js';
import { storageContract } from '../support/storage-contract.js';
import { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import { Random } from './random.js';
import { type Item, NO_FAULTS, type Scenario } from './scenario.js';
import { failureOf, simulate } from './simulate.js';

describe("the simulation's storage, with short and empty pages", () => {
  const random = new Random(1);
  const records = Object.assign(new MemoryRecords(), { pageRows: () => random.below(40) });
  const storage = { blobs: new MemoryBlobs(), records };
  storageContract(() => storage);
});

test.each([1, 101, 201, 301, 401])('every promise holds for the hundred seeds from %i', async (first) => {
  for (const seed of upTo(100)) expect(await failureOf(first + seed)).toBeUndefined();
});

test("an outage that uses up an invocation's time is not blamed on its item", async () => {
  for (const startMs of [40, 80, 120, 160, 200, 300, 400]) {
    const outcome = await simulate(1, plain(5, 7000, { functionTimeoutMs: 30_000, outage: [startMs, 18_000] }));
    expect(outcome).toMatchObject({ violations: [], errors: [] });
  }
});

test('a seed always gives the same run', async () => {
  for (const seed of upTo(15)) expect(await simulate(seed)).toEqual(await simulate(seed));
});

test.each<[string, (write: Write) => boolean, RegExp, number?]>([
  [
    'the claim, which is what drops a duplicate event',
    ({ condition }) => condition?.owner !== undefined && condition.states[0] === 'running',
    /two executors ran|went from/,
  ],
  ['the fence on completing', ({ row }) => row.state === 'done', /from revoked to done/],
  [
    'the fence on beating',
    ({ row, condition }) => row.state === 'running' && condition?.absent === false,
    /to running/,
  ],
  [
    'the fence on revoking',
    ({ row }) => row.state === 'revoked',
    /from done to revoked|sent again after it was recorded/,
    // This race is rare, so the search starts near a seed that has it.
    320,
  ],
])('fails without the condition of %s', async (_, isTarget, symptom, first = 1) => {
  const sabotage = (write: Write): Write => (isTarget(write) ? { row: write.row } : write);
  let failure: string | undefined;
  for (let seed = first; seed < first + 500 && !symptom.test(failure ?? ''); seed++)
    failure = await failureOf(seed, { sabotage });
  expect(failure).toMatch(symptom);
});

function plain(count: number, ms: number, rest: Partial<Scenario>): { change(): Scenario } {
  const items = upTo(count).map((id): Item => ({ id, ms, does: 'succeed', padding: '' }));
  const calm = {
    faults: NO_FAULTS,
    accountLimit: 1000,
    functionTimeoutMs: 900_000,
    endings: [],
    sourceMs: 0,
    readerMs: 0,
  };
  return { change: () => ({ items, options: { concurrency: 10, batchSize: 1 }, ...calm, ...rest }) };
}

test('an account limit of 10 under concurrency 1000 completes, with few events sent again', async () => {
  const outcome = await simulate(
    1,
    plain(2000, 1000, { accountLimit: 10, options: { concurrency: 1000, batchSize: 1 } }),
  );
  expect(outcome).toMatchObject({ violations: [], errors: [] });
  expect(outcome.invocations).toBeLessThan(2000 * 1.1);
  // Ten workers that never idled would take 200 s.
  expect(outcome.endedAtMs).toBeLessThan(2 * 200_000);
});

test('dispatch recovers its width after an outage', async () => {
  const settings = { options: { concurrency: 200, batchSize: 1 } };
  const calm = await simulate(1, plain(2000, 5000, settings));
  const disturbed = await simulate(1, plain(2000, 5000, { ...settings, outage: [1000, 30_000] }));
  expect(disturbed).toMatchObject({ violations: [], errors: [] });
  expect(disturbed.endedAtMs).toBeLessThan(calm.endedAtMs + 30_000 + 20_000);
});

test.each<[string, Partial<Scenario>, RegExp]>([
  ['no event ever arrives', { faults: { ...NO_FAULTS, lose: 1 } }, /No worker has started a batch/],
  ['an outage does not end', { outage: [100, Number.POSITIVE_INFINITY] }, /Gave up after 120 s/],
])('a run ends with a BackendError when %s', async (_, rest, message) => {
  const { errors, violations } = await simulate(1, plain(50, 1000, rest));
  expect(errors).toEqual([expect.any(BackendError)]);
  expect(String(errors[0])).toMatch(message);
  expect(violations.filter((violation) => /did not end/.test(violation))).toEqual([]);
});

test.each([true, false])('a driver that sleeps for an hour goes on (its clock runs: %s)', async (clockRuns) => {
  const sleep = { fromMs: 1500, lastsMs: 3_600_000, clockRuns, offlineMs: 8000 };
  const outcome = await simulate(1, plain(50, 1000, { sleep, outage: [1000, 5000] }));
  expect(outcome).toMatchObject({ violations: [], errors: [] });
  expect(outcome.endedAtMs).toBeGreaterThan(3_600_000);
});

test('a driver whose credentials cannot be renewed for a minute waits for them', async () => {
  const credentials = { askMs: 2100, lifeMs: 7000, failFromMs: 3000, failsForMs: 60_000 };
  const outcome = await simulate(1, plain(100, 1000, { credentials }));
  expect(outcome).toMatchObject({ violations: [], errors: [] });
  expect(outcome.endedAtMs).toBeGreaterThan(63_000);
});

test('a budget is mostly spent and not passed, where the whole job would cost three times as much', async () => {
  const faults = { ...NO_FAULTS, duplicate: 0.2, kill: 0.01, failBefore: 0.05, failAfter: 0.05 };
  const outcome = await simulate(1, plain(500, 2000, { faults, budgetUsd: 0.01 }));
  expect(outcome).toMatchObject({ violations: [], errors: [] });
  expect(outcome.spentUsd).toBeGreaterThan(0.008);
});
