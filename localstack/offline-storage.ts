import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { CreateTableCommand, type CreateTableInput, DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3';
import dynalite from 'dynalite';
import { buildApp } from 'fauxqs';
import { DUMMY_AWS, HOST } from './loopback.js';

export interface OfflineStorage {
  s3: string;
  dynamodb: string;
  stop(): Promise<void>;
}

/** Starts S3 and DynamoDB in this process, in memory, with one bucket and one table. */
export async function startOfflineStorage(bucket: string, table: CreateTableInput): Promise<OfflineStorage> {
  const s3Server = buildApp({ logger: false });
  const s3 = await s3Server.listen({ host: HOST, port: 0 });
  const tableServer = dynalite({ createTableMs: 0 }).listen(0, HOST);
  await once(tableServer, 'listening');
  const dynamodb = `http://${HOST}:${(tableServer.address() as AddressInfo).port}`;

  const credentials = { accessKeyId: DUMMY_AWS.AWS_ACCESS_KEY_ID, secretAccessKey: DUMMY_AWS.AWS_SECRET_ACCESS_KEY };
  const access = { region: DUMMY_AWS.AWS_REGION, credentials };
  const s3Client = new S3Client({ ...access, endpoint: s3, forcePathStyle: true });
  const tableClient = new DynamoDBClient({ ...access, endpoint: dynamodb });
  await s3Client.send(new CreateBucketCommand({ Bucket: bucket }));
  await tableClient.send(new CreateTableCommand(table));
  s3Client.destroy();
  tableClient.destroy();
  return {
    s3,
    dynamodb,
    async stop() {
      for (const server of [s3Server.server, tableServer]) server.closeAllConnections();
      await Promise.all([s3Server.close(), new Promise((resolve) => tableServer.close(resolve))]);
    },
  };
}
