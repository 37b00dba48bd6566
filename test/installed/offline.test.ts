// `fanray offline`, in a user's own project.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { OFFLINE_PACKAGES } from '../../src/deploy/tools.js';
import { installedProject } from '../support/installed.js';
import { until } from '../support/marks.mjs';
import { output, start } from '../support/programs.js';

const CLI = 'node_modules/fanray/dist/cli.cjs';
const STACK_FILE = readFileSync(join(PROJECT, 'serverless.yml'), 'utf8');

function project(files: Record<string, string>): string {
  return installedProject({ 'serverless.yml': STACK_FILE, ...files }, [...OFFLINE_PACKAGES]);
}

test('without the emulators, it prints the line that installs them', async () => {
  const cwd = installedProject({ 'serverless.yml': STACK_FILE }, ['dynalite']);
  const { status, stderr } = await start(process.execPath, [CLI, 'offline', 'true'], { cwd }).ended;
  expect(status).toBe(1);
  expect(stderr).toMatch(/\n {2}npm install --save-dev serverless@npm:osls@\S+ serverless-offline@\S+ fauxqs@\S+\n/);
});

test.each([
  [['--config', 'other.yml'], 1, /other\.yml does not deploy a fanray stack/],
  [['--config', 'absent.yml'], 1, /could not read absent\.yml\. Run `npx fanray init`/],
  [['--config', 'no-key.yml'], 1, /ValidationException/],
  [['--account-limit', '0'], 2, /--account-limit must be an integer of 1 or more/],
  [['--acount-limit', '3'], 2, /Unknown option '--acount-limit'/],
])('%j is refused', async (flags, expected, message) => {
  const cwd = project({
    'other.yml': 'service: other\nprovider: { name: aws }\n',
    'no-key.yml': STACK_FILE.replace('KeyType: HASH', 'KeyType: NONE'),
  });
  const { status, stderr } = await start(process.execPath, [CLI, 'offline', ...flags, '--', 'true'], { cwd }).ended;
  expect([status, stderr]).toEqual([expected, expect.stringMatching(message)]);
});

test("it runs the project's own file, where what Lambda lacks is lacking and the account is as small", async () => {
  const file = STACK_FILE.replace('service: fanray', 'service: shop').replace(
    '    environment:\n',
    // biome-ignore lint/suspicious/noTemplateCurlyInString: it is a variable of the framework's.
    '$&      NODE_OPTIONS: --no-deprecation\n      REGION_NAME: ${file(./settings.json):name}\n',
  );
  const cwd = project({
    'stack.yml': file,
    'settings.json': '{ "name": "north" }',
    'data.txt': 'here only',
    'main.mjs': `
      import { existsSync, readFileSync } from 'node:fs';
      import { readFile, writeFile } from 'node:fs/promises';
      import { resolve } from 'node:path';
      import { setTimeout as sleep } from 'node:timers/promises';
      import { InvokeCommand, LambdaClient } from '@aws-sdk/client-lambda';
      import { DescribeParametersCommand, SSMClient } from '@aws-sdk/client-ssm';
      import { map } from 'fanray';
      const tried = (fn, items) => map(fn, items, { safeExceptions: true }).then((all) => all.map((one) => one?.cause?.code ?? one));
      const path = resolve('data.txt');
      const said = {
        stack: process.env.FANRAY_STACK,
        files: await tried(
          (how) => [() => readFileSync(path), () => readFile(path), () => writeFile(path, ''), () => existsSync(path), () => readFile('data.txt')][how](),
          [0, 1, 2, 3, 4],
        ),
        variables: await tried((name) => process.env[name] ?? null, ['NOT_SENT', 'REGION_NAME', 'API_KEY']),
        other: await new SSMClient().send(new DescribeParametersCommand()).catch((error) => error.name),
      };
      const spans = map((ms) => sleep(ms, Date.now()).then((from) => [from, Date.now()]), [1500, 1500, 1500], { batchSize: 1, concurrency: 3 });
      const hello = new InvokeCommand({ FunctionName: said.stack + '-executor', Payload: '{"kind":"hello"}' });
      const lambda = new LambdaClient({ maxAttempts: 1 });
      const hellos = await Promise.all([1, 2, 3, 4, 5, 6].map(() => lambda.send(hello).then(() => '', (error) => error.name)));
      said.isThrottled = hellos.includes('TooManyRequestsException');
      const sorted = (await spans).sort(([a], [b]) => a - b);
      said.isSerial = sorted.every(([from], at) => at === 0 || from >= sorted[at - 1][1]);
      console.log(JSON.stringify(said));`,
  });
  const flags = '--config stack.yml --stage test --account-limit 1 --param secrets=API_KEY=ssm:/key'.split(' ');
  const env = { NOT_SENT: 'x', API_KEY: 'from the shell' };
  const printed = await output(process.execPath, [CLI, 'offline', ...flags, 'node', 'main.mjs'], { cwd, env });
  expect(JSON.parse(printed)).toEqual({
    stack: 'shop-test',
    files: ['ENOENT', 'ENOENT', 'ENOENT', false, 'ENOENT'],
    variables: [null, 'north', 'from the shell'],
    other: 'NotEmulated',
    isThrottled: true,
    isSerial: true,
  });
  expect(readFileSync(join(cwd, 'data.txt'), 'utf8')).toBe('here only');
});

test('--dir keeps checkpoints and actors through a kill, forgets deleted ones, and serves one stack at a time', async () => {
  const cwd = project({
    'main.mjs': `

      import { createHash, randomBytes } from 'node:crypto';
      import { actor, deleteCheckpoint, map } from 'fanray';
      const digests = async (checkpoint, sizes) =>
        (await map((size) => randomBytes(size), sizes, { checkpoint })).map((bytes) => createHash('md5').update(bytes).digest('hex'));
      const said = { kept: await digests('kept', [10, 20e6]), deleted: await digests('deleted', [10]) };
      await deleteCheckpoint('deleted');
      class Counter { n = 0; add() { return ++this.n; } }
      said.count = await actor(Counter, { name: 'c', getIfExists: true, idleTimeoutMs: 100 }).remote().add.remote();
      console.log(JSON.stringify(said));`,
  });
  const args = [CLI, 'offline', '--dir', '.stack'];
  const first = start(process.execPath, args, { cwd });
  let printed = '';
  first.child.stdout?.on('data', (text) => (printed += text));
  await until(() => printed.includes('SLS_TELEMETRY_DISABLED'));
  const env = Object.fromEntries(
    Array.from(printed.matchAll(/^export (\w+)=(.*)$/gm), ([, name, text]) => [name, text]),
  );
  const before = JSON.parse(await output(process.execPath, ['main.mjs'], { cwd, env }));
  const second = await start(process.execPath, [...args, '--param', 'timout=5', 'true'], { cwd }).ended;
  expect(second.stderr).toMatch(/"timout". The nearest is `timeout`.*is using .*\.stack/s);
  first.child.kill('SIGKILL');
  await first.ended;
  const after = JSON.parse(await output(process.execPath, [...args, 'node', 'main.mjs'], { cwd }));
  expect(readFileSync(join(cwd, '.stack/.gitignore'), 'utf8')).toBe('*\n');
  expect([before.count, after.count]).toEqual([1, 2]);
  expect(after.kept).toEqual(before.kept);
  expect(after.deleted).not.toEqual(before.deleted);
});
