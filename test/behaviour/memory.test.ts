import { execSync } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { getHeapStatistics } from 'node:v8';
import { context, map, WorkerCrashedError } from 'fanray';
import { describe, expect, inject, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { mark, marks, until } from '../support/marks.mjs';

describe.runIf(inject('backend') === 'stack')('on a stack', () => {
  /** Ends as V8 ends a process whose heap is full, unless the heap is large enough. */
  const needs = (heapMb: number): unknown =>
    getHeapStatistics().heap_size_limit < heapMb * 2 ** 20 ? process.abort() : context().attempt;

  test('an item that runs out of memory is tried on the next larger executor', async () => {
    expect(await map(needs, [100, 1000, 2000], { memoryMb: 512, batchSize: 1, logs: false })).toEqual([1, 2, 3]);
  });

  // Only the sandbox of `npm run test:lambda` limits memory.
  test.runIf(inject('emulator') === 'lambda').each([
    ['the stated 30 MB fit the smallest executor', 30e6, 0],
    ['60 MB are moved to the next after one kill at most', 60e6, 1],
  ])('three items of %s', async (_, size, crashRetries) => {
    const items = [1, 2, 3].map((byte) => Buffer.alloc(size, byte));
    const options = { memoryMb: 512, crashRetries, concurrency: 1 };
    const results = await map((bytes) => Buffer.from(bytes).reverse(), items, options);
    expect(results.map((bytes, at) => bytes.equals(items[at] as Buffer))).toEqual([true, true, true]);
  });

  test('the error says whether there is a larger one', async () => {
    const [atLargest] = await map(needs, [9000], { safeExceptions: true, logs: false, crashRetries: 1 });
    const [atFirst] = await map(needs, [9000], { safeExceptions: true, logs: false, crashRetries: 0 });
    expect(atLargest).toBeInstanceOf(WorkerCrashedError);
    expect(String(atLargest)).toMatch(/largest executor, of 3008 MB.*`memorySizes`/);
    expect(String(atFirst)).toMatch(/executor of 1769 MB. Pass `memoryMb: 3008`/);
  });

  test('a runner can dump no core, keeps oddly named variables, and its temporary files go with it', async () => {
    const dir = freshDir();
    const work = (): void => {
      writeFileSync(join(tmpdir(), 'large'), '');
      for (const text of [join(tmpdir(), 'large'), String(execSync('ulimit -Hc')).trim(), process.env['odd.name']])
        mark(dir, text);
      process.abort();
    };
    await map(work, [0], { safeExceptions: true, logs: false, crashRetries: 0, env: { 'odd.name': 'kept' } });
    const [file = '', ...rest] = marks(dir);
    expect(rest).toEqual(['0', 'kept']);
    await until(() => !existsSync(file));
  });
});
