// The runner that a script's first call starts ahead, before its program is known.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { imap, init, type MapOptions, map, remote, shutdown } from 'fanray';
import { afterEach, describe, expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { until } from '../support/marks.mjs';
import { isRunning } from '../support/programs.js';

const home = process.cwd();
afterEach(() => {
  process.chdir(home);
  delete process.env.SPARE_TEST;
});

function childRunners(): number[] {
  const isChildRunner = (pid: number): boolean => {
    try {
      const [status, command] = ['status', 'cmdline'].map((name) => readFileSync(`/proc/${pid}/${name}`, 'utf8'));
      return status.includes(`\nPPid:\t${process.pid}\n`) && command.includes('runner.cjs') && isRunning(pid);
    } catch {
      return false;
    }
  };
  return readdirSync('/proc').map(Number).filter(isChildRunner);
}

/** Makes a first call that is never read, and gives the runner that it has started. */
async function startSpare(): Promise<number> {
  await shutdown();
  await until(() => childRunners().length === 0);
  await init({ concurrency: 1, dir: freshDir() });
  imap((x: number) => x, [0]);
  await until(() => childRunners().length === 1);
  return childRunners()[0];
}

describe.skipIf(!existsSync('/proc/self') || availableParallelism() < 2)('a spare runner', () => {
  test('runs the first map or task, whatever its function', async () => {
    const forMap = await startSpare();
    expect(await map(() => [process.pid, process.env.PATH], [0])).toEqual([[forMap, process.env.PATH]]);
    const forTask = await startSpare();
    expect(await remote(() => process.pid).remote()).toBe(forTask);
  });

  test.each<[string, string | undefined, () => MapOptions]>([
    ['the option env', 'given', () => ({ env: { SPARE_TEST: 'given' } })],
    ['the option env, unsetting', undefined, () => ({ env: { SPARE_TEST: undefined } })],
    ['the script', 'later', () => Object.assign(process.env, { SPARE_TEST: 'later' }) && {}],
  ])('is ended if a variable has been changed by %s', async (_, expected, change) => {
    process.env.SPARE_TEST = 'earlier';
    const spare = await startSpare();
    expect(await map(() => process.env.SPARE_TEST, [0], change())).toEqual([expected]);
    await until(() => !isRunning(spare));
  });

  test.each(['left', 'replaced'])('is ended if the script has %s its working folder', async (how) => {
    const [first, second] = [join(freshDir(), 'work'), freshDir()];
    mkdirSync(first);
    writeFileSync(join(first, 'note'), 'earlier');
    writeFileSync(join(second, 'note'), 'later');
    process.chdir(first);
    const spare = await startSpare();
    if (how === 'replaced') {
      renameSync(first, `${first}-old`);
      renameSync(second, first);
    }
    process.chdir(how === 'replaced' ? first : second);
    expect(await map(() => readFileSync('note', 'utf8'), [0])).toEqual(['later']);
    await until(() => !isRunning(spare));
  });

  test('costs the first map nothing if it has died', async () => {
    const spare = await startSpare();
    process.kill(spare, 'SIGKILL');
    await until(() => !existsSync(`/proc/${spare}`));
    expect(await map((x: number) => x + 1, [1], { crashRetries: 0 })).toEqual([2]);
  });

  test('ends at shutdown, and by itself if no work comes', async () => {
    const first = await startSpare();
    await shutdown();
    expect(await map(() => process.pid, [0])).not.toEqual([first]);
    await until(() => !isRunning(first));
    const second = await startSpare();
    await until(() => !isRunning(second));
    expect(childRunners()).toEqual([]);
  });

  test('is not started for work whose executor has a process of its own', async () => {
    await shutdown();
    await until(() => childRunners().length === 0);
    await map((x: number) => x, [0], { timeoutMs: 100_000 });
    expect(childRunners()).toEqual([]);
  });
});
