// Runs under `npm run test:localstack`. Installing a package is the one thing here that reaches beyond loopback.
import { cpSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, inject, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { pythonTool } from '../../src/emulation/python-tools.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { tarball } from '../support/installed.js';
import { output } from '../support/programs.js';
import { COMPANY_PARAMS, packageTemplate } from '../support/template.js';

const SCRIPT = `import { gzipSync } from 'node:zlib';
import { imap } from 'fanray';
const TIMES = 100;
const packedSize = (text) => gzipSync(text.repeat(TIMES)).length;
const results = imap((text) => [packedSize(text) < TIMES, process.env.AWS_LAMBDA_FUNCTION_NAME], ['a'], { checkpoint: 'sizes' });
for await (const result of results) console.log(JSON.stringify([...result, results.stats.replayed]));
`;

/** A repository of the working tree as it is now, committed or not. */
async function gitUrl(): Promise<string> {
  const cwd = freshDir();
  const files = await output('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard']);
  for (const path of files.split('\0').filter(Boolean))
    cpSync(join(PROJECT, path), join(cwd, path), { recursive: true });
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid', '-c', 'commit.gpgsign=false'];
  for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'Test']])
    await output('git', args, { cwd });
  return `git+${pathToFileURL(cwd)}`;
}

test.each([
  ['tarball', async () => tarball()],
  ['git', gitUrl],
])(
  'installed from a %s, a script runs locally, then on its own stack, and replays after a redeploy',
  async (service, source) => {
    const cwd = writeFiles(freshDir(), { 'package.json': '{}', 'main.mjs': SCRIPT });
    const run = (command: string, args: string[], env = {}): Promise<string> =>
      output(command, args, { cwd, env: { FANRAY_STACK: undefined, FANRAY_DIR: undefined, ...env } });
    const install = (name: string): Promise<string> =>
      run('npm', ['install', '--no-audit', '--no-fund', name], inject('certificates'));
    await install(await source());
    expect(await run(process.execPath, ['main.mjs'])).toBe('[true,null,0]\n');

    const [, framework = ''] =
      /npm install --save-dev (\S+)\n/.exec(await run('npx', ['fanray', 'init', '--service', service])) ?? [];
    await install(framework);
    await run('npx', ['serverless', 'deploy']);
    const env = { FANRAY_STACK: `${service}-dev` };
    expect(await run(process.execPath, ['main.mjs'], env)).toBe(`[true,"${service}-dev-executor",0]\n`);
    if (service === 'git') return;

    const redeploy = ['fanray', 'localstack', '--param', 'timeout=120', '--', 'fanray', 'doctor'];
    expect(await run('npx', redeploy)).toContain('for up to 120 s');
    expect(await run(process.execPath, ['main.mjs'], env)).toBe(`[true,"${service}-dev-executor",1]\n`);
  },
  900_000,
);

test('cfn-lint passes the packaged template', async () => {
  const template = await packageTemplate({ buckets: 'logs', reservedConcurrency: 5, ...COMPANY_PARAMS });
  const cwd = dirname(template);
  expect(await output(await pythonTool('cfn-lint'), [template], { cwd, env: inject('stackEnv') })).toBe('');
}, 400_000);
