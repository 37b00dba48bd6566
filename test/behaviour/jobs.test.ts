import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  CheckpointError,
  deleteCheckpoint,
  fromModule,
  getJob,
  imap,
  listJobs,
  put,
  range,
  remote,
  ShippingError,
  submit,
  TaskCancelledError,
  TaskError,
  WorkerCrashedError,
} from 'fanray';
import { expect, test } from 'vitest';
import { attemptBlobKey } from '../../src/protocol/addresses.js';
import { freshDir, freshName, writeFiles } from '../support/folders.js';
import { mark, marks, mostAtOnce, until, untilMarked } from '../support/marks.mjs';
import { drain, rejection, upTo } from '../support/results.js';
import { completions, openStored } from '../support/stored.js';

const double = (x: number): number => 2 * x;

test('a job gives its results in order, to its own handle and to one that is found by name', async () => {
  const name = `${freshName()} \u202e/..`;
  const job = await submit(double, range(5, 80_005, 2), { name });
  const expected = upTo(40_000).map((x) => 10 + 4 * x);
  expect((await drain(job.results())).results).toEqual(expected);
  expect(await job.wait()).toMatchObject({ name, state: 'done', total: 40_000, completed: 40_000, failed: 0 });
  const unordered = await drain((await getJob<number, number>(name)).results({ keepOrder: false, withArgs: true }));
  expect(unordered.results.sort(([a], [b]) => a - b)).toEqual(expected.map((y) => [y / 2, y]));
  expect(await listJobs()).toContainEqual(expect.objectContaining({ name, state: 'done' }));
  // A job's name is its checkpoint's.
  expect((await drain(imap(double, [7, 9], { checkpoint: name }))).stats).toMatchObject({
    replayed: 2,
    invocations: 0,
  });
  expect([await deleteCheckpoint(name), (await rejection(getJob(name))).message]).toEqual([
    true,
    expect.stringMatching(/no job named/),
  ]);
});

test('a failed item does not stop a job, and submitting it again computes only what has failed or is new', async () => {
  const [dir, name] = [freshDir(), freshName()];
  const broken = (text: string): number => {
    if (text === 'dies') process.exit(3);
    if (text.startsWith('bad')) throw new RangeError(`no ${text}`);
    return text.length;
  };
  const items = ['a', 'bad one', 'a', 'dies', 'x'.repeat(300_000)];
  const job = await submit(broken, items, { name, crashRetries: 0, retries: 1, retryDelayMs: 0, safeExceptions: true });
  expect(await job.wait()).toMatchObject({ state: 'done', completed: 3, failed: 2, retries: 1 });
  const failed = expect.objectContaining({ index: 1, arg: 'bad one', attempts: 2, cause: expect.any(RangeError) });
  expect((await drain(job.results())).results).toEqual([1, failed, 1, expect.any(WorkerCrashedError), 300_000]);
  expect(await rejection(drain(job.results({ safeExceptions: false })))).toEqual(failed);

  const mended = (text: string): number => {
    mark(dir, text);
    return -text.length;
  };
  async function* more(): AsyncGenerator<string> {
    yield* ['new', 'a', ...items];
  }
  await expect(submit(mended, items, { name })).rejects.toThrow(CheckpointError);
  const again = await submit(mended, more(), { name, onCodeChange: 'reuse' });
  expect((await drain(again.results())).results).toEqual([-3, 1, 1, -7, -1, -4, 300_000]);
  expect([await again.status(), marks(dir).sort()]).toEqual([
    expect.objectContaining({ replayed: 3, failed: 0 }),
    ['a', 'bad one', 'dies', 'new'],
  ]);
});

test('a running job is followed, cannot be submitted twice, and keeps what is finished when it is cancelled', async () => {
  const [dir, name] = [freshDir(), freshName()];
  const work = async (x: number): Promise<number> => (x < 3 ? x : untilMarked(dir, 'open').then(() => x));
  const job = await submit(work, range(6), { name, batchSize: 1, concurrency: 1 });
  const results = job.results();
  for (const x of upTo(3)) expect((await results.next()).value).toBe(x);
  await expect(submit(work, range(6), { name })).rejects.toThrow(/running already/);
  await expect(job.wait({ signal: AbortSignal.timeout(50) })).rejects.toThrow(/timeout/);
  expect(await job.status()).toMatchObject({ state: 'running', total: 6 });
  await job.cancel();
  expect(await job.status()).toMatchObject({ state: 'cancelled', completed: 3, error: undefined });
  await expect(results.next()).rejects.toThrow(TaskCancelledError);
  await expect(job.wait()).rejects.toThrow(TaskCancelledError);
  mark(dir, 'open');
  const again = await submit(work, range(6), { name });
  expect([(await drain(again.results())).results, (await again.wait()).replayed]).toEqual([upTo(6), 3]);
});

test("a map's options apply, and items get their index, captured values, refs and tasks of their own", async () => {
  const dir = freshDir();
  const table = upTo(20_000);
  const addOne = remote((x: number) => x + 1);
  const work = async (x: number, index: number): Promise<number[]> => {
    mark(dir, 'start');
    await sleep(20);
    mark(dir, 'end');
    return [index, await addOne.remote(table[x] as number)];
  };
  function* endless(): Generator<number | ReturnType<typeof put<number>>> {
    yield put(7);
    for (let x = 0; ; x++) yield x;
  }
  const job = await submit(work, endless(), {
    name: freshName(),
    withIndex: true,
    limit: 4,
    concurrency: 1,
    withArgs: true,
  });
  expect((await drain(job.results())).results).toEqual([7, 0, 1, 2].map((x, index) => [x, [index, x + 1]]));
  expect(mostAtOnce(dir)).toBe(1);
});

test('a job fails with the cause, if too many items do or if its code cannot load', async () => {
  const fail = (x: number): never => {
    throw new Error(`item ${x} is bad`);
  };
  const job = await submit(fail, range(1_000_000), { name: freshName(), maxFailures: 2 });
  const error = await rejection(job.wait());
  expect([error instanceof TaskError, error.message]).toEqual([
    true,
    expect.stringMatching(/is bad.*maxFailures is 2/),
  ]);
  expect(await job.status()).toMatchObject({ state: 'failed', error: { message: error.message } });
  const dir = writeFiles(freshDir(), { 'broken.mjs': "throw new Error('cannot start'); export default () => {};" });
  const unloadable = await submit(fromModule(join(dir, 'broken.mjs')), [1], { name: freshName() });
  await expect(drain(unloadable.results())).rejects.toThrow(ShippingError);
});

test('an empty job is done, and one with a time budget ends by itself', async () => {
  const empty = await submit(double, [], { name: freshName() });
  expect([(await drain(empty.results())).results, (await empty.wait()).total]).toEqual([[], 0]);
  const timed = await submit((x) => sleep(50, x), range(100_000), { name: freshName(), timeBudgetMs: 500 });
  expect((await timed.wait()).completed).toBeLessThan(100_000);
});

test('deleting the checkpoint of a running job stops it, and leaves nothing', async () => {
  const [dir, name] = [freshDir(), freshName()];
  const job = await submit((x) => sleep(20, mark(dir, x)), upTo(100_000), { name });
  const stored = await openStored();
  await until(async () => (await completions(stored, name)).length > 0);
  const [{ address } = { address: undefined }] = await completions(stored, name);
  const waiting = rejection(job.wait());
  await sleep(100);
  await deleteCheckpoint(name);
  expect((await waiting).message).toMatch(/was deleted|no job named/);
  await until(async () => {
    const before = marks(dir).length;
    await sleep(1500);
    return (
      marks(dir).length === before && (await stored.list(`checkpoints/${address?.execution.generation}/`)).length === 0
    );
  });
  await stored.close();
});

test('damaged results are an error that says what to do, and submitting again computes only those', async () => {
  const name = freshName();
  const options = { name, batchSize: 5, adaptiveTailBatching: false };
  const job = await submit(double, range(10), options);
  await job.wait();
  const stored = await openStored();
  const last = (await completions(stored, name)).at(-1);
  await stored.blobs.put(attemptBlobKey(last?.address, 'results'), Buffer.from('cut short'));
  await stored.close();
  await expect(drain(job.results())).rejects.toThrow(/is damaged. Submit the job again/);
  const again = await submit(double, range(10), options);
  expect([(await drain(again.results())).results, (await again.wait()).replayed]).toEqual([upTo(10).map(double), 5]);
});

test.each<[string, () => Promise<unknown>, RegExp]>([
  ['no name', () => submit(double, [1], {} as never), /needs a name/],
  ['onError', () => submit(double, [1], { name: 'x', onError() {} } as never), /`onError`.*outlives the script/],
  ['onProgress', () => submit(double, [1], { name: 'x', onProgress() {} } as never), /`onProgress`/],
  ['a signal', () => submit(double, [1], { name: 'x', signal: AbortSignal.abort() } as never), /`signal`.*cancel/],
  ['an unknown option', () => submit(double, [1], { name: 'x', retry: 1 } as never), /nearest is `retries`/],
  ['an endless range', () => submit(double, range(Number.POSITIVE_INFINITY), { name: 'x' }), /never does.*`limit`/],
  ['an item that cannot travel', () => submit(String, [1, { f() {} }], { name: freshName() }), /item 1/],
])('submit refuses %s, and starts no job', async (_, call, message) => {
  await expect(call()).rejects.toThrow(message);
  expect((await listJobs()).map(({ name }) => name)).not.toContain('x');
});

test("the warnings of a job's workers reach whoever reads it", async () => {
  const warnings: unknown[] = [];
  const listener = (warning: Error): unknown => warnings.push(Reflect.get(warning, 'code'));
  process.on('warning', listener);
  const fill = (row: { seen?: boolean }): void => {
    row.seen = true;
  };
  await (await submit(fill, [{}], { name: freshName() })).wait();
  await until(() => warnings.includes('FANRAY_ITEM_COPIED')).finally(() => process.off('warning', listener));
});

test('a function that is written with a second parameter gets the index, as in a map', async () => {
  const job = await submit((text: string, index?: number) => `${text}${index}`, ['a', 'b'], { name: freshName() });
  expect((await drain(job.results())).results).toEqual(['a0', 'b1']);
});

test('a submit whose checkpoint is deleted while it reads its input rejects, and runs nothing', async () => {
  const [dir, name] = [freshDir(), freshName()];
  async function* items(): AsyncGenerator<number> {
    yield 1;
    await until(() => deleteCheckpoint(name));
    await (await submit(double, [7], { name })).wait();
    yield 2;
  }
  expect((await rejection(submit((x: number) => mark(dir, x), items(), { name }))).message).toMatch(/not started/);
  expect([(await drain((await getJob(name)).results())).results, marks(dir)]).toEqual([[14], []]);
});

test('a rejected first submit leaves no checkpoint, and a handle never gives the results of a later submission', async () => {
  const name = freshName();
  await rejection(submit((x: unknown) => x, [1, new WeakMap()], { name }));
  const first = await submit(double, [1], { name });
  await first.wait();
  await (await submit(double, [50], { name })).wait();
  expect((await rejection(drain(first.results()))).message).toMatch(/submitted again/);
});

test('results after a gap that timeBudgetMs has left are not dropped in silence', async () => {
  const stuck = (x: number): Promise<number> => sleep(x === 1 ? 60_000 : 0, x);
  const name = freshName();
  await drain(imap(stuck, [0, 2, 3], { checkpoint: name }));
  const job = await submit(stuck, range(4), { name, timeBudgetMs: 4000 });
  expect((await rejection(drain(job.results()))).message).toMatch(/item 1 .* 2 later items/);
  expect((await drain(job.results({ withArgs: true }))).results).toEqual([0, 2, 3].map((x) => [x, x]));
});
