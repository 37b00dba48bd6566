// The permissions that a stack's parameters add, for workers and for drivers.

import { SECRETS_MANAGER, type StackParameters } from './parameters.js';

export interface Statement {
  Sid?: string;
  Effect: string;
  Action: string[];
  Resource: unknown[];
}

/** An ARN in the stack's own partition, region and account. */
export function ownArn(service: string, resource: string): object {
  return { 'Fn::Sub': `arn:\${AWS::Partition}:${service}:\${AWS::Region}:\${AWS::AccountId}:${resource}` };
}

export function grantsFor({ buckets, kmsKeys, secrets }: StackParameters): Record<'worker' | 'driver', Statement[]> {
  const inBuckets = (suffix: string): object[] =>
    buckets.map((bucket) => ({ 'Fn::Sub': `arn:\${AWS::Partition}:s3:::${bucket}${suffix}` }));
  const parameters = Object.values(secrets);
  // Secrets Manager ends each ARN with six random characters.
  const managed = parameters.flatMap((name) =>
    name.startsWith(SECRETS_MANAGER)
      ? ownArn('secretsmanager', `secret:${name.slice(SECRETS_MANAGER.length)}-??????`)
      : [],
  );
  // A driver lists what its workers are to read, and looks at how each large object starts. A script writes rows too.
  const shared = (): Statement[] => [
    ...allow(['s3:ListBucket'], inBuckets('')),
    ...allow(['kms:Decrypt', 'kms:GenerateDataKey'], [...kmsKeys]),
    ...allow(['s3:GetObject', 's3:PutObject', 's3:AbortMultipartUpload', 's3:DeleteObject'], inBuckets('/*')),
  ];
  return {
    worker: [
      ...shared(),
      ...allow(
        ['ssm:GetParameter'],
        parameters.map((name) => ownArn('ssm', `parameter/${name.replace(/^\//, '')}`)),
      ),
      ...allow(['secretsmanager:GetSecretValue'], managed),
    ],
    driver: shared(),
  };
}

/** One statement has all the resources, as a policy's size is limited. */
function allow(Action: string[], Resource: unknown[]): Statement[] {
  return Resource.length === 0 ? [] : [{ Effect: 'Allow', Action, Resource }];
}
