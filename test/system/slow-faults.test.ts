// Faults that take real time to pass, on the real SDK. Each has a stack of its own, so that they can wait together.
import { map } from 'fanray';
import { inject, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { marks, until } from '../support/marks.mjs';
import { isRunning, script, start } from '../support/programs.js';
import { startProxiedStack } from '../support/proxied-stack.js';
import { ascending, upTo } from '../support/results.js';
import { squares } from '../support/squares.js';

test.concurrent('a 30-second outage of every service costs no item an attempt', async ({ expect, onTestFinished }) => {
  const dir = freshDir();
  let outageAt: number | undefined;
  const stack = await startProxiedStack({}, () => {
    if (marks(dir).length >= 5) outageAt ??= performance.now();
    return outageAt !== undefined && performance.now() - outageAt < 30_000 ? { kind: 'reset' } : undefined;
  });
  onTestFinished(stack.stop);
  const outcome = await squares(stack.env, { count: 20, ms: 100, dir, options: { batchSize: 2, crashRetries: 0 } });
  expect(outcome).toMatchObject({ right: 20, stats: { retries: 0 } });
  expect(outcome.stats?.elapsedMs).toBeGreaterThan(30_000);
  expect(ascending(marks(dir))).toEqual(upTo(20));
});

test.concurrent('stalled responses and a lost event are waited out, and not for ever', async ({
  expect,
  onTestFinished,
}) => {
  const pending = new Map([
    ['driver s3:GetObject results', 'stall-body'],
    ['driver dynamodb:BatchGetItem', 'stall-body'],
    ['executor dynamodb:PutItem', 'stall'],
    ['driver lambda:InvokeFunction batch', 'lose'],
  ] as const);
  const stack = await startProxiedStack({}, ({ role, action, resource, bytes }) => {
    const detail = resource.endsWith('.results')
      ? ' results'
      : action.startsWith('lambda') && bytes > 100
        ? ' batch'
        : '';
    const key = `${role} ${action}${detail}` as never;
    const kind = pending.get(key);
    return pending.delete(key) && kind ? { kind } : undefined;
  });
  onTestFinished(stack.stop);
  // Without a checkpoint, results this small would not go to the bucket.
  const options = { checkpoint: 'stalled' };
  expect(await squares(stack.env, { count: 10, options })).toMatchObject({ right: 10, stats: { retries: 0 } });
  expect([...pending]).toEqual([]);
});

test.concurrent('after SIGKILL, long work on a stack that nothing would keep stops by itself', async ({ expect }) => {
  const dir = freshDir();
  const { child } = start(process.execPath, script('spinning', { dir, isIdle: true }), { env: inject('stackEnv') });
  await until(() => marks(dir).length === 2);
  const runners = marks(dir).flatMap((line) => line.split(' ').slice(0, 2).map(Number));
  child.kill('SIGKILL');
  expect(runners.filter(isRunning)).toHaveLength(4);
  await until(() => !runners.some(isRunning));
});

test.concurrent('a batch with a checkpoint does not wait for ever for a reply from a driver that was killed', async ({
  expect,
}) => {
  const dir = freshDir();
  const { child } = start(process.execPath, script('asking', { dir, checkpoint: freshName() }), {
    env: inject('stackEnv'),
  });
  await until(() => marks(dir).includes('asked'));
  const runner = Number(marks(dir)[0]);
  child.kill('SIGKILL');
  expect(isRunning(runner)).toBe(true);
  await until(() => !isRunning(runner));
});

test.concurrent('a promise that nothing can settle fails its item, and one on a quiet timer does not', async ({
  expect,
}) => {
  const work = (ms: number): Promise<number> => new Promise((resolve) => ms && setTimeout(resolve, ms, ms).unref());
  const results = await map(work, [0, 500], { safeExceptions: true });
  expect(results).toMatchObject([
    { message: expect.stringContaining('nothing left to run that could settle it') },
    500,
  ]);
});
