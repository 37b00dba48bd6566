// Drivers as real processes, ended by real signals.
import type { MapStats } from 'fanray';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { mark, marks, until, untilMarked } from '../support/marks.mjs';
import { script, scriptResult, start } from '../support/programs.js';
import { ascending, upTo } from '../support/results.js';
import { completions, openStored, type Stored } from '../support/stored.js';

let stored: Stored;
beforeAll(async () => {
  stored = await openStored();
});
afterAll(() => stored.close());

const squares = (items: number[]): number[] => items.map((x) => x * x);
const run = (settings: object) => scriptResult<{ results: number[]; stats: MapStats }>('checkpointed', settings);

test.each([
  ['the same input', upTo(100), 10],
  ['its input shuffled and extended, and another batch size', upTo(130).map((x) => (x * 37) % 130), 7],
])('a driver killed halfway resumes with %s, and recomputes nothing that was recorded', async (_, items, batchSize) => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const first = { dir, gateAt: 50, items: upTo(100), options: { checkpoint, batchSize: 10 } };
  const { child, ended } = start(process.execPath, script('checkpointed', first));
  await untilMarked(dir, 50, 49);
  await until(async () => (await completions(stored, checkpoint)).length >= 5);
  child.kill('SIGKILL');
  await ended;
  mark(dir, 'open');

  const again = { ...first, items, options: { checkpoint, batchSize } };
  const second = await run(again);
  expect(second.results).toEqual(squares(items));
  expect(second.stats.replayed).toBeGreaterThanOrEqual(50);
  expect(ascending(marks(dir).filter((text) => Number(text) < 50))).toEqual(upTo(50));
  expect(await run(again)).toMatchObject({ results: squares(items), stats: { invocations: 0 } });
});

test('Ctrl-C ends the driver promptly by its signal, and keeps the items that had finished', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const settings = {
    dir,
    gateAt: 6,
    items: upTo(10),
    options: { checkpoint, batchSize: 10, adaptiveTailBatching: false },
  };
  const { child, ended } = start(process.execPath, script('checkpointed', settings));
  await untilMarked(dir, 6);
  const sentAt = performance.now();
  child.kill('SIGINT');
  await until(() => child.signalCode !== null || child.exitCode !== null);
  expect(performance.now() - sentAt).toBeLessThan(2000);
  expect(await ended).toMatchObject({ signal: 'SIGINT', stdout: '' });
  // Results that were sent ahead before the signal have a record of their own, with a later number.
  await until(async () => (await completions(stored, checkpoint)).some(({ address }) => address.number === 0));
  mark(dir, 'open');
  expect(await run(settings)).toMatchObject({ results: squares(upTo(10)), stats: { replayed: 6 } });
});

test('the same command at once after Ctrl-C does not wait for the first', async () => {
  const dir = freshDir();
  const settings = { dir, gateAt: 3, items: upTo(6), options: { checkpoint: freshName() } };
  const { child, ended } = start(process.execPath, script('checkpointed', settings));
  await untilMarked(dir, 3);
  // Frozen as it is interrupted, the first driver cannot release anything that the second might wait for.
  child.kill('SIGSTOP');
  child.kill('SIGINT');
  mark(dir, 'open');
  expect((await run(settings)).results).toEqual(squares(upTo(6)));
  child.kill('SIGKILL');
  await ended;
});

test('two drivers on one checkpoint both finish correctly', async () => {
  const dir = freshDir();
  const settings = { dir, gateAt: 20, items: upTo(60), options: { checkpoint: freshName(), batchSize: 5 } };
  const both = Promise.all([run(settings), run(settings)]);
  await until(() => marks(dir).filter((text) => text === '20').length === 2);
  mark(dir, 'open');
  expect((await both).map(({ results }) => results)).toEqual([squares(upTo(60)), squares(upTo(60))]);
  expect((await run(settings)).stats).toMatchObject({ replayed: 60, invocations: 0 });
});
