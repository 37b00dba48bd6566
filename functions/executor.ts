// The Lambda handler.

import { join } from 'node:path';
import { hostActor } from '../src/actors/host/host-actor.js';
import { awsBackend, INLINE_RESULT_BYTES } from '../src/backends/aws/backend.js';
import { DynamoRecords } from '../src/backends/aws/dynamo-records.js';
import { S3Blobs } from '../src/backends/aws/s3-blobs.js';
import type { Backend } from '../src/backends/ports.js';
import { retryingStorage } from '../src/backends/retrying.js';
import { systemClock as clock } from '../src/common/clock.js';
import { type ByteCache, byteCache } from '../src/common/collections.js';
import { collectGarbage, freeLargeBuffers } from '../src/common/garbage.js';
import { removeOrphanedFolders } from '../src/common/owned-folders.js';
import { loadPackage } from '../src/common/process.js';
import { coordinate } from '../src/jobs/coordinator/coordinate.js';
import { PROTOCOL_VERSION } from '../src/protocol/blob.js';
import type { Deployment, ExecutorEvent, HelloReply } from '../src/protocol/events.js';
import { withCurrentNames } from '../src/protocol/stored-names.js';
import { executeBatch } from '../src/worker/executor.js';
import { invocationMeters } from '../src/worker/invocation.js';
import { RunnerPool } from '../src/worker/runner-pool.js';

interface LambdaContext {
  memoryLimitInMB: string;
  getRemainingTimeInMillis(): number;
}

const { FANRAY_BUCKET: bucket = '', FANRAY_TABLE: table = '', FANRAY_DEPLOYMENT = '{}' } = process.env;
const deployment: Deployment = JSON.parse(FANRAY_DEPLOYMENT);
const { secrets } = deployment;
const access = {};
const ports = { blobs: new S3Blobs(access, bucket), records: new DynamoRecords(access, table) };
const storage = retryingStorage(ports, clock, { isProven: true });
const { version: nodeVersion, arch: architecture, platform } = process;
const hello = { protocol: PROTOCOL_VERSION, bucket, table, nodeVersion, architecture, platform, ...deployment };
let runners: RunnerPool | undefined;
let objects: ByteCache | undefined;
const startMeter = invocationMeters();

export async function handler(given: ExecutorEvent, context: LambdaContext): Promise<HelloReply | undefined> {
  const memoryMb = Number(context.memoryLimitInMB);
  const meter = startMeter(memoryMb);
  if (given.kind === 'hello') return { ...hello, date: clock.date() };
  if (given.expiresAt !== undefined && given.expiresAt < clock.date()) return undefined;
  // This comes before the work. After it, the driver's next batch would find the executor busy, and start another cold.
  await freeLargeBuffers(memoryMb);
  if (given.kind === 'job') {
    const backend = awsBackend({ ...hello, date: clock.date() }, access);
    const host = { backend, clock, meter, collect: collectGarbage, remainingMs: context.getRemainingTimeInMillis() };
    await coordinate(given, host).finally(() => backend.close());
    return undefined;
  }
  const event = withCurrentNames(given);
  if (runners === undefined) await removeOrphanedFolders();
  // Large values are kept twice: by the executor for all its runners, and by the runner at work.
  const cacheBytes = (memoryMb / 8) * 2 ** 20;
  objects ??= byteCache(cacheBytes);
  runners ??= new RunnerPool({
    blobs: storage.blobs,
    runnerScript: join(import.meta.dirname, 'runner.cjs'),
    isBesideDriver: false,
    // CloudWatch keeps it. The output of serverless-offline is the driver's terminal, which would show it twice.
    echoes: process.env.IS_OFFLINE === undefined,
    cacheBytes,
    readSecrets: secrets && (() => loadPackage<typeof import('./secrets.js')>('./secrets.cjs').readSecrets(secrets)),
    // Idle runners take memory from the one at work.
    capacity: memoryMb < 1024 ? 1 : 2,
    // A runner that reaches this aborts alone. One that reaches the function's limit takes the executor with it.
    heapMb: Math.max(64, Math.floor((memoryMb - 128) * 0.85)),
  });
  const host = { ...storage, clock, runners, objects, meter, remainingMs: context.getRemainingTimeInMillis() };
  if (event.kind === 'batch') await executeBatch(event, { ...host, inlineResultBytes: INLINE_RESULT_BYTES });
  else {
    const openBackend = (): Backend =>
      awsBackend({ ...hello, date: clock.date(), concurrencyLimit: event.limits.workers }, access);
    await hostActor(event, { ...host, openBackend, collect: collectGarbage, canWakeItself: true });
  }
  return undefined;
}
