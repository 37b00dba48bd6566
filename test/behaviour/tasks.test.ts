import { setTimeout as sleep } from 'node:timers/promises';
import {
  context,
  FanrayError,
  GetTimeoutError,
  get,
  imap,
  map,
  ObjectRef,
  put,
  range,
  remote,
  SerializationError,
  ShippingError,
  shutdown,
  TaskCancelledError,
  TaskError,
  TaskTimeoutError,
  WorkerCrashedError,
  wait,
} from 'fanray';
import { describe, expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { mark, marks, mostAtOnce, until, untilMarked } from '../support/marks.mjs';
import { scriptResult } from '../support/programs.js';
import { rejection, upTo } from '../support/results.js';

const add = remote((a: number, b: number) => a + b);
const gated = remote((dir: string, gate: string) => untilMarked(dir, gate).then(() => gate));
const fail = remote((message: string): number => {
  throw Object.assign(new RangeError(message), { code: 'E_OWN' });
});

test('a ref given as an argument arrives as its value, and the plain function still works', async () => {
  expect(await add.remote(add.remote(1, 2), put(4))).toBe(7);
  expect(add(1, 2)).toBe(3);
});

test('a ref inside a value stays a ref, and one that is returned bare becomes its value', async () => {
  const three = add.remote(1, 2);
  const look = remote(async ({ refs }: { refs: ObjectRef<number>[] }) => ({
    isRef: refs[0] instanceof ObjectRef,
    value: await refs[0],
    again: refs[0],
  }));
  const seen = await look.remote({ refs: [three] });
  expect(seen).toEqual({ isRef: true, value: 3, again: three });
  expect(await seen.again).toBe(3);
  expect(await remote(() => three).remote()).toBe(3);
});

test('arguments and captured variables are copied at each call, and each await gives a fresh copy', async () => {
  const list = [1];
  let offset = 10;
  const join = remote((numbers: number[]) => [...numbers, offset]);
  const refs = [join.remote(list)];
  list.push(2);
  offset = 20;
  refs.push(join.remote(list));
  (await refs[0])?.push(99);
  expect(await get(refs)).toEqual([
    [1, 10],
    [1, 2, 20],
  ]);
});

test('a change inside a captured object is seen by the next call', async () => {
  const settings = { deep: { factor: 2 } };
  const scale = remote((x: number) => x * settings.deep.factor);
  const refs = upTo(4).map((factor) => {
    settings.deep.factor = factor;
    return scale.remote(10);
  });
  expect(await get(refs)).toEqual([0, 10, 20, 30]);
});

test('refs are map items too, and a function maps with its own options as defaults', async () => {
  expect(await map((x: number) => 2 * x, [add.remote(1, 2), 5, put(6)])).toEqual([6, 10, 12]);
  const named = remote((x: number) => `${process.env.PREFIX}${x}`, { env: { PREFIX: 'a' }, withArgs: true });
  expect(await named.map(range(2))).toEqual([
    [0, 'a0'],
    [1, 'a1'],
  ]);
  expect(await named.imap([7], { withArgs: false }).next()).toEqual({ done: false, value: 'a7' });
  expect(await get([named.options({ env: { PREFIX: 'b' } }).remote(1), named.remote(1)])).toEqual(['b1', 'a1']);
});

test('a task holds no slot while it waits for its refs', async () => {
  const dir = freshDir();
  const [gate, length] = [gated.remote(dir, 'open'), remote((text: string) => text.length)];
  const blocked = upTo(10).map(() => length.remote(gate));
  expect(await add.remote(1, 1)).toBe(2);
  mark(dir, 'open');
  expect(await get(blocked)).toEqual(new Array(10).fill(4));
});

describe('a failure', () => {
  test('has its cause, and reaches every dependant and every worker that awaits it', async () => {
    const failed = fail.remote('no good');
    const error = await rejection<TaskError>(get(failed));
    expect(error).toBeInstanceOf(TaskError);
    expect(error).toMatchObject({ attempts: 1, cause: { name: 'RangeError', message: 'no good', code: 'E_OWN' } });
    expect(error.message).toBe('fail() failed: RangeError: no good');
    expect((error.cause as Error).stack).toContain('tasks.test.ts');
    expect(await rejection(get(add.remote(add.remote(failed, 1), 1)))).toBe(error);
    const awaiter = remote(([ref]: ObjectRef<number>[]) =>
      ref?.catch((caught) => [caught instanceof TaskError, (caught as TaskError).message]),
    );
    expect(await awaiter.remote([failed])).toEqual([true, error.message]);
    expect(await rejection(map((x: number) => x, [failed]))).toMatchObject({
      message: expect.stringMatching(/no good/),
    });
  });

  test('runs down a chain of any length', async () => {
    const dir = freshDir();
    let ref = fail.remote(gated.remote(dir, 'first'));
    for (const _ of range(20_000)) ref = add.remote(ref, 1);
    mark(dir, 'first');
    await expect(ref).rejects.toThrow(/first/);
  });

  test('that nobody awaits is no unhandled rejection, and the script ends by itself', async () => {
    expect(await scriptResult('unawaited')).toEqual({ ready: 1 });
  });

  test("is never a batch-mate's, whether it throws, exits or spins", async () => {
    const work = remote(
      (x: number) => {
        if (x === 3) throw new Error('three');
        if (x === 7) process.exit(0);
        while (x === 11);
        return x;
      },
      { batchSize: 20, timeoutMs: 1500, crashRetries: 0 },
    );
    const outcomes = await Promise.all(upTo(20).map((x) => work.remote(x).catch((error) => error?.constructor)));
    const errors: Record<number, unknown> = { 3: TaskError, 7: WorkerCrashedError, 11: TaskTimeoutError };
    expect(outcomes).toEqual(upTo(20).map((x) => errors[x] ?? x));
  });

  test('is tried again as `retries` says, and `onError` hears of the last', async () => {
    const errors: TaskError[] = [];
    const flaky = remote(
      (needed: number) => {
        if (context().attempt < needed) throw new Error('not yet');
        return context().attempt;
      },
      { retries: 2, retryDelayMs: 1, onError: (error) => errors.push(error) },
    );
    expect(await flaky.remote(3)).toBe(3);
    await expect(flaky.remote(4)).rejects.toMatchObject({ attempts: 3 });
    await until(() => errors.length > 0);
    expect(errors).toEqual([expect.objectContaining({ attempts: 3 })]);
  });
});

test('what cannot travel is refused by name', async () => {
  class Image extends Blob {}
  const echo = remote((_: number, value: unknown) => value);
  expect(() => echo.remote(1, { avatar: new Image([]) })).toThrow(
    /argument 2 of echo\(\): \.avatar is an instance of Image/,
  );
  expect(() => put([() => {}])).toThrow(SerializationError);
  await expect(remote(() => ({ at: new Image([]) })).remote()).rejects.toThrow(
    /result of .*\.at is an instance of Image/,
  );
  const { signal } = new AbortController();
  expect(() => remote(() => signal.aborted).remote()).toThrow(ShippingError);
});

test('bad options and arguments are refused before anything runs', async () => {
  expect(() => remote(() => 1, { retry: 1 } as object)).toThrow(/retry.*retries/);
  expect(() => add.options({ timeoutMs: -1 })).toThrow(RangeError);
  expect(() => add.options({ checkpoint: 'a' }).remote(1, 2)).toThrow(/a task is not kept/);
  await expect(get([1] as never)).rejects.toThrow(/element 0 must be an object ref/);
  await expect(wait([put(1)], { numReturns: 2 })).rejects.toThrow(/numReturns/);
  await expect(add.options({ memoryMb: 10 ** 6 }).remote(1, 2)).rejects.toThrow(/largest executor/);
  expect(() => context()).toThrow(FanrayError);
});

test('refs cannot be kept in a checkpoint, but a ref that is an item counts as its value', async () => {
  const [three, checkpoint] = [add.remote(1, 2), freshDir()];
  const double = (x: number): number => 2 * x;
  await expect(map((refs) => refs.length, [[three]], { checkpoint })).rejects.toThrow(/object ref/);
  await expect(map(() => three, [1], { checkpoint })).rejects.toThrow(ShippingError);
  expect(await map(double, [three], { checkpoint, onCodeChange: 'recompute' })).toEqual([6]);
  const again = imap(double, [3], { checkpoint });
  expect([(await again.next()).value, again.stats.replayed]).toEqual([6, 1]);
  await again.next();
});

test('get times out and leaves the work running, and wait keeps the given order', async () => {
  const dir = freshDir();
  const [slow, quick, failed] = [gated.remote(dir, 'open'), add.remote(1, 1), fail.remote('early')];
  const refs = [slow, failed, quick];
  expect(await wait(refs, { numReturns: 2 })).toEqual({ ready: [failed, quick], pending: [slow] });
  const first = await wait(refs);
  expect([first.ready.indexOf(failed), first.pending.indexOf(slow), first.pending.indexOf(quick)]).toEqual([0, 0, 1]);
  expect((await wait(refs, { numReturns: 3, timeoutMs: 50 })).pending).toHaveLength(1);
  await expect(get([quick, slow], { timeoutMs: 50 })).rejects.toBeInstanceOf(GetTimeoutError);
  await expect(get([slow, failed])).rejects.toThrow(/early/);
  mark(dir, 'open');
  expect(await get([slow, quick])).toEqual(['open', 2]);
  expect([await get([]), await wait([])]).toEqual([[], { ready: [], pending: [] }]);
});

test('calls made together share batches, and a blocked one does not hold up its batch-mates', async () => {
  const dir = freshDir();
  const work = remote(
    (x: number) => {
      while (x === 5 && !marks(dir).includes('open')) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      return x;
    },
    { batchSize: 50 },
  );
  const refs = upTo(50).map((x) => work.remote(x));
  expect((await wait(refs, { numReturns: 49 })).pending).toEqual([refs[5]]);
  mark(dir, 'open');
  expect(await get(refs)).toEqual(upTo(50));
});

test("a function's own concurrency and rateLimit hold over all its calls", async () => {
  const dir = freshDir();
  const work = remote(
    async () => {
      mark(dir, 'start');
      await sleep(30);
      mark(dir, 'end');
    },
    { concurrency: 1 },
  );
  await get(upTo(8).map((x) => work.options({ retries: x % 2 }).remote()));
  expect(mostAtOnce(dir)).toBe(1);
  const limited = remote(() => Date.now(), { rateLimit: 3 });
  const starts = (await get(upTo(5).map(() => limited.remote()))).sort();
  expect((starts[3] as number) - (starts[0] as number)).toBeGreaterThanOrEqual(990);
});

test('context gives the time that is left, and its signal aborts on a timeout', async () => {
  const dir = freshDir();
  const work = remote(
    async () => {
      const { signal, remainingMs, ...rest } = context();
      mark(dir, JSON.stringify({ ...rest, hasTime: remainingMs() > 0 && remainingMs() <= 500 }));
      signal.addEventListener('abort', () => mark(dir, signal.reason.name));
      await sleep(100_000);
    },
    { timeoutMs: 500 },
  );
  await expect(work.remote()).rejects.toBeInstanceOf(TaskTimeoutError);
  expect(marks(dir)).toEqual(['{"attempt":1,"index":0,"parallelism":1,"hasTime":true}', 'TaskTimeoutError']);
});

test('shutdown cancels tasks, and a ref from before it is refused by a later task', async () => {
  const [done, running] = [add.remote(1, 2), gated.remote(freshDir(), 'never')];
  await done;
  await shutdown();
  await expect(running).rejects.toBeInstanceOf(TaskCancelledError);
  await expect(add.remote(done, 1)).rejects.toThrow(/no longer exists/);
  expect(await add.remote(2, 2)).toBe(4);
});
