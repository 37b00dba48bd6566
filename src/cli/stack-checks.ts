// The checks that `fanray doctor` makes of a stack.

import { LambdaClient } from '@aws-sdk/client-lambda';
import { request } from '../backends/aws/aws-errors.js';
import { type AwsAccess, clientConfig } from '../backends/aws/clients.js';
import { DynamoRecords } from '../backends/aws/dynamo-records.js';
import { checkProtocol, type Greeting, greet } from '../backends/aws/hello.js';
import { S3Blobs } from '../backends/aws/s3-blobs.js';
import { driverRowKey, newId, SCRATCH_PREFIX } from '../protocol/addresses.js';
import { driverHeartbeatWrite } from '../protocol/records.js';

/** Resolves to what it found, or rejects with an error that says how to mend it. */
export type Check = [name: string, run: () => Promise<string>];

/** The checks run in order, and each relies on those before it. `onGreeting` is given what the stack says of itself. */
export function stackChecks(stack: string, access: AwsAccess, onGreeting: (greeting: Greeting) => void): Check[] {
  const { config } = new LambdaClient(clientConfig(access));
  let greeting: Greeting;
  return [
    ['region', () => request('find the region', () => config.region())],
    [
      'credentials',
      async () => {
        const { accessKeyId } = await request('find credentials', () => config.credentials());
        return `the access key that ends in ${accessKeyId.slice(-4)}`;
      },
    ],
    [
      'stack',
      async () => {
        greeting = await greet(stack, access);
        onGreeting(greeting);
        return `${stack} answers`;
      },
    ],
    [
      'protocol',
      async () => {
        checkProtocol(stack, greeting);
        const { protocol, executors, architecture, timeoutMs, concurrencyLimit } = greeting;
        const sizes = executors.map(({ memoryMb }) => memoryMb).join(', ');
        const limit = concurrencyLimit === undefined ? '' : `, up to ${concurrencyLimit} at once`;
        return `version ${protocol}; executors of ${sizes} MB on ${architecture}, for up to ${timeoutMs / 1000} s${limit}`;
      },
    ],
    ['permissions', () => tryStorage(greeting, access)],
  ];
}

/** Makes each kind of request that a driver makes. What it writes it deletes, or is a row that expires. */
async function tryStorage({ bucket, table }: Greeting, access: AwsAccess): Promise<string> {
  const blobs = new S3Blobs(access, bucket);
  const records = new DynamoRecords(access, table);
  const id = newId(Date.now());
  const key = `${SCRATCH_PREFIX}doctor-${id}`;
  try {
    await blobs.has(key);
    await blobs.put(key, Buffer.from(id));
    await blobs.get(key);
    await blobs.delete([key]);
    await records.put(driverHeartbeatWrite(id, 0, Date.now()));
    await records.get([driverRowKey(id)]);
    await records.query(driverRowKey(id));
    return `the bucket ${bucket} and the table ${table} can be read and written`;
  } finally {
    blobs.close();
    records.close();
  }
}
