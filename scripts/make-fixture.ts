// npm run offline -- tsx scripts/make-fixture.ts: stores a checkpoint on each backend, as test/fixtures/format-<version>.
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { DynamoDBClient, ScanCommand } from '@aws-sdk/client-dynamodb';
import { GetObjectCommand, ListObjectsV2Command, S3Client } from '@aws-sdk/client-s3';
import { PROJECT, runStep } from '../localstack/processes.js';
import { greet } from '../src/backends/aws/hello.js';
import { FORMAT_VERSION } from '../src/protocol/version.js';

const dir = join(PROJECT, `test/fixtures/format-${FORMAT_VERSION}`);
if (existsSync(dir))
  throw new Error(`${dir} exists. A format's fixture is never made again: raise FORMAT_VERSION first.`);
if (!process.env.AWS_ENDPOINT_URL_LAMBDA) throw new Error('Run this through `npm run offline`.');

const args = [join(PROJECT, 'test/scripts/sample-values.mjs'), '{}'];
await runStep(process.execPath, args, { env: { ...process.env, FANRAY_STACK: '', FANRAY_DIR: join(dir, 'folder') } });
for (const path of ['.gitignore', 'records.mdb-lock', 'blobs/code'])
  rmSync(join(dir, 'folder', path), { recursive: true });

await runStep(process.execPath, args);
const { bucket: Bucket, table: TableName } = await greet(process.env.FANRAY_STACK as string, {});
const { Items } = await new DynamoDBClient().send(new ScanCommand({ TableName }));
writeFileSync(join(dir, 'table.json'), `${JSON.stringify(Items, null, 2)}\n`);
const s3 = new S3Client({ forcePathStyle: true });
const { Contents = [] } = await s3.send(new ListObjectsV2Command({ Bucket, Prefix: 'checkpoints/' }));
for (const { Key = '' } of Contents) {
  const { Body } = await s3.send(new GetObjectCommand({ Bucket, Key }));
  mkdirSync(dirname(join(dir, 'bucket', Key)), { recursive: true });
  writeFileSync(join(dir, 'bucket', Key), (await Body?.transformToByteArray()) ?? '');
}
