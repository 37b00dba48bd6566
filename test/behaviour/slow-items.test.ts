// One slow item waits here for the script to have the others' results, so a result that it held back would be a hang.
import { setTimeout as sleep } from 'node:timers/promises';
import { imap, map, Pool } from 'fanray';
import { expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { countedMark, mark, marks, untilMarked } from '../support/marks.mjs';
import { ascending, upTo } from '../support/results.js';

const [COUNT, SLOW] = [2000, 1700];

function slowAt(dir: string, isBusy: boolean): (x: number) => number | Promise<number> {
  return (x) => {
    if (x !== SLOW) return x;
    if (!isBusy) return untilMarked(dir, 'others').then(() => x);
    for (const end = Date.now() + 100_000; !marks(dir).includes('others') && Date.now() < end; );
    return x;
  };
}

async function readAll(dir: string, results: AsyncIterable<number>): Promise<void> {
  const seen: number[] = [];
  for await (const x of results) if (seen.push(x) === COUNT - 1) mark(dir, 'others');
  expect(seen.at(-1)).toBe(SLOW);
  expect(ascending(seen)).toEqual(upTo(COUNT));
}

test.each([false, true])('a slow item holds back no other result, if blocking its thread is %s', async (isBusy) => {
  const [dir, other] = [freshDir(), freshDir()];
  await readAll(dir, imap(slowAt(dir, isBusy), upTo(COUNT), { keepOrder: false }));
  await readAll(other, new Pool().imapUnordered(slowAt(other, isBusy), upTo(COUNT), { chunkSize: 500 }));
});

test('results that came ahead are in the checkpoint before their batch ends, large ones too', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const work = async (x: number): Promise<string> => {
    mark(dir, x);
    if (x === 3) await untilMarked(dir, 'replayed');
    return String(x).repeat(40_000);
  };
  const lengths: number[] = [];
  for await (const text of imap(work, upTo(4), { checkpoint, batchSize: 4, adaptiveTailBatching: false })) {
    if (lengths.push(text.length) !== 3) continue;
    expect((await map(work, upTo(3), { checkpoint })).map((one) => one[0])).toEqual(['0', '1', '2']);
    mark(dir, 'replayed');
  }
  expect(lengths).toEqual(Array(4).fill(40_000));
  expect(await map(work, upTo(4), { checkpoint })).toHaveLength(4);
  expect(marks(dir)).toEqual(['0', '1', '2', '3', 'replayed']);
});

test('items that run again after a crash beside them count against the rate limit', async () => {
  const dir = freshDir();
  const work = async (x: number): Promise<number> => {
    mark(dir, `at ${Date.now()}`);
    await sleep(x === 5 ? 20 : 100);
    if (x === 5 && countedMark(dir, 'exit') === 1) process.exit(1);
    return x;
  };
  expect(await map(work, upTo(10), { rateLimit: 10, itemConcurrency: 10, batchSize: 10 })).toEqual(upTo(10));
  const starts = marks(dir).flatMap((text: string) => (text.startsWith('at ') ? Number(text.slice(3)) : []));
  expect(starts.length).toBeGreaterThan(10);
  const inSecondFrom = (from: number): number => starts.filter((at: number) => at >= from && at < from + 1000).length;
  expect(Math.max(...starts.map(inSecondFrom))).toBeLessThanOrEqual(10);
});
