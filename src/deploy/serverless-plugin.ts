// The plugin that `serverless.yml` loads.

import { readFileSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { zipSync } from 'fflate';
import { overlay } from '../options/rules.js';
import type { Deployment } from '../protocol/events.js';
import { bundleExecutor } from './executor-bundle.js';
import { grantsFor, ownArn, type Statement } from './grants.js';
import { EVENT_AGE_SECONDS, EVENT_RETRY_MS, executorsOf, readParameters, type StackParameters } from './parameters.js';
import { unusedFlagWarnings } from './unused-flags.js';

interface LambdaFunction {
  name: string;
  memorySize?: number;
  timeout?: number;
  maximumEventAge?: number;
  maximumRetryAttempts?: number;
  reservedConcurrency?: number;
  environment?: Record<string, unknown>;
  layers?: unknown[];
  ephemeralStorageSize?: number;
  vpc?: object;
  kmsKeyArn?: string;
}

/** As much of the framework as the plugin touches. */
interface Framework {
  serviceDir: string;
  configurationFilename: string;
  classes: { Error: new (message: string) => Error };
  getProvider(name: 'aws'): {
    getRegion(): string;
    naming: { getStackName(): string; getLambdaLogicalId(key: string): string };
  };
  addServiceOutputSection(title: string, content: string): void;
  service: {
    custom?: { fanray?: Record<string, unknown> };
    package: { artifact?: string };
    functions: Record<string, LambdaFunction>;
    provider: { iam: { role: { statements: Statement[] } } };
    resources: {
      Resources: Record<'Bucket' | 'Table', { Properties: Record<string, unknown> }> & {
        DriverPolicy: { Properties: { PolicyDocument: { Statement: Statement[] } } };
      };
    };
  };
}

type Log = Record<'notice' | 'warning', (text: string) => void>;

const NEWER_PARAMETERS = ['diskMb', 'subnets', 'securityGroups', 'layers', 'kmsKey', 'secrets'];

/** A fixed time makes the same code the same zip, so that an unchanged stack is not deployed again. */
const ZIP_TIME = '2020-01-01T00:00:00';
const UNIX_FILE = { os: 3, attrs: 0o100644 * 2 ** 16 };

/** Completes `serverless.yml` where YAML cannot: executors by size, what the parameters add, and the executor's bundle. */
export default class FanrayPlugin {
  readonly hooks: Record<string, () => void | Promise<void>>;
  readonly #framework: Framework;

  constructor(framework: Framework, { param = [] }: { param?: string[] }, { log }: { log: Log }) {
    this.#framework = framework;
    this.hooks = {
      initialize: () => {
        this.#warnOfFlags(param, log);
        this.#configure();
      },
      'before:package:createDeploymentArtifacts': () => this.#package(),
      'before:deploy:function:packageFunction': () => this.#package(),
      'after:deploy:deploy': () => {
        const use = `FANRAY_STACK=${this.#stack} AWS_REGION=${framework.getProvider('aws').getRegion()}`;
        framework.addServiceOutputSection('run scripts with', use);
      },
      'after:remove:remove': () =>
        log.notice(
          `The bucket and the table of ${this.#stack} hold its checkpoints, and were kept. Their names start with ` +
            "the stack's. Delete them yourself once you no longer need those.",
        ),
    };
  }

  get #stack(): string {
    return String(this.#framework.service.functions.executor?.name).replace(/-executor$/, '');
  }

  /** A file from an earlier release does not pass on the newer parameters, though it may use them in its own way. */
  #warnOfFlags(flags: readonly string[], log: Log): void {
    const { service, serviceDir, configurationFilename } = this.#framework;
    for (const flag of flags) {
      const [name = ''] = flag.split('=');
      if (name === 'kmsKey')
        log.warning('Put `kmsKey` in the file. After a deploy without it, the stack cannot read what it has stored.');
      if (!NEWER_PARAMETERS.includes(name)) {
        const text = readFileSync(join(serviceDir, configurationFilename), 'utf8');
        for (const warning of unusedFlagWarnings([flag], text)) log.warning(warning);
      } else if (!(name in (service.custom?.fanray ?? {}))) {
        log.warning(
          `fanray was not given \`${name}\`. Add \`${name}: \${param:${name}}\` under custom.fanray in the file.`,
        );
      }
    }
  }

  #configure(): void {
    const { service, classes } = this.#framework;
    let parameters: StackParameters;
    try {
      parameters = readParameters(service.custom?.fanray);
    } catch (error) {
      throw new classes.Error((error as Error).message);
    }
    if (service.functions.executor === undefined) {
      throw new classes.Error(
        'fanray needs the function `executor`. Compare this file with what `npx fanray init` writes.',
      );
    }
    this.#addExecutors(service.functions.executor, parameters);
    const { worker, driver } = grantsFor(parameters);
    service.provider.iam.role.statements.push(...worker);
    service.resources.Resources.DriverPolicy.Properties.PolicyDocument.Statement.push(...driver);
    const [key] = parameters.kmsKeys;
    if (key !== undefined) this.#encryptWith(key);
  }

  #encryptWith(key: string): void {
    const { Bucket, Table } = this.#framework.service.resources.Resources;
    // Without a bucket key, every request to S3 would also be one to KMS.
    const rule = {
      BucketKeyEnabled: true,
      ServerSideEncryptionByDefault: { SSEAlgorithm: 'aws:kms', KMSMasterKeyID: key },
    };
    Bucket.Properties.BucketEncryption = { ServerSideEncryptionConfiguration: [rule] };
    Table.Properties.SSESpecification = { SSEEnabled: true, SSEType: 'KMS', KMSMasterKeyId: key };
  }

  #addExecutors(first: LambdaFunction, parameters: StackParameters): void {
    const { memorySizesMb, timeoutSeconds, reservedConcurrency, diskMb, vpc, layers, kmsKeys, secrets } = parameters;
    const { service } = this.#framework;
    const executors = executorsOf(first.name, memorySizesMb);
    const deployment: Deployment = {
      executors,
      timeoutMs: timeoutSeconds * 1000,
      reservedConcurrency,
      diskMb,
      isInVpc: vpc && true,
      layerCount: layers.length || undefined,
      secrets: Object.keys(secrets).length > 0 ? secrets : undefined,
    };
    const allLayers = layers.length > 0 ? [...(first.layers ?? []), ...layers] : undefined;
    // What a parameter leaves unset stays as the file has it on the function.
    const common = overlay<Partial<LambdaFunction>>(first, {
      maximumEventAge: EVENT_AGE_SECONDS,
      maximumRetryAttempts: EVENT_RETRY_MS.length,
      reservedConcurrency,
      ephemeralStorageSize: diskMb,
      vpc,
      layers: allLayers,
      kmsKeyArn: kmsKeys[0],
    });
    // Named actors and jobs start their own work. The functions are named, as a reference from their role would be a cycle.
    service.provider.iam.role.statements.push({
      Effect: 'Allow',
      Action: ['lambda:InvokeFunction'],
      Resource: executors.map(({ name }) => ownArn('lambda', `function:${name}`)),
    });
    const { Statement } = service.resources.Resources.DriverPolicy.Properties.PolicyDocument;
    for (const [at, { name, memoryMb }] of executors.entries()) {
      const key = `executor${name.slice(first.name.length)}`;
      const executor = { ...structuredClone(common), name, memorySize: memoryMb, timeout: timeoutSeconds };
      executor.environment = { ...executor.environment, FANRAY_DEPLOYMENT: JSON.stringify(deployment) };
      service.functions[key] = executor;
      const logicalId = this.#framework.getProvider('aws').naming.getLambdaLogicalId(key);
      if (at > 0) Statement.find(({ Sid }) => Sid === 'Invoke')?.Resource.push({ 'Fn::GetAtt': [logicalId, 'Arn'] });
    }
  }

  async #package(): Promise<void> {
    const artifact = join('.serverless', 'fanray-executor.zip');
    const path = join(this.#framework.serviceDir, artifact);
    await mkdir(dirname(path), { recursive: true });
    await writeFile(path, zipSync(await bundleExecutor(), { mtime: ZIP_TIME, ...UNIX_FILE }));
    this.#framework.service.package.artifact = artifact;
  }
}
