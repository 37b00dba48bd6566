import { expect, test } from 'vitest';
import { until } from '../support/marks.mjs';
import { start } from '../support/programs.js';
import { squares } from '../support/squares.js';

const OFFLINE = ['dist/cli.cjs', 'offline'];

const answers = (url: string): Promise<boolean> =>
  fetch(url).then(
    () => true,
    () => false,
  );

test("the offline command runs a command against a stack, and exits with the command's status", async () => {
  const command = [process.execPath, '-e', 'console.log(process.env.FANRAY_STACK); process.exit(7)'];
  expect(await start(process.execPath, [...OFFLINE, ...command]).ended).toMatchObject({
    status: 7,
    stdout: 'fanray-dev\n',
  });
});

test('with no command it prints the variables, stays up, and stops everything at a signal', async () => {
  const { child, ended } = start(process.execPath, OFFLINE);
  let printed = '';
  child.stdout?.on('data', (text) => (printed += text));
  await until(() => printed.includes('SLS_TELEMETRY_DISABLED'));
  const env = Object.fromEntries(
    Array.from(printed.matchAll(/^export (\w+)=(.*)$/gm), ([, name, value]) => [name, value]),
  );
  expect(await squares(env, { count: 3 })).toMatchObject({ right: 3 });
  child.kill('SIGTERM');
  expect((await ended).status).toBe(0);
  const endpoints = Object.values<string>(env).filter((value) => value.startsWith('http://127.0.0.1:'));
  expect(await Promise.all(endpoints.map(answers))).toEqual([false, false, false, false]);
});
