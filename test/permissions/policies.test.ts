import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, inject, test } from 'vitest';
import { grantsFor } from '../../src/deploy/grants.js';
import { rejection } from '../support/results.js';
import { squares } from '../support/squares.js';
import { COMPANY_PARAMS, packageTemplate } from '../support/template.js';

interface Statement {
  Action: string[];
  Resource: unknown[];
}

const resourcesOf = async (params = {}) => JSON.parse(readFileSync(await packageTemplate(params), 'utf8')).Resources;

let resources: Awaited<ReturnType<typeof resourcesOf>>;
beforeAll(async () => {
  resources = await resourcesOf();
  // So that the file has something to judge when it runs alone.
  await squares(inject('stackEnv'), { count: 2, options: { checkpoint: 'policies' } });
});

/** A resource of a policy, as the offline stack names it. */
function nameOf(resource: unknown): string {
  if (typeof resource === 'string') return resource;
  const { 'Fn::Join': joined, 'Fn::GetAtt': attribute } = resource as Record<string, [string, unknown[]]>;
  const { 'Fn::Sub': arn } = resource as Record<string, string>;
  if (arn !== undefined) return arn.replace(/.*:/, '');
  if (joined !== undefined) return joined[1].map(nameOf).join(joined[0]);
  const [id = ''] = attribute ?? [];
  return resources[id]?.Properties.FunctionName ?? `fanray-dev-${id.toLowerCase()}`;
}

describe.each(['driver', 'executor'])('the %s', (role) => {
  const statements = (): Statement[] =>
    (role === 'driver' ? resources.DriverPolicy.Properties : resources.IamRoleLambdaExecution.Properties.Policies[0])
      .PolicyDocument.Statement;
  const requests = (): { role: string; action: string; resource: string }[] =>
    readFileSync(join(inject('shared'), 'requests.jsonl'), 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
      .filter((request) => request.role === role);

  test('made no request in the whole suite that its policy does not allow', () => {
    const matches = (pattern: string, name: string): boolean =>
      pattern.endsWith('*') ? name.startsWith(pattern.slice(0, -1)) : name === pattern;
    // The tests of files use a prefix of the stack's bucket in place of a bucket that the parameter `buckets` names.
    const parameters = { buckets: ['fanray-dev-bucket/texts'], kmsKeys: [], secrets: {} };
    const granted = [...statements(), ...grantsFor(parameters as never)[role === 'driver' ? 'driver' : 'worker']];
    const denied = requests().filter(
      ({ action, resource }) =>
        !granted.some(
          ({ Action, Resource }) => Action.includes(action) && Resource.some((one) => matches(nameOf(one), resource)),
        ),
    );
    expect(denied).toEqual([]);
    expect(requests().length).toBeGreaterThan(2);
  });

  test('is granted no wildcard action, and nothing outside its own stack', () => {
    expect(
      statements()
        .flatMap(({ Action }) => Action)
        .filter((action) => action.includes('*')),
    ).toEqual([]);
    const anywhere = statements().filter(({ Resource }) => Resource.includes('*'));
    expect(anywhere.flatMap(({ Action }) => Action)).toEqual(role === 'driver' ? ['lambda:GetAccountSettings'] : []);
  });
});

const ofType = (all: object, type: string) =>
  Object.values(all)
    .filter(({ Type }) => Type === type)
    .map(({ Properties }) => Properties);

test('the default stack fits a new account, leaves retrying to the driver, and keeps its checkpoints', () => {
  const functions = ofType(resources, 'AWS::Lambda::Function');
  const common = { Runtime: 'nodejs24.x', RecursiveLoop: 'Allow', Timeout: 900 };
  expect(functions).toMatchObject([1769, 512, 3008].map((MemorySize) => ({ MemorySize, ...common })));
  expect(functions.filter((properties) => 'ReservedConcurrentExecutions' in properties)).toEqual([]);
  expect(ofType(resources, 'AWS::Lambda::EventInvokeConfig')).toMatchObject(
    new Array(3).fill({ MaximumRetryAttempts: 2, MaximumEventAgeInSeconds: 21_600 }),
  );
  expect(ofType(resources, 'AWS::Logs::LogGroup')).toMatchObject(new Array(3).fill({ RetentionInDays: 14 }));
  for (const id of ['Bucket', 'Table'])
    expect(resources[id]).toMatchObject({ DeletionPolicy: 'Retain', UpdateReplacePolicy: 'Retain' });
  const expiring = resources.Bucket.Properties.LifecycleConfiguration.Rules.filter(
    (rule: object) => 'ExpirationInDays' in rule,
  );
  expect(expiring).toMatchObject([{ Prefix: 'scratch/' }, { Prefix: 'code/' }]);
});

test('the parameters change the stack, and a bad one is refused by name', async () => {
  const changed = await resourcesOf({
    architecture: 'arm64',
    timeout: 60,
    memorySizes: '1024, 10240',
    reservedConcurrency: 5,
    buckets: 'logs,data.eu',
    ...COMPANY_PARAMS,
  });
  const common = {
    Architectures: ['arm64'],
    Timeout: 60,
    ReservedConcurrentExecutions: 5,
    EphemeralStorage: { Size: 2048 },
    VpcConfig: { SubnetIds: COMPANY_PARAMS.subnets.split(','), SecurityGroupIds: [COMPANY_PARAMS.securityGroups] },
    Layers: [COMPANY_PARAMS.layers],
    KmsKeyArn: COMPANY_PARAMS.kmsKey,
  };
  for (const id of ['Bucket', 'Table', 'DriverPolicy', 'IamRoleLambdaExecution'])
    expect(JSON.stringify(changed[id])).toContain(COMPANY_PARAMS.kmsKey);
  expect(JSON.stringify(changed.IamRoleLambdaExecution)).toMatch(/:parameter\/prod\/api-key".*:secret:prod\/db-\?{6}"/);
  expect(JSON.stringify(changed.DriverPolicy)).not.toMatch(/ssm|secretsmanager/);
  expect(ofType(changed, 'AWS::Lambda::Function')).toMatchObject(
    [1024, 10_240].map((MemorySize) => ({ MemorySize, ...common })),
  );
  expect(JSON.stringify(changed.IamRoleLambdaExecution)).toMatch(/s3:::logs\/\*.*s3:::data\.eu\/\*/);
  const { message } = await rejection(packageTemplate({ buckets: '*', timout: 5 }));
  expect(message).toMatch(/parameter `buckets` must be a bucket's name/);
  expect(message.match(/does not use the parameter .*/g)).toEqual([
    'does not use the parameter "timout". The nearest is `timeout`.',
  ]);
});
