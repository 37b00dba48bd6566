import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { rows } from 'fanray';
import { expect, inject, test } from 'vitest';
import { backendEnvs, installedProject } from '../support/installed.js';
import { type Ended, output, start } from '../support/programs.js';
import { all } from '../support/results.js';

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
    [['ls'], /^Usage: fanray ls/],
    [['ls', 'actor'], /checkpoints or actors/],
    [['ls', 'runs', '--dir', '.', '--stack', 'a'], /Give only one/],
    [['rm', 'actor', 'x'], /fanray kill/],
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
  expect(JSON.parse((await fanray(cwd, ['ls', 'runs', '--json'])).stdout)).toEqual([]);
  const missing = await fanray(cwd, ['doctor', '--stack', 'absent-dev'], inject('adminEnv'));
  expect(checks(missing)).toEqual([1, ...passed.slice(0, 2), 'FAILED stack']);
  expect(missing.stdout).toContain('npx serverless deploy');
});

test.each(backendEnvs())(
  'ls, rm and kill find what a script has left on the %s backend, and its names stay text',
  async (_, env) => {
    const name = '-a \u001b[2J\u009b\u202e name';
    const cwd = installedProject({
      'main.mjs': `import { actor, map } from 'fanray';
      const name = ${JSON.stringify(name)};
      await Promise.all([map(String, [], { checkpoint: name }), actor(class Hits { add() {} }, { name }).remote().add.remote()]);`,
    });
    const run = (...args: string[]): Promise<Ended> => fanray(cwd, args, env);
    await output(process.execPath, ['main.mjs'], { cwd, env });
    const [table, json] = [(await run('ls', 'checkpoints')).stdout, (await run('ls', 'actors', '--json')).stdout];
    expect(table).toMatch(/^name +createdAt +completed +failed +bytes\n/);
    expect(table).toContain('"-a \\u001b[2J\\u009b\\u202e name"');
    expect([JSON.parse(json), json.includes('\u009b')]).toEqual([
      expect.arrayContaining([expect.objectContaining({ name, class: 'Hits' })]),
      false,
    ]);
    for (const command of [['rm', 'checkpoint'], ['kill']])
      expect([(await run(...command, '--', name)).status, (await run(...command, '--', name)).status]).toEqual([0, 1]);
  },
);

test.each(backendEnvs())(
  'a job is followed, cancelled, examined and exported on the %s backend',
  async (backend, env) => {
    const name = `job-${backend}-${randomUUID()}`;
    const cwd = installedProject({
      'main.mjs': `import { submit } from 'fanray';
      import { setTimeout as sleep } from 'node:timers/promises';
      class Page { #url; constructor(url) { this.#url = url; } get url() { return this.#url; } }
      await submit(async ({ url }) => {
        if (url === 'slow') await sleep(600_000, console.log('still \\u001b[2Jgoing'));
        if (url.startsWith('http')) throw new Error(\`HTTP 404 for \${url} \\u001b[2J\`);
        return 2n ** 64n;
      }, ['http://a.test/1', 'fine', 'http://b.test/2', 'slow'].map((url) => new Page(url)),
      { name: ${JSON.stringify(name)}, batchSize: 1, concurrency: 1 });`,
    });
    const run = (...args: string[]): Promise<Ended> => fanray(cwd, args, env);
    await output(process.execPath, ['main.mjs'], { cwd, env });
    const { child, ended } = start(process.execPath, ['node_modules/fanray/dist/cli.cjs', 'attach', name], {
      cwd,
      env,
    });
    await once(child.stdout as Readable, 'data');
    child.kill('SIGINT');
    expect(await ended).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/item 3\] still going\n$/),
      stderr: expect.stringContaining('Detached'),
    });
    expect(JSON.parse((await run('ls', 'jobs', '--json')).stdout)).toContainEqual(
      expect.objectContaining({ name, state: 'running' }),
    );
    expect((await run('cancel', name)).stdout).toMatch(/is cancelled: 1 of 4 items succeeded and 2 failed/);
    expect(await run('attach', name)).toMatchObject({ status: 1, stderr: expect.stringContaining('was cancelled') });
    expect((await run('failures', name)).stdout).toMatch(
      /^2 items of .*\n\n2 × HTTP 404 for http:..a.test.1 \n +item 0: .*a.test/,
    );
    expect(JSON.parse((await run('failures', name, '--json', '--samples', '1')).stdout)).toMatchObject([
      { count: 2, samples: [{ index: 0, arg: { '#url': 'http://a.test/1' } }] },
    ]);
    expect(await run('export', name, 'out.jsonl')).toMatchObject({
      status: 0,
      stderr: expect.stringContaining('Not every item has ended'),
    });
    await run('export', name, 'deep/out.csv', '--keep-formulas');
    expect(await all(rows(join(cwd, 'out.jsonl')))).toMatchObject([
      { error: { name: 'TaskError' } },
      { value: 2n ** 64n },
      { error: {} },
    ]);
    expect((await all(rows(join(cwd, 'deep/out.csv'))))[1]).toMatchObject({
      'error.name': '',
      value: String(2n ** 64n),
    });
    expect((await run('export', name, 'out.parquet')).stderr).toContain('"value" has a BigInt of more than 64 bits');
    expect(await run('export', name, 'out.jsonl')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('--overwrite'),
    });
    expect(JSON.parse((await run('ls', 'checkpoints', '--json')).stdout)).toContainEqual(
      expect.objectContaining({ name, completed: 1, failed: 2, bytes: expect.any(Number) }),
    );
  },
);
