// The backend of a deployed stack: Lambda, S3 and DynamoDB.

import { InvokeCommand, LambdaClient } from '@aws-sdk/client-lambda';
import { type Clock, systemClock } from '../../common/clock.js';
import { type ExecutorEvent, eventLifeMs, type HelloReply, type WorkEvent } from '../../protocol/events.js';
import type { JobEvent } from '../../protocol/jobs.js';
import type { Backend, InvokeOptions } from '../ports.js';
import { request } from './aws-errors.js';
import { type AwsAccess, clientConfig } from './clients.js';
import { DynamoRecords } from './dynamo-records.js';
import { checkProtocol, type Greeting, greet } from './hello.js';
import { metered } from './metering.js';
import { S3Blobs } from './s3-blobs.js';
import { AWS_TUNING } from './tuning.js';

const DEFAULT_CONCURRENCY = 100;

const LIMIT_REMEDY = "raise the account's Lambda concurrency, or the stack's `reservedConcurrency`";

/** Results this small cost less in their record than in the bucket, and reach the driver two requests sooner. */
export const INLINE_RESULT_BYTES = 2048;

export async function openAwsBackend(stack: string, access: AwsAccess): Promise<Backend> {
  const greeting = await greet(stack, access);
  checkProtocol(stack, greeting);
  return awsBackend(greeting, access);
}

export function awsBackend(greeting: Greeting, access: AwsAccess): Backend {
  const memorySizesMb = greeting.executors.map(({ memoryMb }) => memoryMb);
  const { platform, architecture, nodeVersion } = greeting;
  const lambda = metered(new LambdaClient(clientConfig(access)));
  const blobs = new S3Blobs(access, greeting.bucket);
  const records = new DynamoRecords(access, greeting.table);
  const invoke = lambdaInvoker(lambda, greeting);
  return {
    invoker: { invoke },
    invokeCoordinator: invoke,
    blobs,
    records,
    tuning: AWS_TUNING,
    concurrency: Math.max(1, Math.min(DEFAULT_CONCURRENCY, greeting.concurrencyLimit ?? DEFAULT_CONCURRENCY)),
    workerLimit: greeting.concurrencyLimit ? { count: greeting.concurrencyLimit, remedy: LIMIT_REMEDY } : undefined,
    memorySizesMb,
    machine: {
      platform,
      architecture,
      nodeVersion,
      libc: platform === 'linux' ? 'glibc' : undefined,
      secrets: greeting.secrets && Object.keys(greeting.secrets),
    },
    async close() {
      lambda.destroy();
      blobs.close();
      records.close();
    },
  };
}

/**
 * Follows Lambda's clock from one reading, as this machine's may be set wrong. It takes whichever of the local clocks
 * has gone further, since one stops during sleep and the other can be put back.
 */
export function lambdaClock(date: number, clock: Pick<Clock, 'now' | 'date'> = systemClock): () => number {
  const start = { now: clock.now(), date: clock.date() };
  return () => Math.round(date + Math.max(clock.now() - start.now, clock.date() - start.date));
}

function lambdaInvoker(
  client: LambdaClient,
  { executors, date }: HelloReply,
): (event: WorkEvent | JobEvent, options?: InvokeOptions) => Promise<void> {
  const lambdaDate = date === undefined ? undefined : lambdaClock(date);
  return async (event, { memoryMb } = {}) => {
    const FunctionName = executors.find((size) => memoryMb === undefined || size.memoryMb === memoryMb)?.name;
    const lifeMs = eventLifeMs(event);
    const sent: ExecutorEvent = { ...event, expiresAt: lambdaDate && lifeMs && lambdaDate() + lifeMs };
    const command = new InvokeCommand({ FunctionName, InvocationType: 'Event', Payload: JSON.stringify(sent) });
    await request(`invoke ${FunctionName}`, () => client.send(command));
  };
}
