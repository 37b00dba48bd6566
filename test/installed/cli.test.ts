import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { installedProject } from '../support/installed.js';
import { type Ended, start } from '../support/programs.js';

function fanray(cwd: string, args: string[], env = {}): Promise<Ended> {
  return start(process.execPath, ['node_modules/fanray/dist/cli.cjs', ...args], { cwd, env }).ended;
}

test('help exits with 0, and a mistake with 2 and the way out', async () => {
  const cwd = installedProject();
  for (const args of [['--help'], ['init', '--help'], ['doctor', '-h']]) {
    expect(await fanray(cwd, args)).toMatchObject({ status: 0, stdout: expect.stringMatching(/^Usage: fanray/) });
  }
  for (const [args, message] of [
    [[], /Usage/],
    [['docter'], /nearest is `doctor`/],
    [['init', '--force'], /--force/],
    [['init', '--service', '../x'], /--service must be/],
    [['doctor', '--stack', 'a b'], /`stack` must be/],
  ] as [string[], RegExp][]) {
    expect(await fanray(cwd, args)).toMatchObject({ status: 2, stderr: expect.stringMatching(message) });
  }
  expect(existsSync(join(cwd, 'serverless.yml'))).toBe(false);
});

test('init writes the service once, and overwrites nothing', async () => {
  const cwd = installedProject();
  expect(await fanray(cwd, ['init', '--service', 'crawl'])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('FANRAY_STACK=crawl-dev'),
  });
  expect((await fanray(cwd, ['init'])).status).toBe(0);
  expect(readFileSync(join(cwd, 'serverless.yml'), 'utf8')).toMatch(/^service: crawl$/m);

  const other = installedProject({ 'serverless.yml': 'service: mine' });
  expect(await fanray(other, ['init'])).toMatchObject({ status: 1, stderr: expect.stringContaining('--config') });
  expect((await fanray(other, ['init', '--config', 'fanray.yml'])).stdout).toContain('deploy --config fanray.yml');
  expect(readFileSync(join(other, 'serverless.yml'), 'utf8')).toBe('service: mine');
});

test('doctor passes every check of a working stack, and stops at the first failure of another', async () => {
  const cwd = installedProject();
  const checks = ({ status, stdout }: Ended): unknown[] => [
    status,
    ...Array.from(stdout.matchAll(/^(\w+) {2,}(\w+)/gm), ([, how, name]) => `${how} ${name}`),
  ];
  const passed = ['region', 'credentials', 'stack', 'protocol', 'permissions', 'round'].map((name) => `ok ${name}`);
  expect(checks(await fanray(cwd, ['doctor'], inject('stackEnv')))).toEqual([0, ...passed]);
  expect(checks(await fanray(cwd, ['doctor']))).toEqual([0, 'ok round']);
  const missing = await fanray(cwd, ['doctor', '--stack', 'absent-dev'], inject('adminEnv'));
  expect(checks(missing)).toEqual([1, ...passed.slice(0, 2), 'FAILED stack']);
  expect(missing.stdout).toContain('npx serverless deploy');
});
