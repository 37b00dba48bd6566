// The examples of docs/testing.md, and code that runs on workers, under the real test runners.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { installedProject } from '../support/installed.js';
import { start } from '../support/programs.js';

const page = readFileSync(join(PROJECT, 'docs/testing.md'), 'utf8');
const examples = Array.from(page.matchAll(/^```js title="(.*?)"\n(.*?)^```/gms), ([, name, text]) => [name, text]);

const onWorkers = (runner: string, rates: string): string => `
  class Money { constructor(cents) { this.cents = cents; } }
  afterAll(() => shutdown());
  test('on workers', async () => {
    ${runner}.useFakeTimers();
    expect(await toEuros([10])).toEqual([9]);
    ${runner}.useRealTimers();
    const [[money, bytes]] = await map((one) => [new Money(one.length), one], [new Uint8Array([7, 8])]);
    expect([money instanceof Money, money.cents, [...bytes]]).toEqual([true, 2, [7, 8]]);
  });
  test('a mock that workers bypass', async () => {
    await init({ strict: true });
    ${runner}.spyOn(${rates}, 'fetchRate');
    await expect(map(() => ${rates}.fetchRate(), [1])).rejects.toThrow('init({ inProcess: true })');
  });`;

let cwd: string;
beforeAll(() => {
  const files = {
    ...Object.fromEntries(examples),
    'rates.mjs': 'export const fetchRate = async () => 0.9;',
    'rates.js': 'exports.fetchRate = async () => 0.9;',
    'workers.spec.mjs': `// @vitest-environment jsdom
      import { init, map, shutdown } from 'fanray';
      import { afterAll, expect, test, vi } from 'vitest';
      import { toEuros } from './prices.mjs';
      import * as rates from './rates.mjs';
      ${onWorkers('vi', 'rates')}`,
    ...Object.fromEntries(
      ['node', 'jsdom'].map((environment) => [
        `${environment}.test.js`,
        `/** @jest-environment ${environment} */
        const { init, map, shutdown } = require('fanray');
        const { toEuros } = require('./prices.js');
        const rates = require('./rates.js');
        ${onWorkers('jest', 'rates')}`,
      ]),
    ),
  };
  cwd = installedProject(files, ['jest', 'jest-environment-jsdom', 'jsdom', 'vitest']);
});

async function run(script: string, ...args: string[]): Promise<string> {
  const { status, stdout, stderr } = await start(process.execPath, [join(cwd, 'node_modules', script), ...args], {
    cwd,
    env: { NO_COLOR: '1', FORCE_COLOR: undefined },
  }).ended;
  expect(status, stdout + stderr).toBe(0);
  return stdout + stderr;
}

test('Vitest', async () => {
  expect(await run('vitest/vitest.mjs', 'run', '.spec.', '--testTimeout=60000')).toMatch(/Tests +3 passed/);
});

test('Jest, with coverage and no flag of Node', async () => {
  const said = await run('jest/bin/jest.js', 'test.js$', '-i', '--coverage', '--no-cache', '--testTimeout=60000');
  expect(said).toMatch(/Tests: +5 passed/);
  expect(said).toMatch(/prices\.js +\| +100/);
});
