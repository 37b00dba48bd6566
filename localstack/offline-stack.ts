import type { ChildProcess } from 'node:child_process';
import { mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { parse } from 'yaml';
import { localWorkerLimit } from '../src/backends/local/backend.js';
import { bundleExecutor } from '../src/deploy/executor-bundle.js';
import { DUMMY_AWS, environmentWith, freePort, HOST, type LocalStack } from './loopback.js';
import { startOfflineStorage } from './offline-storage.js';
import { PROJECT, SERVERLESS, startServer } from './processes.js';

const READY = /listening on/;
const NOISE = /^(\(λ|POST |Function names exposed|\s+\* |$)/;

export interface OfflineSettings {
  /** Overrides the parameters of `serverless.yml`. */
  params?: Record<string, string | number>;
  /** Further variables for the executors. */
  executorEnv?: Record<string, string>;
  /** Gives the address at which executors reach a storage emulator, so that a proxy can stand between them. */
  reroute?(endpoint: string): Promise<string>;
}

/** Runs the service of `serverless.yml` on serverless-offline, with its bucket and table on emulators. */
export async function startOfflineStack({ params, executorEnv, reroute }: OfflineSettings = {}): Promise<LocalStack> {
  const service = parse(await readFile(join(PROJECT, 'serverless.yml'), 'utf8'));
  const stack = `${service.service}-dev`;
  const [bucket, table] = [`${stack}-bucket`, `${stack}-table`];
  // dynalite has no TTL.
  const { TimeToLiveSpecification: _, ...tableProperties } = service.resources.Resources.Table.Properties;
  const storage = await startOfflineStorage(bucket, { ...tableProperties, TableName: table });
  const port = await freePort();
  const dir = await mkdtemp(join(tmpdir(), 'fanray-offline-'));

  service.plugins.push('serverless-offline');
  await mkdir(join(dir, 'node_modules'));
  await symlink(PROJECT, join(dir, 'node_modules/fanray'));
  await symlink(join(PROJECT, 'node_modules/serverless-offline'), join(dir, 'node_modules/serverless-offline'));
  // Every worker is a process on this machine, so its memory limits how many may exist.
  Object.assign(service.params.default, { reservedConcurrency: localWorkerLimit() }, params);
  service.functions.executor.environment = {
    FANRAY_BUCKET: bucket,
    FANRAY_TABLE: table,
    TMPDIR: dir,
    PATH: '/usr/local/bin:/usr/bin:/bin',
    ...executorEnv,
  };
  await writeFile(join(dir, 'serverless.json'), JSON.stringify(service));
  for (const [name, content] of Object.entries(await bundleExecutor())) await writeFile(join(dir, name), content);

  const envFor = (s3: string, dynamodb: string): Record<string, string> => ({
    FANRAY_STACK: stack,
    AWS_ENDPOINT_URL_LAMBDA: `http://${HOST}:${port}`,
    AWS_ENDPOINT_URL_S3: s3,
    AWS_ENDPOINT_URL_DYNAMODB: dynamodb,
    ...DUMMY_AWS,
  });
  const env = envFor(storage.s3, storage.dynamodb);
  const forExecutors = reroute ? envFor(await reroute(storage.s3), await reroute(storage.dynamodb)) : env;
  const args = [SERVERLESS, 'offline', 'start', '--host', HOST, '--lambdaPort', String(port), '--noSponsor'];
  const lambda = startServer(process.execPath, args, { cwd: dir, env: environmentWith(forExecutors) });
  const stop = async (): Promise<void> => {
    await lambda.stop();
    await storage.stop();
    await rm(dir, { recursive: true, force: true, maxRetries: 5 });
  };
  try {
    await untilReady(lambda.child);
  } catch (error) {
    await stop();
    throw error;
  }
  return { env, stop };
}

/** From then on, what workers print is passed through, without the framework's line for each request. */
function untilReady(child: ChildProcess): Promise<void> {
  let said: string[] | undefined = [];
  return new Promise((resolve, reject) => {
    for (const [input, output] of [
      [child.stdout, process.stdout],
      [child.stderr, process.stderr],
    ] as [Readable, NodeJS.WriteStream][]) {
      createInterface({ input }).on('line', (line) => {
        if (said === undefined) return void (NOISE.test(line) || output.write(`${line}\n`));
        said.push(line);
        if (!READY.test(line)) return;
        said = undefined;
        resolve();
      });
    }
    child.on('close', () => reject(new Error(`serverless-offline did not start:\n${said?.join('\n')}`)));
  });
}
