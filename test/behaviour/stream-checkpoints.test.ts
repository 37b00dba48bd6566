import { setTimeout as sleep } from 'node:timers/promises';
import { CheckpointError, deleteCheckpoint, listCheckpoints, stream } from 'fanray';
import { expect, inject, test } from 'vitest';
import { Random } from '../simulation/random.js';
import { freshDir, freshName, writeFiles } from '../support/folders.js';
import { expectExactCounts, seenMarks, writeNumbers } from '../support/keyed-count.js';
import { mark, marks, until, untilMarked } from '../support/marks.mjs';
import { Numbers } from '../support/pipelines.js';
import { isRunning, output, script, start } from '../support/programs.js';
import { upTo } from '../support/results.js';
import { openStored } from '../support/stored.js';

test('a keyed count whose driver and workers get SIGKILL ends exactly right, and then has nothing left to do', async () => {
  const [total, random] = [2000, new Random(3)];
  const [cwd, checkpoint] = [writeNumbers(freshDir(), total), freshName()];
  const args = script('keyed-count', { checkpoint, total, dir: cwd });
  for (const round of upTo(3)) {
    const before = seenMarks(cwd).length;
    const { child, ended } = start(process.execPath, args, { cwd });
    await until(() => seenMarks(cwd).length > before + 300);
    // A stack's executors are the emulator's, and may be at work for another test.
    const pid = Number(seenMarks(cwd).at(-1)?.split(' ')[1 + (round % 2)]);
    // A runner whose executor has died names process 1 as its parent.
    if (inject('backend') === 'local' && pid > 1 && isRunning(pid)) process.kill(pid, 'SIGKILL');
    await until(() => seenMarks(cwd).length > before + 900);
    await sleep(random.between(0, 100));
    child.kill('SIGKILL');
    await ended;
  }
  const before = seenMarks(cwd).length;
  await output(process.execPath, args, { cwd });
  expectExactCounts(cwd, total);
  const all = marks(cwd).length;
  expect(seenMarks(cwd).length - before).toBeLessThan(2 * total);
  await output(process.execPath, args, { cwd });
  expect(marks(cwd)).toHaveLength(all);
});

/** Leaves a mark for each running sum, and fails at the element that `env` names. */
function summing(items: Iterable<number>) {
  return stream
    .from(items)
    .map((x) => (String(x) === process.env.FAIL_AT ? JSON.parse('{') : { x, ballast: 'x'.repeat(20_000) }))
    .keyBy(() => 0)
    .reduce((a, b) => ({ x: a.x + b.x, ballast: a.ballast }))
    .sink(({ x }) => mark(process.env.DIR as string, x));
}

test('a run that failed goes on from its last epoch, but only with the same input and code', async () => {
  const [dir, checkpoint, stored] = [freshDir(), freshName(), await openStored()];
  const options = { checkpoint, epochSize: 2, env: { DIR: freshDir(), FAIL_AT: '8' } };
  await expect(summing(upTo(10)).run(options)).rejects.toThrow('SyntaxError');
  const again = { ...options, env: { DIR: dir } };
  await expect(summing(upTo(10).reverse()).run(again)).rejects.toThrow('was not given the same ones first');
  await expect(summing(upTo(10)).parallelism(3).run(again)).rejects.toThrow('made by other code');
  await summing(upTo(10)).run(again);
  expect(marks(dir)).toEqual(['36', '45']);
  await expect(summing(upTo(11)).run(again)).rejects.toThrow('to its end, and that now has more');
  await expect(
    summing(upTo(10))
      .parallelism(3)
      .run({ ...again, onCodeChange: 'reuse' }),
  ).rejects.toThrow('another parallelism');

  expect((await listCheckpoints()).map(({ name }) => name)).toContain(checkpoint);
  const before = await stored.list('checkpoints/');
  await deleteCheckpoint(checkpoint);
  const after = await stored.list('checkpoints/');
  const gone = before.filter((key) => key.includes('/stream-') && !after.includes(key));
  expect(gone.map((key) => key.split('.').at(-1))).toEqual(expect.arrayContaining(['manifest', 'state']));
  await stored.close();
});

test('a quick source before slow steps goes on from the last epoch, and not from the start of its piece', async () => {
  const [checkpoint, dir] = [freshName(), freshDir()];
  const slow = stream.source(Numbers, 900).sink(async (x) => {
    if (x === 90) throw new Error('stopped');
    await sleep(10, process.env.DIR && mark(process.env.DIR, x));
  });
  await expect(slow.run({ checkpoint, concurrency: 1 })).rejects.toThrow('stopped');
  await expect(slow.run({ checkpoint, env: { DIR: dir } })).rejects.toThrow('stopped');
  expect(marks(dir).length).toBeLessThan(70);
});

test('a file that has changed under a checkpoint is refused by name', async () => {
  const dir = writeFiles(freshDir(), { 'a.txt': '1\n2\n3\n4\nx\n' });
  const parsing = stream
    .textFile(dir, { chunkBytes: 2 })
    .map((line) => JSON.parse(line))
    .sink(() => {});
  const checkpoint = freshName();
  await expect(parsing.run({ checkpoint })).rejects.toThrow('SyntaxError');
  writeFiles(dir, { 'a.txt': '0\n1\n2\n3\n4\n5\n' });
  await expect(parsing.run({ checkpoint })).rejects.toThrow(/changed or gone since: "\/a\.txt"/);
});

test('a later run takes the checkpoint over, and a source that cannot resume is refused', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const gated = stream.of(1).sink(() => untilMarked(dir, mark(dir, process.env.WHO) ?? process.env.UNTIL));
  const first = gated.run({ checkpoint, env: { WHO: 'first', UNTIL: 'open' } }).catch((error) => error);
  await untilMarked(dir, 'first');
  await gated.run({ checkpoint, env: { WHO: 'second', UNTIL: 'second' } });
  mark(dir, 'open');
  expect(await first).toBeInstanceOf(CheckpointError);
  const forgetful = stream
    .source(
      class {
        fetch() {}
      },
    )
    .sink(() => {});
  await expect(forgetful.run({ checkpoint: freshName() })).rejects.toThrow('saveState() and loadState(state)');
});
