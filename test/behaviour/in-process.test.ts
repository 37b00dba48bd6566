import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import * as fanray from 'fanray';
import {
  actor,
  context,
  fromModule,
  get,
  getActor,
  init,
  kill,
  map,
  Pool,
  put,
  remote,
  shutdown,
  stream,
} from 'fanray';
import { beforeEach, describe, expect, inject, test, vi } from 'vitest';
import { freshDir, freshName, writeFiles } from '../support/folders.js';
import { upTo } from '../support/results.js';

class Counter {
  #count = 0;
  add(by = 1) {
    this.#count += by;
    return this.#count;
  }
  pid() {
    return process.pid;
  }
}

test('it wins over a stack that the environment names, and refuses one that the call names', async () => {
  await init({ inProcess: true });
  expect(await map(() => process.pid, [1])).toEqual([process.pid]);
  await expect(init({ inProcess: true, stack: 'any' })).rejects.toThrow('Give only one');
});

describe.runIf(inject('backend') === 'local')('in process', () => {
  beforeEach(() => init({ inProcess: true, concurrency: 1 }));

  test('a mock is called itself, with copies of the items, and is retried as any function', async () => {
    const item = { n: 1 };
    const mock = vi.fn((one: typeof item) => one).mockRejectedValueOnce(new Error('first'));
    const [result] = await map(mock, [item], { retries: 1, retryDelayMs: 0 });
    expect(mock.mock.calls).toEqual([[item], [item]]);
    expect(new Set([item, mock.mock.calls[1]?.[0], result]).size).toBe(3);
    await expect(map(() => Symbol(), [1])).rejects.toThrow(fanray.SerializationError);
  });

  test('nested work and captured refs need only one slot', async () => {
    const double = remote((x: number) => 2 * x);
    const outer = remote(async (x: number) => (await map((y: number) => double.remote(y), [x, await late])).join());
    const first = outer.remote(put(1));
    const late: PromiseLike<number> = double.remote(5);
    expect(await first).toBe('2,20');
    expect(await remote(() => context().attempt).remote()).toBe(1);
    expect(context).toThrow('was called in the script');
  });

  test('an item that waits is timed out, and its signal aborts', async () => {
    const onAbort = vi.fn();
    const wait = (): Promise<unknown> => sleep(100_000, 0, { signal: context().signal }).catch(onAbort);
    await expect(map(wait, [1], { timeoutMs: 50 })).rejects.toThrow(fanray.TaskTimeoutError);
    expect(onAbort).toHaveBeenCalledOnce();
  });

  test('generators, pools, streams and modules run here', async () => {
    const count = remote(function* (n: number) {
      yield* upTo(n);
    });
    expect(await count.remote(3)).toEqual([0, 1, 2]);
    const initializer = vi.fn();
    expect(await new Pool({ initializer }).map(Math.abs, [-1, -2], { chunkSize: 1 })).toEqual([1, 2]);
    expect(initializer).toHaveBeenCalledOnce();
    class Sum {
      total = 0;
      note = vi.fn();
      map(n: number) {
        this.total += n;
        return this.total;
      }
    }
    const sink = vi.fn();
    await stream.from(upTo(5)).map(new Sum()).sink(sink).run({ epochSize: 2 });
    expect(sink.mock.calls.flat()).toEqual([0, 1, 3, 6, 10]);
    expect(await map(fromModule(new URL('../support/results.ts', import.meta.url), 'upTo'), [2])).toEqual([[0, 1]]);
  });

  test("a module that fromModule names is the test's own, with its mocks", async () => {
    const dir = writeFiles(freshDir(), {
      'rate.mjs': 'export const rate = () => 1;',
      'convert.mjs': `import { rate } from './rate.mjs';
        export const seen = [];
        export const convert = (x) => seen.push(x) && x * rate();`,
    });
    vi.doMock(join(dir, 'rate.mjs'), () => ({ rate: () => 10 }));
    const { seen } = await import(join(dir, 'convert.mjs'));
    expect(await map(fromModule(join(dir, 'convert.mjs'), 'convert'), [2])).toEqual([20]);
    expect(seen).toEqual([2]);
  });

  test('a checkpoint replays, notices other code, and is not taken for one that workers made', async () => {
    const checkpoint = freshName();
    let calls = 0;
    const counting = (x: number): number => x + ++calls;
    for (const _ of upTo(2)) expect(await map(counting, [0], { checkpoint })).toEqual([1]);
    await expect(map((x: number) => x, [0], { checkpoint })).rejects.toThrow('made by other code');
    const other = { checkpoint: freshName() };
    await map(Math.abs, [0], other);
    await init();
    await expect(map(Math.abs, [0], other)).rejects.toThrow('made by other code');
  });

  test('a named actor keeps its state in and out of process', async () => {
    const name = freshName();
    const counter = actor(Counter, { name }).remote();
    expect(await get([counter.add.remote(), counter.add.remote(2), counter.pid.remote()])).toEqual([1, 3, process.pid]);
    await shutdown();
    const outside = await getActor<Counter>(name);
    expect(await outside.add.remote()).toBe(4);
    expect(await outside.pid.remote()).not.toBe(process.pid);
    await kill(outside);
  });
});
