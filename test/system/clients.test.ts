// Real clients of real APIs, against a server that has a quota.
import { HeadBucketCommand, S3Client } from '@aws-sdk/client-s3';
import axios from 'axios';
import { map, range } from 'fanray';
import OpenAI from 'openai';
import { expect, onTestFinished, test } from 'vitest';
import { refusalOf } from '../../src/protocol/refusals.js';
import { rejection, upTo } from '../support/results.js';
import { completionOf, quotaOf, startStrictServer } from '../support/strict-server.js';

test.each(['openai', 'axios'])('%s finishes 5,000 items with no failure', async (name) => {
  const fits = quotaOf(400);
  const { url, calls, stop } = await startStrictServer((_, body) =>
    fits() && calls.length % 2000 !== 1000
      ? { body: completionOf(JSON.parse(body).messages[0].content) }
      : { status: 429, headers: { 'retry-after': '1' }, body: { error: { message: 'Rate limit reached' } } },
  );
  onTestFinished(stop);
  const requestOf = (x: number) => ({ model: 'small', messages: [{ role: 'user' as const, content: String(x) }] });
  const client = new OpenAI({ apiKey: 'none', baseURL: url, maxRetries: 0 });
  const withOpenAi = async (x: number) =>
    (await client.chat.completions.create(requestOf(x))).choices[0]?.message.content;
  const withAxios = async (x: number) =>
    (await axios.post(url, requestOf(x), { proxy: false })).data.choices[0].message.content;
  const results = await map(name === 'openai' ? withOpenAi : withAxios, range(5000), {
    itemConcurrency: 20,
    retries: 1,
  });
  expect(results).toEqual(upTo(5000).map(String));
  expect(calls.length).toBeGreaterThan(5000);
  expect(calls.length).toBeLessThan(6500);
});

test('a wait is read from the errors of the AWS SDK, got and wrappers, as seconds or as a date', async () => {
  const { url, stop } = await startStrictServer(() => ({ status: 503, headers: { 'Retry-After': '7' } }));
  onTestFinished(stop);
  const s3 = new S3Client({ endpoint: url, forcePathStyle: true, maxAttempts: 1 });
  const dated = { 'Retry-After': 'Thu, 01 Jan 2026 00:00:07 GMT', Date: 'Thu, 01 Jan 2026 00:00:00 GMT' };
  const errors = [
    await rejection(s3.send(new HeadBucketCommand({ Bucket: 'some' }))),
    await fetch(url),
    { response: { statusCode: 429, headers: { 'retry-after': '7' } } },
    new Error('Could not label it', { cause: { status: 429, headers: dated } }),
  ];
  expect(errors.map((error) => refusalOf(error, 'always', Date.now())?.afterMs)).toEqual([7000, 7000, 7000, 7000]);
  expect([refusalOf({ status: 404, headers: dated }, 'always', 0), refusalOf(errors[2], undefined, 0)]).toEqual([
    undefined,
    undefined,
  ]);
});
