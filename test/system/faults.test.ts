// Faults on the real SDK, made by a proxy before a stack whose function times out after six seconds.
import { setTimeout as sleep } from 'node:timers/promises';
import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { imap, map, range, shutdown, TaskTimeoutError } from 'fanray';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { freePort } from '../../src/emulation/loopback.js';
import { Random } from '../simulation/random.js';
import { freshDir, freshName, writeFiles } from '../support/folders.js';
import { marks, until } from '../support/marks.mjs';
import { start } from '../support/programs.js';
import { type Decide, type ProxiedStack, startProxiedStack } from '../support/proxied-stack.js';
import type { Fault } from '../support/proxy.js';
import { ascending, upTo } from '../support/results.js';
import { squares } from '../support/squares.js';
import { openStack } from '../support/stored.js';

let stack: ProxiedStack;
let decide: Decide | undefined;
beforeAll(async () => {
  stack = await startProxiedStack({ timeout: 6 }, (request) => decide?.(request));
  Object.assign(process.env, stack.env);
});
afterEach(() => {
  decide = undefined;
});
afterAll(async () => {
  await shutdown();
  await stack.stop();
});

const refusal = (status: number, code: string, message?: string): Fault => ({ kind: 'refuse', status, code, message });

test('finished and abandoned runs leave no scratch blobs, and only rows that expire', async () => {
  const large = upTo(8).map(() => Buffer.alloc(300_000));
  await map((bytes) => bytes, large);
  for await (const _ of imap((bytes) => sleep(100, bytes), large)) break;
  await shutdown();
  const stored = await openStack(stack.directEnv);
  expect(await stored.list('scratch/')).toEqual([]);
  const { Items = [] } = (await stored.table?.client.send(new ScanCommand({ TableName: stored.table.name }))) ?? {};
  expect(Items.length).toBeGreaterThan(0);
  expect(Items.filter((item) => item.expiresAt === undefined)).toEqual([]);
  await stored.close();
});

test('throttling, server errors, resets and duplicate events change nothing, and no item runs twice', async () => {
  const [dir, random] = [freshDir(), new Random(1)];
  const faults = [
    refusal(429, 'ThrottlingException'),
    refusal(500, 'InternalError'),
    refusal(503, 'SlowDown'),
    { kind: 'reset' },
    { kind: 'reset-after' },
  ];
  let injected = 0;
  decide = ({ action, bytes }) => {
    if (action.startsWith('lambda') && bytes < 100) return undefined;
    if (random.chance(0.2)) return faults[injected++ % faults.length] as Fault;
    return action === 'lambda:InvokeFunction' ? { kind: 'duplicate' } : undefined;
  };
  const options = { batchSize: 3, checkpoint: 'faults', crashRetries: 0 };
  expect(await squares(stack.env, { count: 45, bytes: 70_000, dir, options })).toMatchObject({ right: 45 });
  expect(await squares(stack.env, { count: 45, bytes: 70_000, dir, options })).toMatchObject({
    right: 45,
    stats: { invocations: 0 },
  });
  expect(ascending(marks(dir))).toEqual(upTo(45));
  expect(injected).toBeGreaterThan(10);
});

test('no event is large enough for AWS to refuse, or to bill as several', async () => {
  let largest = 0;
  decide = ({ action, bytes }) => {
    if (action !== 'lambda:InvokeFunction') return undefined;
    largest = Math.max(largest, bytes);
    return bytes > 256 * 1024 ? refusal(413, 'RequestTooLargeException') : undefined;
  };
  const sizes = [...range(170_000, 200_000, 2000), 2 ** 20];
  const env = { TEXT: '☃'.repeat(5000) };
  expect(
    await map(
      ({ length }) => length,
      sizes.map((size) => Buffer.alloc(size)),
      { batchSize: 1, env },
    ),
  ).toEqual(sizes);
  expect(largest).toBeGreaterThan(240_000);
});

test("an item too long for the function's timeout says so, and a batch too long for it completes", async () => {
  const options = { batchSize: 8, adaptiveTailBatching: false, safeExceptions: true };
  const results = await map((ms) => sleep(ms, ms), [...new Array(8).fill(900), 60_000, 1], options);
  expect(results).toEqual([...new Array(8).fill(900), expect.any(TaskTimeoutError), 1]);
  expect(String(results[8])).toMatch(/Lambda function's timeout.*longer `timeout`/);
});

test('a driver waits for a stack whose concurrency is all in use', async () => {
  let refused = 0;
  decide = ({ action }) =>
    action === 'lambda:InvokeFunction' && refused++ < 7 ? refusal(429, 'TooManyRequestsException') : undefined;
  expect(await squares(stack.env, { count: 2 })).toMatchObject({ right: 2 });
});

describe('a stack that cannot be used gives a BackendError with the cause and the cure, and no fallback', () => {
  const noFiles = { AWS_CONFIG_FILE: '/nonexistent', AWS_SHARED_CREDENTIALS_FILE: '/nonexistent' };
  const always =
    (fault: Fault): Decide =>
    () =>
      fault;
  const on =
    (prefix: string, role: string, fault: Fault): Decide =>
    (request) =>
      request.action.startsWith(prefix) && request.role === role ? fault : undefined;

  test.each<[string, object, Decide | undefined, RegExp]>([
    [
      'no such stack',
      { FANRAY_STACK: 'absent-dev' },
      undefined,
      /no stack "absent-dev" in the region us-east-1.*serverless deploy/,
    ],
    [
      'the wrong region',
      { AWS_REGION: 'eu-west-3' },
      always(refusal(404, 'ResourceNotFoundException')),
      /in the region eu-west-3.*AWS_REGION/,
    ],
    ['no region', { AWS_REGION: undefined, ...noFiles }, undefined, /No AWS region is set: set AWS_REGION/],
    [
      'no credentials',
      { AWS_ACCESS_KEY_ID: undefined, ...noFiles },
      undefined,
      /No usable AWS credentials.*AWS_PROFILE/,
    ],
    ['expired credentials', {}, always(refusal(403, 'ExpiredTokenException')), /credentials have expired: renew them/],
    [
      'unknown credentials',
      {},
      always(refusal(403, 'UnrecognizedClientException')),
      /does not accept these credentials/,
    ],
    [
      'access denied to the function',
      {},
      always(refusal(403, 'AccessDeniedException')),
      /Access is denied.*DriverPolicyArn/,
    ],
    [
      'access denied to the table',
      {},
      on('dynamodb', 'driver', refusal(400, 'AccessDeniedException')),
      /table.*Access is denied/,
    ],
    [
      'access denied to a worker',
      {},
      on('s3', 'executor', refusal(403, 'AccessDenied')),
      /A worker could not.*Access is denied.*role/,
    ],
    ['another protocol', {}, always({ kind: 'answer', body: '{"protocol":99}' }), /protocol version 99.*redeploy/],
    ['some other function', {}, always({ kind: 'answer', body: '"hi"' }), /did not answer as a fanray executor/],
  ])('%s', async (_, env, fault, message) => {
    decide = fault;
    // With a checkpoint, even a warm worker needs the bucket.
    const { right, error } = await squares(
      { ...stack.env, ...env },
      { count: 1, options: { checkpoint: freshName() } },
    );
    expect([right, error]).toEqual([0, expect.stringMatching(new RegExp(`^BackendError: .*${message.source}`))]);
  });

  test.each(['LAMBDA', 'S3', 'DYNAMODB'])('a dead %s endpoint', async (service) => {
    const env = { ...stack.env, [`AWS_ENDPOINT_URL_${service}`]: `http://127.0.0.1:${await freePort()}` };
    expect((await squares(env, { count: 1 })).error).toMatch(
      /^BackendError: .*ECONNREFUSED.*does not answer.*AWS_ENDPOINT_URL/,
    );
  });

  test('doctor names the check that fails', async () => {
    decide = on('s3:PutObject', 'driver', refusal(403, 'AccessDenied'));
    const { status, stdout } = await start(process.execPath, ['dist/cli.cjs', 'doctor']).ended;
    expect([status, stdout]).toEqual([1, expect.stringMatching(/FAILED +permissions .*write s3:.*DriverPolicyArn/)]);
  });
});

test('the word count equals a sequential count, with its results in S3 and its records in DynamoDB', async () => {
  const random = new Random(2);
  // The rare words make each result too large for its record.
  const rare = upTo(26 * 6).map((at) => `${'z'.repeat(12 + (at % 6))}${String.fromCharCode(97 + Math.floor(at / 6))}`);
  const common = ['Zoë', 'a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'i', 'j', "it's"];
  const texts = upTo(40).map(() => [...upTo(200).map(() => random.pick(common)), ...rare]);
  const dir = freshDir();
  writeFiles(dir, {
    'other.txt': 'a a a',
    ...Object.fromEntries(texts.map((words, at) => [`${at % 3}/${at}.md`, `# ${words.join(',\r\n')}`])),
  });
  const counts = new Map<string, number>();
  for (const word of texts.flat()) counts.set(word.toLowerCase(), (counts.get(word.toLowerCase()) ?? 0) + 1);
  const top = [...counts].sort(([a, m], [b, n]) => n - m || (a < b ? -1 : 1)).slice(0, 10);

  const seen: string[] = [];
  decide = ({ role, action, resource }) => void seen.push(`${role} ${action} ${resource.split('.').pop()}`);
  const { stdout } = await start(process.execPath, ['--import', 'tsx', 'examples/word-count/main.ts', dir]).ended;
  expect(Array.from(stdout.matchAll(/^ +(\d+) {2}(.+)$/gm), ([, count, word]) => [word, Number(count)])).toEqual(top);
  const invocations = Number(/^40 items, (\d+) invocations/m.exec(stdout)?.[1]);
  const times = (request: string): number => seen.filter((one) => one === request).length;
  await until(() => times('executor dynamodb:PutItem fanray-dev-table') >= 2 * invocations);
  expect([times('executor s3:PutObject results'), times('driver s3:GetObject results')]).toEqual([
    invocations,
    invocations,
  ]);
});

test('small results come in their records, with no request to the bucket', async () => {
  const seen: string[] = [];
  decide = ({ resource }) => void seen.push(resource);
  expect(await squares(stack.env, { count: 20 })).toMatchObject({ right: 20 });
  expect(seen.filter((resource) => resource.endsWith('.results'))).toEqual([]);
});
