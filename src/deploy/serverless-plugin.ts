// The plugin that `serverless.yml` loads.

import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { zipSync } from 'fflate';
import type { Deployment } from '../protocol/events.js';
import { bundleExecutor } from './executor-bundle.js';
import { readParameters, type StackParameters } from './parameters.js';

interface Statement {
  Sid?: string;
  Effect: string;
  Action: string[];
  Resource: unknown[];
}

interface LambdaFunction {
  name: string;
  memorySize?: number;
  timeout?: number;
  reservedConcurrency?: number;
  environment?: Record<string, unknown>;
}

/** As much of the framework as the plugin touches. */
interface Framework {
  serviceDir: string;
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
    resources: { Resources: { DriverPolicy: { Properties: { PolicyDocument: { Statement: Statement[] } } } } };
  };
}

/** A fixed time makes the same code the same zip, so that an unchanged stack is not deployed again. */
const ZIP_TIME = '2020-01-01T00:00:00';
const UNIX_FILE = { os: 3, attrs: 0o100644 * 2 ** 16 };

/** Completes `serverless.yml` where YAML cannot: executors by size, grants by bucket, and the executor's bundle. */
export default class FanrayPlugin {
  readonly hooks: Record<string, () => void | Promise<void>>;
  readonly #framework: Framework;

  constructor(framework: Framework, _: unknown, { log }: { log: { notice(text: string): void } }) {
    this.#framework = framework;
    this.hooks = {
      initialize: () => this.#configure(),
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
    if (parameters.buckets.length === 0) return;
    // One statement for them all, as a policy's size is limited.
    const allow = (Action: string[], suffix: string): Statement => ({
      Effect: 'Allow',
      Action,
      Resource: parameters.buckets.map((bucket) => ({ 'Fn::Sub': `arn:\${AWS::Partition}:s3:::${bucket}${suffix}` })),
    });
    const writing = ['s3:PutObject', 's3:AbortMultipartUpload', 's3:DeleteObject'];
    service.provider.iam.role.statements.push(allow(['s3:ListBucket'], ''), allow(['s3:GetObject', ...writing], '/*'));
    // A driver lists the text that its workers are to read, and looks at how each large object starts.
    service.resources.Resources.DriverPolicy.Properties.PolicyDocument.Statement.push(
      allow(['s3:ListBucket'], ''),
      allow(['s3:GetObject'], '/*'),
    );
  }

  #addExecutors(first: LambdaFunction, { memorySizesMb, timeoutSeconds, reservedConcurrency }: StackParameters): void {
    const { service } = this.#framework;
    const suffixes = memorySizesMb.map((memoryMb, at) => (at === 0 ? '' : `-${memoryMb}`));
    const executors = memorySizesMb.map((memoryMb, at) => ({ name: first.name + suffixes[at], memoryMb }));
    const deployment: Deployment = { executors, timeoutMs: timeoutSeconds * 1000, reservedConcurrency };
    // A named actor starts its own tasks. The functions are named, as a reference from their role would be a cycle.
    const arnOf = (name: string): object => ({
      'Fn::Sub': `arn:\${AWS::Partition}:lambda:\${AWS::Region}:\${AWS::AccountId}:function:${name}`,
    });
    service.provider.iam.role.statements.push({
      Effect: 'Allow',
      Action: ['lambda:InvokeFunction'],
      Resource: executors.map(({ name }) => arnOf(name)),
    });
    const { Statement } = service.resources.Resources.DriverPolicy.Properties.PolicyDocument;
    for (const [at, { name, memoryMb }] of executors.entries()) {
      const key = `executor${suffixes[at]}`;
      const executor = { ...structuredClone(first), name, memorySize: memoryMb, timeout: timeoutSeconds };
      executor.environment = { ...executor.environment, FANRAY_DEPLOYMENT: JSON.stringify(deployment) };
      if (reservedConcurrency !== undefined) executor.reservedConcurrency = reservedConcurrency;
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
