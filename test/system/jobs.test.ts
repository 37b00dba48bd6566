// Jobs with nobody watching: on this machine, and on a stack with a timeout of 9 s.
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { BudgetExceededError, getJob, init, lines, range, remote, s3Objects, shutdown, submit } from 'fanray';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { greet } from '../../src/backends/aws/hello.js';
import { freshDir, freshName } from '../support/folders.js';
import { mark, marks, until, untilMarked } from '../support/marks.mjs';
import { type ProxiedStack, startProxiedStack } from '../support/proxied-stack.js';
import { ascending, drain, rejection, upTo } from '../support/results.js';
import { openFolder, openStack, type Stored } from '../support/stored.js';
import { peek, submitAndKill } from '../support/unwatched-job.js';

const squares = (count: number): number[] => upTo(count).map((x) => x * x);

async function resultsOf(name: string): Promise<unknown[]> {
  return (await drain((await getJob(name)).results())).results;
}

describe('on this machine', () => {
  /** The coordinators and standbys that were started for this file's folder. */
  const coordinators = (): number[] =>
    execFileSync('ps', ['-eo', 'pid=,args='], { encoding: 'utf8' })
      .split('\n')
      .flatMap((line) => (line.includes(`local-job.cjs ${process.env.FANRAY_DIR} `) ? Number.parseInt(line, 10) : []));

  test('a job outlives its script and three coordinators in turn, and leaves no process', async () => {
    const [dir, name] = [freshDir(), freshName()];
    await submitAndKill({ dir, name, count: 200, ms: 40 });
    const stored = await openFolder(process.env.FANRAY_DIR as string);
    for (const terms of [1, 2, 3]) {
      await until(() => peek(stored, name).then((view) => view.terms === terms && view.lease.hasStandby));
      process.kill((await peek(stored, name)).lease.holder?.pid as number, 'SIGKILL');
    }
    await until(async () => (await peek(stored, name)).state === 'ended' && coordinators().length === 0);
    await stored.close();
    expect(await resultsOf(name)).toEqual(squares(200));
    // Only the items that were running at a death have run again.
    expect(marks(dir).length).toBeLessThanOrEqual(200 + 3 * 2);
  });

  test('after a reboot, finding the job revives it', async () => {
    const [dir, name] = [freshDir(), freshName()];
    await submitAndKill({ dir, name, count: 40, ms: 40 });
    for (const signal of ['SIGSTOP', 'SIGKILL']) for (const pid of coordinators()) process.kill(pid, signal);
    await until(() => coordinators().length === 0);
    expect(await resultsOf(name)).toEqual(squares(40));
  });

  test("a revived job keeps its script's AWS profile, and names the variables that it cannot restore", async () => {
    const [dir, name] = [freshDir(), freshName()];
    const profile = async (): Promise<string | undefined> => {
      await untilMarked(dir, 'go');
      return process.env.AWS_PROFILE;
    };
    vi.stubEnv('AWS_PROFILE', 'first').stubEnv(['SOME', 'TOKEN'].join('_'), 'first');
    const job = await submit(profile, [1], { name });
    vi.stubEnv('AWS_PROFILE', 'second').stubEnv(['SOME', 'TOKEN'].join('_'), 'second');
    for (const signal of ['SIGSTOP', 'SIGKILL']) for (const pid of coordinators()) process.kill(pid, signal);
    await until(() => coordinators().length === 0);
    const warned = vi.spyOn(process, 'emitWarning').mockReturnValue();
    await job.status().finally(() => vi.unstubAllEnvs());
    await sleep(1000);
    mark(dir, 'go');
    await job.wait();
    expect((await drain(job.results())).results).toEqual(['first']);
    expect(warned.mock.calls.join()).toMatch(/submit it again: SOME_TOKEN\./);
    warned.mockRestore();
  });
});

describe('on a stack with a short timeout', () => {
  let stack: ProxiedStack;
  let stored: Stored;
  let bucket: string;
  const requests = { driver: [] as string[], executor: [] as string[] };
  beforeAll(async () => {
    stack = await startProxiedStack(
      { timeout: 9 },
      ({ role, action, resource }) => void requests[role].push(`${action} ${resource}`),
    );
    stored = await openStack(stack.directEnv);
    Object.assign(process.env, stack.env);
    ({ bucket } = await greet(stack.env.FANRAY_STACK as string, {}));
    await init({ events: false });
  });
  afterAll(async () => {
    await Promise.all([shutdown(), stored.close()]);
    await stack.stop();
  });

  test('a job outlives its script and several hand-overs, runs each item once, and then makes no requests', async () => {
    const [dir, name] = [freshDir(), freshName()];
    await submitAndKill({ dir, name, count: 60, ms: 400 });
    await until(async () => (await sleep(200, peek(stored, name))).state === 'ended');
    expect([(await peek(stored, name)).terms > 2, ascending(marks(dir))]).toEqual([true, upTo(60)]);
    // A standby polls at least once a second.
    await until(async () => requests.executor.length === (await sleep(2000).then(() => requests.executor.length)));
    expect(await resultsOf(name)).toEqual(squares(60));
  });

  test('items that wait for tasks of their own go on across hand-overs', async () => {
    const nap = remote((x: number) => sleep(300, x * x));
    const job = await submit(async (x) => await nap.remote(x), range(16), { name: freshName(), concurrency: 2 });
    expect((await drain(job.results())).results).toEqual(squares(16));
  });

  test('the coordinators list and read a source in S3, and a later job computes only what is new there', async () => {
    const [prefix, name] = [`logs/${freshName()}/`, freshName()];
    const write = (file: string, text: string): Promise<void> => stored.blobs.put(prefix + file, Buffer.from(text));
    await Promise.all([write('a', 'one\ntwo\none\n'), write('c', 'one')]);
    const place = `s3://${bucket}/${prefix}`;
    const before = requests.driver.length;
    const lengths = () => submit((line) => line.length, lines(place), { name, withArgs: true });
    expect(await (await lengths()).wait()).toMatchObject({ total: 4, completed: 4 });
    await write('b', 'three');
    const again = await lengths();
    expect((await drain(again.results())).results.join(' ')).toBe('one,3 two,3 one,3 three,5 one,3');
    expect(await again.status()).toMatchObject({ replayed: 4 });
    const sizes = await submit(({ size }) => size, s3Objects(place), { name: freshName() });
    expect((await drain(sizes.results())).results).toEqual([12, 5, 3]);
    expect(requests.driver.slice(before).filter((request) => request.includes('logs/'))).toEqual([]);
    const absent = await submit(String, lines(`${place}absent`), { name: freshName() });
    await expect(absent.wait()).rejects.toThrow('There is no object at or under');
  });

  test('a budget stops the job, and its cost stays within that', async () => {
    // About $0.0024 of this is kept back for a takeover and for the first batch.
    const job = await submit((x) => sleep(200, x), range(100_000), { name: freshName(), maxCostUsd: 0.004 });
    expect(await rejection(job.wait())).toBeInstanceOf(BudgetExceededError);
    const { completed, costUsd } = await job.status();
    expect([completed > 0, costUsd > 0 && costUsd <= 0.004]).toEqual([true, true]);
  });
});
