import { afterAll, expect, test } from 'vitest';
import { LmdbRecords } from '../../src/backends/local/lmdb-records.js';
import { readRange, readRow } from '../../src/backends/ports.js';
import { attemptRowKey } from '../../src/protocol/addresses.js';
import { claimWrite, completeWrite, revokeWrite } from '../../src/protocol/records.js';
import { freshDir } from '../support/folders.js';
import { upTo } from '../support/results.js';

const dir = freshDir();
const own = new LmdbRecords(dir, freshDir());
const other = new LmdbRecords(dir, freshDir(), own);
afterAll(() => other.close().then(() => own.close()));

const DONE = { outcomes: 1, bytes: 1, busyMs: 1 };

test("another driver sees an attempt only once it is a checkpoint's record, and a revoked one never becomes that", async () => {
  const execution = { id: 'a', partitions: 1, generation: 'g' };
  const [kept, revoked] = [
    { execution, number: 0 },
    { execution, number: 1 },
  ];
  for (const attempt of [kept, revoked]) await own.put(claimWrite(attempt, 'token', 0));
  expect(await readRow(other, attemptRowKey(kept))).toBeUndefined();
  await own.put(revokeWrite(revoked, 0));
  expect([await own.put(completeWrite(kept, DONE, 0)), await own.put(completeWrite(revoked, DONE, 0))]).toEqual([
    true,
    false,
  ]);
  expect([await own.put(revokeWrite(kept, 0)), await own.put(claimWrite(kept, 'late', 0))]).toEqual([false, false]);
  const states = async (records: LmdbRecords) =>
    (await readRange(records, attemptRowKey(kept))).map(({ state }) => state);
  expect([await states(own), await states(other)]).toEqual([['done', 'revoked'], ['done']]);
});

test('a range has the rows of both files, in order, over several pages', async () => {
  const attempts = upTo(2100).map((number) => ({ execution: { id: 'b', partitions: 1, generation: 'g' }, number }));
  for (const attempt of attempts) {
    await own.put(claimWrite(attempt, 'token', 0));
    if (attempt.number % 50 === 0) await own.put(completeWrite(attempt, DONE, 0));
  }
  const rows = await readRange(own, { partition: 'run#b#0' });
  expect(rows.map(({ sort }) => Number(sort))).toEqual(upTo(2100));
});
