// Runs a project's stack on loopback, with nothing but npm packages.

import { mkdir, mkdtemp, realpath, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { localWorkerLimit } from '../backends/local/backend.js';
import { executorsOf, readParameters } from '../deploy/parameters.js';
import { OFFLINE_PACKAGES } from '../deploy/tools.js';
import { packageFile } from '../runtime/package-files.js';
import { type RunningLambdaApi, startLambdaApi } from './lambda-api.js';
import { DUMMY_AWS, type LocalStack, type Stoppable } from './loopback.js';
import { startOfflineStorage } from './offline-storage.js';
import { type FunctionSettings, type Functions, startServerlessOffline } from './serverless-offline.js';
import { readService, requirePackages, stackName, type UserProject, warnOfUnusedFlags } from './user-project.js';

/** An idle actor goes to sleep after 10 s, unless it has a time of its own. */
const LAST_WAIT_MS = 15_000;

export interface OfflineSettings {
  /** Default: as many workers as fit in this machine's memory. */
  accountLimit?: number;
  /** A folder that keeps the bucket and the table from one start to the next. */
  dataDir?: string;
  /** Further variables for the executors. */
  executorEnv?: Record<string, string>;
  /** Gives the address at which executors reach a storage emulator, so that a proxy can stand between them. */
  reroute?(endpoint: string): Promise<string>;
  /** Default: serverless-offline. */
  startFunctions?(settings: FunctionSettings): Promise<Functions>;
}

export async function startOfflineStack(project: UserProject, settings: OfflineSettings = {}): Promise<LocalStack> {
  const started: Stoppable[] = [];
  const stop = async (): Promise<void> => {
    for (const part of started.splice(0).reverse()) await part.stop();
  };
  try {
    return { env: await start(project, settings, started), stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Adds each part to `started` as soon as it runs, and resolves to the variables that a script needs. */
async function start(
  project: UserProject,
  settings: OfflineSettings,
  started: Stoppable[],
): Promise<LocalStack['env']> {
  const { accountLimit = localWorkerLimit(), dataDir, reroute, startFunctions = startServerlessOffline } = settings;
  const packages = requirePackages(project, OFFLINE_PACKAGES);
  const given = await readService(project);
  warnOfUnusedFlags(project);
  const stack = stackName(given);
  const { memorySizesMb, reservedConcurrency, buckets, secrets } = readParameters(given.custom?.fanray);

  const [bucket, table] = [`${stack}-bucket`.toLowerCase(), `${stack}-table`];
  // dynalite has no TTL.
  const { TimeToLiveSpecification: _, ...properties } = given.resources.Resources.Table.Properties;
  const tableInput = { ...properties, TableName: table };
  const storage = await startOfflineStorage(
    { packages, bucket, otherBuckets: buckets, table: tableInput, dataDir },
    started,
  );

  let functions: Functions | undefined;
  const lambda = await startLambdaApi({
    names: executorsOf(`${stack}-executor`, memorySizesMb).map(({ name }) => name),
    accountLimit,
    reservedConcurrency,
    parameters: secretsFromEnvironment(secrets),
    run: (name, payload) => (functions as Functions).run(name, payload),
  });
  started.push(lambda);

  const dir = await realpath(await mkdtemp(join(tmpdir(), 'fanray-offline-')));
  started.push({ stop: () => rm(dir, { recursive: true, force: true, maxRetries: 5 }) });
  await mkdir(join(dir, 'node_modules'));
  await symlink(packageFile('.'), join(dir, 'node_modules/fanray'), 'junction');

  const envFor = (s3: string, dynamodb: string): Record<string, string> => ({
    FANRAY_STACK: stack,
    AWS_ENDPOINT_URL: lambda.url,
    AWS_ENDPOINT_URL_LAMBDA: lambda.url,
    AWS_ENDPOINT_URL_S3: s3,
    AWS_ENDPOINT_URL_DYNAMODB: dynamodb,
    ...DUMMY_AWS,
  });
  const env = envFor(storage.s3, storage.dynamodb);
  const forExecutors = reroute ? envFor(await reroute(storage.s3), await reroute(storage.dynamodb)) : env;
  const { executor } = given.functions;
  const environment = { ...executor.environment, FANRAY_BUCKET: bucket, FANRAY_TABLE: table, ...settings.executorEnv };
  const service = { ...given, plugins: ['fanray/serverless'], functions: { executor: { ...executor, environment } } };
  functions = await startFunctions({ project, service, dir, env: forExecutors });
  started.push(functions);
  if (dataDir !== undefined) started.push({ stop: () => letWorkersEnd(lambda) });
  return env;
}

/** A named actor that was stopped awake would count as crashed, and the next start would wait to take it over. */
async function letWorkersEnd(lambda: RunningLambdaApi): Promise<void> {
  for (let waitedMs = 0; lambda.isBusy() && waitedMs < LAST_WAIT_MS; waitedMs += 100) {
    if (waitedMs === 1000)
      console.error(`fanray: waiting up to ${LAST_WAIT_MS / 1000} s for workers and actors to end.`);
    await sleep(100);
  }
}

/** Each secret has the value of the variable of the same name, in the shell that starts the stack. */
function secretsFromEnvironment(secrets: Record<string, string>): Map<string, string> {
  const found = new Map<string, string>();
  for (const [variable, name] of Object.entries(secrets)) {
    const value = process.env[variable];
    if (value !== undefined) found.set(name, value);
    else console.error(`fanray: the stack has the secret ${variable}. Set that variable here, or workers will fail.`);
  }
  return found;
}
