import { CheckpointError, imap, map, range } from 'fanray';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { readRow } from '../../src/backends/ports.js';
import { attemptBlobKey, checkpointRowKey } from '../../src/protocol/addresses.js';
import type { Row } from '../../src/protocol/rows.js';
import { freshName } from '../support/folders.js';
import { drain, rejection, upTo } from '../support/results.js';
import { completions, openStored, type Stored } from '../support/stored.js';

let stored: Stored;
beforeAll(async () => {
  stored = await openStored();
});
afterAll(() => stored.close());
afterEach(() => vi.restoreAllMocks());

const same = (x: number): number => x;

interface Victim {
  checkpoint: string;
  row: Row;
  results: string;
  index: string;
}

/** A checkpoint of two batches of 200 items, and where the first is stored. */
async function victim(): Promise<Victim> {
  const checkpoint = freshName();
  await map(same, range(400), { checkpoint, batchSize: 200, adaptiveTailBatching: false });
  const { address, row } = (await completions(stored, checkpoint))[0] as never;
  return { checkpoint, row, results: attemptBlobKey(address, 'results'), index: attemptBlobKey(address, 'index') };
}

async function alter(key: string, at: number, byte: number): Promise<void> {
  const blob = (await stored.blobs.get(key)) as Buffer;
  await stored.blobs.put(key, blob.fill(byte, at, at + 1));
}

test.each<[string, (victim: Victim) => Promise<unknown>]>([
  ['a damaged results blob', ({ results }) => alter(results, 300, 0xee)],
  ['a missing results blob', ({ results }) => stored.blobs.delete([results])],
  ['a damaged index', ({ index }) => stored.blobs.put(index, Buffer.from('cut short'))],
  ['a damaged record', ({ row }) => stored.records.put({ row: { ...row, body: '{"form' } })],
])('computes again just what %s held, with one warning', async (_, damage) => {
  const made = await victim();
  await damage(made);
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  for (const replayed of [200, 400]) {
    const { results, stats } = await drain(imap(same, range(400), { checkpoint: made.checkpoint }));
    expect([results, stats.replayed]).toEqual([upTo(400), replayed]);
  }
  expect(warn.mock.calls).toEqual([
    [
      expect.stringMatching(/is (damaged|missing)\. Its items are computed again/),
      { type: 'FanrayWarning', code: 'FANRAY_TROUBLE' },
    ],
  ]);
});

const newer = (row: Row): Promise<boolean> =>
  stored.records.put({ row: { ...row, body: row.body.replace(/"format":\d+/, '"format":9') } });

test.each<[string, (victim: Victim) => Promise<unknown>]>([
  ['checkpoint', async ({ checkpoint }) => newer((await readRow(stored.records, checkpointRowKey(checkpoint))) as Row)],
  ['record', ({ row }) => newer(row)],
  ['blob', ({ results }) => alter(results, 4, 9)],
])('refuses a %s of a newer format by name, and leaves it whole', async (_, upgrade) => {
  const made = await victim();
  await upgrade(made);
  const error = await rejection(map(same, range(400), { checkpoint: made.checkpoint }));
  expect(error).toBeInstanceOf(CheckpointError);
  expect(error.message).toMatch(/has format version 9.*Upgrade fanray/);
  expect(await stored.blobs.has(made.results)).toBe(true);
});
