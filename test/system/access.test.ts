import { setTimeout as sleep } from 'node:timers/promises';
import { init, map, shutdown } from 'fanray';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { type ProxiedStack, startProxiedStack } from '../support/proxied-stack.js';

const KEY = { accessKeyId: 'given', secretAccessKey: 'secret' };

let stack: ProxiedStack;
const signed = new Set<string>();

beforeAll(async () => {
  stack = await startProxiedStack({}, ({ role, action, signer }) => {
    if (role === 'driver') signed.add(`${action.split(':')[0]}: ${signer}`);
    return undefined;
  });
  for (const [name, value] of Object.entries(stack.env)) vi.stubEnv(name, value);
});

afterEach(() => signed.clear());

afterAll(async () => {
  vi.unstubAllEnvs();
  await stack.stop();
});

test.each([
  ['a key', KEY],
  ['a function', async () => KEY],
])("init's region and credentials, as %s, sign every request in place of the environment's", async (_, credentials) => {
  await init({ region: 'eu-west-1', credentials });
  expect(await map((x: number) => x * x, [2, 3]).finally(shutdown)).toEqual([4, 9]);
  expect(signed).toEqual(new Set(['dynamodb', 'lambda', 's3'].map((service) => `${service}: given in eu-west-1`)));
});

test('credentials that take longer than a request may are asked for once, and waited for', async () => {
  const credentials = vi.fn(() => sleep(10_500, KEY));
  await init({ credentials });
  expect(await map((x: number) => x * x, [2, 3]).finally(shutdown)).toEqual([4, 9]);
  expect(credentials).toHaveBeenCalledOnce();
});

test('a run outlasts credentials that cannot be renewed for a while', async () => {
  let asked = 0;
  await init({
    async credentials() {
      if (++asked > 1 && asked < 8) throw new Error('the sign-in service is down');
      return { ...KEY, expiration: new Date(Date.now() + (asked === 1 ? 6000 : 3_600_000)) };
    },
  });
  expect(await map((x: number) => sleep(1500, x), [2, 3]).finally(shutdown)).toEqual([2, 3]);
  expect(asked).toBe(8);
});
