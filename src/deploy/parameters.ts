// Reads and checks a stack's parameters.

import { anInteger, checkValue, type Rule } from '../options/rules.js';

/** The parameters of `serverless.yml` that the plugin acts on. */
export interface StackParameters {
  timeoutSeconds: number;
  /** The first is the default executor's. */
  memorySizesMb: number[];
  reservedConcurrency: number | undefined;
  buckets: string[];
  diskMb: number | undefined;
  vpc: { subnetIds: string[]; securityGroupIds: string[] } | undefined;
  layers: string[];
  /** The first encrypts what is written. The others are earlier keys, which what is stored may still need. */
  kmsKeys: string[];
  /** For each environment variable, the name in Parameter Store from which workers read it. */
  secrets: Record<string, string>;
}

/** Under this path Parameter Store has the secrets of Secrets Manager. */
export const SECRETS_MANAGER = '/aws/reference/secretsmanager/';

/**
 * How long Lambda keeps a throttled event. It is the longest allowed, as nobody may be there to send the
 * hand-over of a job or a named actor again. Every other event says itself when it expires.
 */
export const EVENT_AGE_SECONDS = 21_600;

/**
 * After how long Lambda delivers an event again whose invocation has failed. That brings a job back whose coordinator and
 * standby have both died. The event of a batch or of an actor has expired by then, or has been claimed.
 */
export const EVENT_RETRY_MS = [60_000, 120_000];

function matching(expected: string, pattern: RegExp): Rule {
  return { expected, isType: (value) => typeof value === 'string', inRange: (text: string) => pattern.test(text) };
}

const aBucket = matching("a bucket's name, without s3:// or a path", /^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/);
const aSubnet = matching("a subnet's id, such as subnet-0a1b2c3d", /^subnet-[0-9a-f]+$/);
const aSecurityGroup = matching("a security group's id, such as sg-0a1b2c3d", /^sg-[0-9a-f]+$/);
const aLayer = matching("the ARN of a layer's version", /^arn:[\w-]+:lambda:[\w-]+:\d{12}:layer:[\w-]+:\d+$/);
const aKey = matching('the ARN of a KMS key, and not of an alias', /^arn:[\w-]+:kms:[\w-]+:\d{12}:key\/[\w-]+$/);

// A mistaken value may be the secret itself, so it is not shown.
const aSecret: Rule = {
  ...matching(
    'VARIABLE=ssm:<name> or VARIABLE=secretsmanager:<name>',
    /^[A-Za-z_]\w*=(ssm:[\w./-]+|secretsmanager:[\w./+=@-]+)$/,
  ),
  isSecret: true,
};

/** A parameter is text when it comes from the command line, and may be a number or a list in the file. */
export function readParameters(given: Record<string, unknown> = {}): StackParameters {
  const list = <T>(name: string, rule: Rule, parse: (text: string) => T, isRequired = false): T[] => {
    const texts = String(given[name] ?? 'none').split(',');
    if (!isRequired && /^(none)?$/.test(texts.join())) return [];
    return texts.map((text) => {
      const value = parse(text.trim());
      checkValue(`The stack's parameter \`${name}\``, Number.isNaN(value) ? text : value, rule);
      return value;
    });
  };
  const single = <T>(name: string, rule: Rule, parse: (text: string) => T, isRequired = false): T | undefined => {
    const values = list(name, rule, parse, isRequired);
    if (values.length > 1) checkValue(`The stack's parameter \`${name}\``, given[name], rule);
    return values[0];
  };
  const vpc = {
    subnetIds: list('subnets', aSubnet, String),
    securityGroupIds: list('securityGroups', aSecurityGroup, String),
  };
  if ((vpc.subnetIds.length === 0) !== (vpc.securityGroupIds.length === 0))
    throw new TypeError("A VPC needs both of the stack's parameters `subnets` and `securityGroups`.");
  const secrets = list('secrets', aSecret, String).map((text) => {
    const [, variable, store, name] = /^(\w+)=(\w+):(.*)/.exec(text) ?? [];
    return [variable, store === 'ssm' ? name : SECRETS_MANAGER + name];
  });
  return {
    // AWS has the last word on the longest timeout. Under three seconds there is no time both to run and to record.
    timeoutSeconds: single('timeout', anInteger(3), Number, true) as number,
    memorySizesMb: [...new Set(list('memorySizes', anInteger(256, 10_240), Number, true))],
    reservedConcurrency: single('reservedConcurrency', anInteger(1), Number),
    buckets: list('buckets', aBucket, String),
    diskMb: single('diskMb', anInteger(512, 10_240), Number),
    vpc: vpc.subnetIds.length > 0 ? vpc : undefined,
    layers: list('layers', aLayer, String),
    kmsKeys: list('kmsKey', aKey, String),
    secrets: Object.fromEntries(secrets),
  };
}

/** One function for each memory size. The first has the name that the file gives. */
export function executorsOf(name: string, memorySizesMb: readonly number[]): { name: string; memoryMb: number }[] {
  return memorySizesMb.map((memoryMb, at) => ({ name: at === 0 ? name : `${name}-${memoryMb}`, memoryMb }));
}
