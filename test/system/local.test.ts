// What is particular to the local backend: its processes and its folder.
import { mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BackendError, imap, init, type MapOptions, map, range, shutdown } from 'fanray';
import { open } from 'lmdb';
import { expect, test } from 'vitest';
import { diskError } from '../../src/backends/local/disk-errors.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { countedMark, mark, marks, until } from '../support/marks.mjs';
import { isRunning, output, script, scriptResult, start } from '../support/programs.js';
import { ascending, drain, rejection, upTo } from '../support/results.js';
import { openFolder } from '../support/stored.js';

test.each(
  (['SIGKILL', 'SIGINT', 'SIGTERM'] as const).flatMap(
    (signal) =>
      [
        [signal, undefined],
        [signal, 'job'],
      ] as const,
  ),
)(
  'no worker, nor any child of one, outlives a driver ended by %s, with the checkpoint %s',
  async (signal, checkpoint) => {
    const [dir, TMPDIR] = [freshDir(), freshDir()];
    const { child, ended } = start(process.execPath, script('spinning', { dir, checkpoint }), {
      env: { TMPDIR, FANRAY_DIR: freshDir() },
    });
    await until(() => marks(dir).length === 2);
    const workers = marks(dir).flatMap((line) => line.split(' ').map(Number));
    expect(workers.filter(isRunning)).toHaveLength(6);
    child.kill(signal);
    expect((await ended).signal).toBe(signal);
    await until(() => !workers.some(isRunning));
    await until(() => readdirSync(TMPDIR).length === 0);
  },
);

test('an item that kills its whole executor is found, and fails alone', async () => {
  const work = (x: number): unknown => (x === 5 ? process.kill(process.ppid, 'SIGKILL') && new Promise(() => {}) : x);
  process.env.TMPDIR = freshDir();
  await init();
  const results = await map(work, upTo(8), {
    batchSize: 8,
    adaptiveTailBatching: false,
    safeExceptions: true,
    crashRetries: 1,
    // Without one, the executor would be this very process.
    checkpoint: 'killing',
  });
  expect(results.filter((result, at) => result !== at)).toMatchObject([
    { name: 'WorkerCrashedError', index: 5, attempts: 2 },
  ]);
  // The next executor to start clears away what the killed ones left.
  await init();
  await map(work, [0]);
  await shutdown();
  expect(readdirSync(process.env.TMPDIR)).toEqual([]);
});

test('a thousand maps in one process grow neither its memory nor its handles, and leave no scratch', async () => {
  const env = { FANRAY_DIR: freshDir() };
  const [before, after] = JSON.parse(
    await output(process.execPath, ['--expose-gc', ...script('many-maps', { count: 1000 })], { env }),
  );
  expect(after.bytes - before.bytes).toBeLessThan(1.5 * 2 ** 20);
  expect(after.handles).toBeLessThanOrEqual(before.handles);
  const stored = await openFolder(env.FANRAY_DIR);
  expect(await stored.list('scratch/')).toEqual([]);
  await stored.close();
});

test.each([undefined, 100_000])(
  "with the timeoutMs %s, a warm executor's disk and processes stay bounded over many programs",
  async (timeoutMs) => {
    const tmp = freshDir();
    process.env.TMPDIR = tmp;
    await init({ concurrency: 1 });
    const seen: [runner: number, executor: number][] = [];
    for (const nth of upTo(20))
      seen.push(
        ...(await map((): [number, number] => [process.pid, process.ppid], [0], {
          env: { NTH: String(nth) },
          timeoutMs,
        })),
      );
    const executors = new Set(seen.map(([, executor]) => executor)).size;
    expect(executors).toBeLessThan(3);
    await until(() => seen.filter(([runner]) => isRunning(runner)).length <= 16 * executors);
    expect(readdirSync(tmp).length).toBeLessThanOrEqual(16 * executors);
    await shutdown();
    expect([readdirSync(tmp), seen.flat().filter((pid) => pid !== process.pid && isRunning(pid))]).toEqual([[], []]);
  },
);

test('a worker is one process, unless its executor must go on while the script is dead or busy', async () => {
  await init();
  const isChild = async (options: MapOptions): Promise<boolean> =>
    (await map(() => process.ppid, [0], options))[0] === process.pid;
  const all = [{}, { checkpoint: 'parents' }, { timeoutMs: 100_000 }, { logs: 'inherit' } as const];
  expect(await Promise.all(all.map(isChild))).toEqual([true, false, false, false]);
});

test('a script that holds its thread for long loses no result, and no item runs twice', async () => {
  const dir = freshDir();
  await init();
  const work = async (x: number): Promise<string> => {
    mark(dir, x);
    await sleep(2);
    return String(x).repeat(50_000);
  };
  const lengths: number[] = [];
  for await (const text of imap(work, range(300))) {
    // This is longer than a warm runner may take to answer.
    if (lengths.push(text.length) === 20) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5500);
  }
  expect(lengths).toEqual(upTo(300).map((x) => 50_000 * String(x).length));
  expect(ascending(marks(dir))).toEqual(upTo(300));
});

test.each(['', 'process.exit()'])('what perWorker made is closed when a script ends with "%s"', async (ending) => {
  const dir = freshDir();
  await output(process.execPath, script('closing', { dir, exits: ending !== '' }));
  await until(() => marks(dir).length > 0);
  expect(marks(dir)).toEqual(['closed']);
});

test('a worker that sends nonsense to its executor has crashed, and the script goes on', async () => {
  await init();
  const work = (): number => writeSync(4, Buffer.from('\x03\0\0\0\0\0\0\0???'));
  expect(String(await rejection(map(work, [0], { crashRetries: 0 })))).toMatch(
    /^WorkerCrashedError.*could not be read/,
  );
});

test("a generator's values are not kept once they have been read", async () => {
  const { before, after } = await scriptResult<{ before: number; after: number }>('yielding');
  expect(after - before).toBeLessThan(2 * 2 ** 20);
});

test('a folder that cannot be used, and a full disk, each get a clear message', async () => {
  const error = await rejection(init({ dir: join(writeFiles(freshDir(), { file: '' }), 'file') }));
  expect(error).toBeInstanceOf(BackendError);
  expect(error.message).toMatch(/Cannot use ".*file" as fanray's folder.*FANRAY_DIR/);
  expect(diskError('/data', { code: 'ENOSPC' }).message).toMatch(/disk that holds "\/data" is full\. Free some space/);
});

test('a worker that cannot store its results fails the map with the reason', async () => {
  const dir = freshDir();
  mkdirSync(join(dir, 'blobs'));
  symlinkSync('/dev/null', join(dir, 'blobs/checkpoints'));
  await init({ dir });
  expect(String(await rejection(map((x) => x, [1], { checkpoint: 'job' })))).toMatch(
    /^BackendError: A worker could not.*ENOTDIR/,
  );
});

test('small calls of every kind leave no row of an attempt and no blob behind', async () => {
  const dir = freshDir();
  await output(process.execPath, ['--expose-gc', ...script('many-captures', { looks: [200] })], {
    env: { FANRAY_DIR: dir },
  });
  const partitions: string[] = [];
  for (const file of readdirSync(dir, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.mdb'))) {
    const db = open({ path: join(dir, file), readOnly: true });
    partitions.push(...Array.from(db.getKeys(), (key) => (key as string[]).slice(0, 2).join()));
    await db.close();
  }
  // The last few are dropped only with the next write.
  expect(partitions.filter((name) => /^row,(run|mail)#/.test(name)).length).toBeLessThan(20);
  expect(partitions.filter((name) => name.startsWith('row,events#')).length).toBeLessThan(4);
  expect(readdirSync(join(dir, 'blobs/scratch'))).toEqual([]);
});

test("time in which the workers do not run, as when a laptop sleeps, does not use up an item's timeoutMs", async () => {
  const [dir, timeoutMs] = [freshDir(), 7000];
  const work = async (): Promise<string> => {
    for (const pid of [process.pid, process.ppid]) mark(dir, pid);
    await until(() => marks(dir).length > 2);
    return 'finished';
  };
  const results = map(work, [0], { timeoutMs });
  await until(() => marks(dir).length === 2);
  const pids = marks(dir).map(Number);
  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  await sleep(timeoutMs + 500);
  for (const pid of pids) process.kill(pid, 'SIGCONT');
  await sleep(200);
  mark(dir, 'go on');
  expect(await results).toEqual(['finished']);
});

test('a small map of a function that is known to be quick is one batch', async () => {
  const double = (x: number): number => 2 * x;
  await map(double, range(5000));
  const { results, stats } = await drain(imap(double, range(4)));
  expect([results, stats.invocations]).toEqual([[0, 2, 4, 6], 1]);
});

test('a large item that is retried is unchanged, though the memory of those around it has been used again', async () => {
  const dir = freshDir();
  const items = upTo(200).map((at) => Buffer.alloc(100_000 + 150_000 * (at % 7), at));
  const work = (bytes: Buffer): Buffer => {
    if (bytes.at(-1) === 100 && countedMark(dir, 'tried') < 3) throw new Error('Not yet.');
    return bytes;
  };
  const results = await map(work, items, { retries: 2, retryDelayMs: 100, window: 40 });
  expect(results.map((bytes, at) => bytes.equals(items[at] as Buffer))).toEqual(items.map(() => true));
});

test('the code cache is used, is replaced if damaged, and never hides a changed file', async () => {
  const [dir, cache] = [freshDir(), freshDir()];
  const [file, folder] = [join(dir, 'bundle.cjs'), join(cache, 'fanray/compiled')];
  const load = (text: string, env?: object): Promise<string> => {
    writeFileSync(file, `console.log('${text}', process.argv[2]);`);
    const args = ['dist/functions/launch.cjs', file, 'argument'];
    return output(process.execPath, args, { env: { XDG_CACHE_HOME: cache, ...env } });
  };
  expect(await load('one', { NODE_DISABLE_COMPILE_CACHE: '1' })).toBe('one argument\n');
  expect(await load('one', { XDG_CACHE_HOME: file })).toBe('one argument\n');
  expect(readdirSync(cache)).toEqual([]);
  await load('one');
  const cached = join(folder, readdirSync(folder)[0] as string);
  const { ino, size } = statSync(cached);
  expect([await load('one'), statSync(cached).ino]).toEqual(['one argument\n', ino]);
  writeFileSync(cached, readFileSync(cached).fill(0xff, size >> 1));
  expect(await load('one')).toBe('one argument\n');
  expect(statSync(cached).ino).not.toBe(ino);
  expect(await load('two')).toBe('two argument\n');
});

test('the input is read in few turns of the event loop while batches grow', async () => {
  let [turns, isInTurn] = [0, false];
  function* counting(): Generator<number> {
    for (let x = 0; ; x++) {
      if (!isInTurn) setImmediate(() => ([turns, isInTurn] = [turns + 1, false]));
      isInTurn = true;
      yield x;
    }
  }
  const busy = (x: number): number => {
    for (const end = performance.now() + 0.002; performance.now() < end; );
    return x;
  };
  const results = await map(busy, counting(), { total: 1e9, timeBudgetMs: 800, concurrency: 2 });
  expect(results).toEqual(upTo(results.length));
  expect(turns).toBeLessThan(300);
});
