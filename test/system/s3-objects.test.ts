// What no emulator does: a bucket in another region, encoded keys and an archived object.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { lines, s3Objects } from 'fanray';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { S3Objects } from '../../src/backends/aws/s3-objects.js';
import { HOST } from '../../src/emulation/loopback.js';
import { all } from '../support/results.js';

const server = createServer(({ url = '', headers }, reply) => {
  const refuse = (status: number, code: string): unknown =>
    reply.writeHead(status, { 'x-amz-bucket-region': 'eu-west-3' }).end(`<Error><Code>${code}</Code></Error>`);
  if (!headers.authorization?.includes('/eu-west-3/')) refuse(301, 'PermanentRedirect');
  else if (url.startsWith('/paid') && headers['x-amz-request-payer'] !== 'requester') refuse(403, 'AccessDenied');
  else if (url.includes('archived')) refuse(403, 'InvalidObjectState');
  else if (!url.includes('encoding-type=url')) reply.writeHead(206, { etag: '"1"' }).end('text');
  else
    reply.end(
      '<ListBucketResult><EncodingType>url</EncodingType><Contents><Key>a+%2B%0D</Key><Size>4</Size><ETag>"1"</ETag></Contents></ListBucketResult>',
    );
});

beforeAll(async () => {
  await once(server.listen(0, HOST), 'listening');
  process.env.AWS_ENDPOINT_URL_S3 = `http://${HOST}:${(server.address() as AddressInfo).port}`;
});
afterAll(() => void server.close().closeAllConnections());

test('a bucket in another region is listed and read, also by requests that overlap', async () => {
  const [objects, place] = [new S3Objects({}), { bucket: 'far', key: 'a' }];
  const reads = await Promise.all([1, 2, 3].map(() => objects.read(place, '"1"', 0, 4)));
  expect(reads.map(String)).toEqual(['text', 'text', 'text']);
  expect((await objects.list(place).next()).value).toMatchObject({ key: 'a +\r', size: 4 });
});

test('an object that is archived, or has changed, is an error that says so', async () => {
  const objects = new S3Objects({});
  await expect(objects.read({ bucket: 'far', key: 'archived' }, '"1"', 0, 4)).rejects.toThrow('restore it first');
  await expect(objects.read({ bucket: 'far', key: 'a' }, '"0"', 0, 4)).rejects.toThrow(
    'changed while it was being read',
  );
});

test('a requester-pays bucket is read with the option, which the error without it names', async () => {
  expect(await all(lines('s3://paid/', { requesterPays: true }))).toEqual(['text']);
  expect(await all(s3Objects('s3://paid/', { requesterPays: true }))).toHaveLength(1);
  await expect(all(lines('s3://paid/'))).rejects.toThrow('requesterPays: true');
});
