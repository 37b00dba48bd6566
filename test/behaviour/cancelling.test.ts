import { setTimeout as sleep } from 'node:timers/promises';
import { cancel, context, get, init, map, type ObjectRef, range, remote, TaskCancelledError } from 'fanray';
import { beforeAll, expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { mark, markProcess, marks, until, untilMarked } from '../support/marks.mjs';
import { isRunning } from '../support/programs.js';
import { upTo } from '../support/results.js';

const gated = remote(async (dir: string, text: string) => {
  mark(dir, text);
  await untilMarked(dir, 'open');
  return text;
});

const spin = (dir: string): never => {
  markProcess(dir);
  for (;;);
};

const started = (dir: string, count: number): Promise<void> => until(() => marks(dir).length >= count);
const stopped = (dir: string): Promise<void> => until(() => !marks(dir).map(Number).some(isRunning));

async function expectCancelled(...refs: ObjectRef[]): Promise<void> {
  for (const ref of refs) await expect(ref).rejects.toBeInstanceOf(TaskCancelledError);
}

beforeAll(() => init({ concurrency: 3 }));

test('a queued task never starts, and its dependants reject too', async () => {
  const [dir, alone] = [freshDir(), gated.options({ concurrency: 1 })];
  const running = alone.remote(dir, 'running');
  await started(dir, 1);
  const [queued, behind] = [alone.remote(dir, 'queued'), alone.remote(dir, 'behind')];
  const dependant = alone.remote(dir, queued);
  await cancel(queued);
  await expectCancelled(queued, dependant);
  mark(dir, 'open');
  expect(await get([running, behind])).toEqual(['running', 'behind']);
  expect(marks(dir)).toEqual(['running', 'open', 'behind']);
});

test('a task that waits for a ref is cancelled, and the one that it waits for goes on', async () => {
  const dir = freshDir();
  const first = gated.remote(dir, 'first');
  const second = gated.remote(dir, first);
  await cancel(second);
  await expectCancelled(second);
  mark(dir, 'open');
  expect(await first).toBe('first');
  await cancel(first);
  expect(await first).toBe('first');
});

test('a busy loop is stopped, and its batch-mates each run once', async () => {
  const [dir, ran] = [freshDir(), freshDir()];
  const work = remote((x: number) => (x === 4 ? spin(dir) : (mark(ran, x) ?? x)), { batchSize: 10, concurrency: 1 });
  const refs = upTo(10).map((x) => work.remote(x));
  const [spinning] = refs.splice(4, 1) as [ObjectRef];
  await started(dir, 1);
  await cancel(spinning);
  await Promise.all([expectCancelled(spinning), stopped(dir)]);
  const others = upTo(10).filter((x) => x !== 4);
  expect([await get(refs), marks(ran).map(Number)]).toEqual([others, others]);
});

test('an awaiting parent is stopped with its tasks and maps, down to the last level, and no other task is', async () => {
  const [dir, other] = [freshDir(), freshDir()];
  const bystander = gated.remote(other, 'bystander');
  const middle = remote(() => map(() => spin(dir), range(1)));
  const parent = remote(() => {
    markProcess(dir);
    // A parent that ended with its children's error would need no stopping, and its process would stay warm.
    return get([middle.remote(), remote(spin).remote(dir)]).finally(() => sleep(200_000));
  }).remote();
  await started(dir, 3);
  await cancel(parent);
  await Promise.all([expectCancelled(parent), stopped(dir)]);
  mark(other, 'open');
  expect([await bystander, marks(other)]).toEqual(['bystander', expect.objectContaining({ length: 2 })]);
});

test('without `recursive` the children go on', async () => {
  const dir = freshDir();
  const child = remote(async () => mark(dir, await gated(dir, 'child').then(() => 'finished')));
  const parent = remote(() => child.remote()).remote();
  await started(dir, 1);
  await cancel(parent, { recursive: false });
  await expectCancelled(parent);
  mark(dir, 'open');
  await untilMarked(dir, 'finished');
});

test('a worker that awaits a cancelled ref gets the error', async () => {
  const dir = freshDir();
  const ref = gated.remote(dir, 'victim');
  const awaiter = remote(() => {
    mark(dir, 'awaiter');
    return ref.catch((error) => error instanceof TaskCancelledError);
  }).remote();
  await started(dir, 2);
  await cancel(ref);
  expect(await awaiter).toBe(true);
});

test("the option `signal` cancels, and the task hears of it through its context's", async () => {
  const [dir, controller] = [freshDir(), new AbortController()];
  const work = remote(
    async () => {
      const { signal } = context();
      mark(dir, 'listening');
      await sleep(100_000, undefined, { signal }).finally(() => mark(dir, signal.reason.name));
    },
    { signal: controller.signal },
  );
  const ref = work.remote();
  await started(dir, 1);
  controller.abort();
  await Promise.all([expectCancelled(ref, work.remote()), untilMarked(dir, 'TaskCancelledError')]);
});

test('a task that waits to be tried again is not', async () => {
  const dir = freshDir();
  const ref = remote(() => Promise.reject(mark(dir, 'tried')), { retries: 1, retryDelayMs: 1500 }).remote();
  await started(dir, 1);
  await sleep(300);
  await cancel(ref);
  await sleep(2000);
  expect(marks(dir)).toEqual(['tried']);
});
