// Runs S3 and DynamoDB in this process, on fauxqs and dynalite.

import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { CreateTableInput } from '@aws-sdk/client-dynamodb';
import { makeIgnoredFolder } from '../common/ignored-folder.js';
import { loadPackage } from '../common/process.js';
import { keepBucket } from './bucket-files.js';
import { lockFolder } from './folder-lock.js';
import { closeServer, DUMMY_AWS, HOST, type Stoppable } from './loopback.js';

interface StorageSettings {
  /** The folders in which the project has them. */
  packages: Record<'dynalite' | 'fauxqs', string>;
  bucket: string;
  otherBuckets: readonly string[];
  table: CreateTableInput;
  /** Keeps the table and `bucket`. Without it everything is held in memory. */
  dataDir: string | undefined;
}

/** Adds each part to `started` as soon as it runs, and resolves to the endpoints. */
export async function startOfflineStorage(
  settings: StorageSettings,
  started: Stoppable[],
): Promise<{ s3: string; dynamodb: string }> {
  const { packages, bucket, otherBuckets, table, dataDir } = settings;
  if (dataDir !== undefined) {
    makeIgnoredFolder(dataDir);
    const unlock = lockFolder(dataDir);
    started.push({ stop: async () => unlock() });
  }

  const { exports } = JSON.parse(await readFile(join(packages.fauxqs, 'package.json'), 'utf8'));
  const entry = pathToFileURL(join(packages.fauxqs, exports['.'].import.default));
  const { buildApp }: typeof import('fauxqs') = await import(entry.href);
  const s3Server = buildApp({ logger: false });
  const restore = dataDir === undefined ? undefined : keepBucket(s3Server, bucket, join(dataDir, bucket));
  for (const name of [bucket, ...otherBuckets]) await s3Server.inject({ method: 'PUT', url: `/${name}` });
  await restore?.();
  const s3 = await s3Server.listen({ host: HOST, port: 0 });
  started.push({ stop: () => closeServer(s3Server.server) });

  const dynalite: typeof import('dynalite').default = createRequire(import.meta.url)(packages.dynalite);
  const tableServer = dynalite({ createTableMs: 0, path: dataDir && join(dataDir, 'tables') }).listen(0, HOST);
  await once(tableServer, 'listening');
  started.push({ stop: () => closeServer(tableServer) });
  const dynamodb = `http://${HOST}:${(tableServer.address() as AddressInfo).port}`;
  await createTable(dynamodb, table);
  return { s3, dynamodb };
}

/** A table that was kept from an earlier start stays as it is. */
async function createTable(endpoint: string, table: CreateTableInput): Promise<void> {
  const { CreateTableCommand, DynamoDBClient } =
    loadPackage<typeof import('@aws-sdk/client-dynamodb')>('@aws-sdk/client-dynamodb');
  const credentials = { accessKeyId: DUMMY_AWS.AWS_ACCESS_KEY_ID, secretAccessKey: DUMMY_AWS.AWS_SECRET_ACCESS_KEY };
  const client = new DynamoDBClient({ region: DUMMY_AWS.AWS_REGION, credentials, endpoint });
  try {
    await client.send(new CreateTableCommand(table));
  } catch (error) {
    if ((error as Error).name !== 'ResourceInUseException') throw error;
  } finally {
    client.destroy();
  }
}
