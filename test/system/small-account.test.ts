// A stack with a new account's limit, and with secrets, which no offline emulator has.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { map, range, remote, shutdown } from 'fanray';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { HOST, type LocalStack } from '../../src/emulation/loopback.js';
import { startOfflineStack } from '../../src/emulation/offline-stack.js';
import { freshDir } from '../support/folders.js';
import { mark, marks } from '../support/marks.mjs';
import { output } from '../support/programs.js';
import { upTo } from '../support/results.js';

const stored = new Map([['/prod/api-key', 'from SSM']]);
const parameterStore = createServer(async (request, reply) => {
  const { Name, WithDecryption } = (await json(request)) as { Name: string; WithDecryption: boolean };
  if (stored.has(Name) && WithDecryption) reply.end(JSON.stringify({ Parameter: { Value: stored.get(Name) } }));
  else reply.writeHead(400).end('{ "__type": "ParameterNotFound" }');
});

let stack: LocalStack;

beforeAll(async () => {
  await once(parameterStore.listen(0, HOST), 'listening');
  stack = await startOfflineStack(
    {
      dir: PROJECT,
      params: [
        'diskMb=2048',
        'subnets=subnet-0a',
        'securityGroups=sg-0a',
        'secrets=API_KEY=ssm:/prod/api-key,DB_URL=secretsmanager:prod/db',
      ],
    },
    {
      accountLimit: 10,
      executorEnv: { AWS_ENDPOINT_URL_SSM: `http://${HOST}:${(parameterStore.address() as AddressInfo).port}` },
    },
  );
  for (const [name, value] of Object.entries({ ...stack.env, FANRAY_CONCURRENCY: undefined })) vi.stubEnv(name, value);
});

afterAll(async () => {
  await shutdown();
  vi.unstubAllEnvs();
  await stack.stop();
  parameterStore.close();
});

test("a missing secret is named, and once it exists workers have it, and not the script's value", async () => {
  vi.stubEnv('API_KEY', "the script's");
  const read = (): unknown[] => [process.env.API_KEY, process.env.DB_URL];
  await expect(map(read, [0])).rejects.toThrow(/secret DB_URL could not be read.*ParameterNotFound/);
  stored.set('/aws/reference/secretsmanager/prod/db', 'from Secrets Manager');
  expect(await map(read, [0])).toEqual([['from SSM', 'from Secrets Manager']]);
  const report = await output(process.execPath, [join(PROJECT, 'dist/cli.cjs'), 'doctor']);
  expect(report).toMatch(/from its VPC, with a disk of \d+ MB, with the secrets API_KEY, DB_URL\n/);
});

test('tasks nested three deep finish with default options, and no item runs twice', async () => {
  const dir = freshDir();
  const leaf = remote((x: number) => x + 1);
  const lower = remote(async (x: number) => 10 * (await leaf.remote(x)));
  const upper = remote(async (x: number) => 1 + (await lower.remote(x)));
  const results = await map(async (x) => {
    mark(dir, x);
    return await upper.remote(x);
  }, range(12));
  expect([results, marks(dir).length]).toEqual([upTo(12).map((x) => 10 * (x + 1) + 1), 12]);
});
