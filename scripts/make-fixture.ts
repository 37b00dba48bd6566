// npm run offline -- tsx scripts/make-fixture.ts values|state|setup|job|study|rows: stores a sample on each backend, under test/fixtures.

import { cpSync, existsSync, mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { DynamoDBClient, ScanCommand } from '@aws-sdk/client-dynamodb';
import { GetObjectCommand, ListObjectsV2Command, S3Client } from '@aws-sdk/client-s3';
import { greet } from '../src/backends/aws/hello.js';
import { runStep } from '../src/emulation/processes.js';
import { FORMAT_VERSION } from '../src/protocol/blob.js';
import { PROJECT } from './project.js';

const kind = process.argv[2];
if (!/^(values|state|setup|job|study|rows)$/.test(kind ?? ''))
  throw new Error('Name the fixture to make: values, state, setup, job, study or rows.');
const dir = join(PROJECT, `test/fixtures/format-${FORMAT_VERSION}${kind === 'values' ? '' : `-${kind}`}`);
if (existsSync(dir))
  throw new Error(`${dir} exists. A format's fixture is never made again: raise FORMAT_VERSION first.`);
if (!process.env.AWS_ENDPOINT_URL_LAMBDA) throw new Error('Run this through `npm run offline`.');

// An actor stores the path of its script's folder, which should be nobody's own.
const cwd = '/tmp/fanray-fixture';
mkdirSync(cwd);
mkdirSync(join(cwd, 'node_modules'));
symlinkSync(PROJECT, join(cwd, 'node_modules/fanray'));
for (const name of ['sample-state.mjs', 'sample-job.mjs', 'sample-study.mjs', 'sample-rows.mjs'])
  cpSync(join(PROJECT, 'test/scripts', name), join(cwd, name));
cpSync(join(PROJECT, 'test/fixtures/setup-project'), cwd, { recursive: true });
renameSync(join(cwd, 'tweakable'), join(cwd, 'node_modules/tweakable'));
const args =
  kind !== 'values'
    ? [kind === 'setup' ? 'main.mjs' : `sample-${kind}.mjs`, '{ "isStoring": true }']
    : [join(PROJECT, 'test/scripts/sample-values.mjs'), '{}'];
/** A stream's parts are outside the backend, but its checkpoint needs them. */
function keepParts(backend: string): void {
  if (kind !== 'rows') return;
  cpSync(join(cwd, 'parts'), join(dir, 'parts', backend), { recursive: true });
  rmSync(join(cwd, 'parts'), { recursive: true });
}
try {
  await runStep(process.execPath, args, {
    cwd,
    env: { ...process.env, FANRAY_STACK: '', FANRAY_DIR: join(dir, 'folder') },
  });
  keepParts('local');
  await runStep(process.execPath, args, { cwd });
  keepParts('stack');
} finally {
  rmSync(cwd, { recursive: true });
}
for (const path of [
  '.gitignore',
  'records.mdb-lock',
  'records.mutex',
  'records.mutex-lock',
  'blobs/code',
  'blobs/scratch',
  'running',
  'unsynced',
])
  rmSync(join(dir, 'folder', path), { recursive: true, force: true });

const { bucket: Bucket, table: TableName } = await greet(process.env.FANRAY_STACK as string, {});
const { Items = [] } = await new DynamoDBClient().send(new ScanCommand({ TableName }));
const lasting = Items.filter(({ expiresAt }) => expiresAt === undefined);
writeFileSync(join(dir, 'table.json'), `${JSON.stringify(lasting, null, 2)}\n`);
const s3 = new S3Client({ forcePathStyle: true });
const { Contents = [] } = await s3.send(new ListObjectsV2Command({ Bucket }));
for (const { Key = '' } of Contents.filter(({ Key }) => /^(checkpoints|actors)\//.test(Key ?? ''))) {
  const { Body } = await s3.send(new GetObjectCommand({ Bucket, Key }));
  mkdirSync(dirname(join(dir, 'bucket', Key)), { recursive: true });
  writeFileSync(join(dir, 'bucket', Key), (await Body?.transformToByteArray()) ?? '');
}
