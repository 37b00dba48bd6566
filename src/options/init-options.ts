// The options of `init`, and the environment variables that stand for them.

import { resolve } from 'node:path';
import { type ReportOptions, rulesFor } from './map-options.js';
import { aBoolean, aConcurrency, amounts, aText, checkOptions, checkValue, oneOf, type Rule } from './rules.js';
import { listPrices, type Prices } from './stats.js';

/** An AWS access key, as the SDK takes it. */
export interface Credentials {
  /** The key's public part. */
  accessKeyId: string;
  /** The key's secret part. No message of fanray shows it. */
  secretAccessKey: string;
  /** The token that comes with a temporary key. */
  sessionToken?: string;
  /** When a temporary key ends. A function that provides keys is called again before then. */
  expiration?: Date;
}

/** `maxCostUsd` is for the whole run. The other {@link ReportOptions} are the defaults of its calls. */
export interface InitOptions extends ReportOptions {
  /** The deployed stack, as `<service>-<stage>`. Default: `FANRAY_STACK`, and without that this machine. */
  stack?: string;
  /** The stack's region. Default: what the AWS SDK finds, such as `AWS_REGION`. */
  region?: string;
  /** A key, or a function that provides one. Default: what the AWS SDK finds. */
  credentials?: Credentials | (() => Promise<Credentials>);
  /**
   * The most batches in flight, shared by all calls that name no cap of their own. Default: `FANRAY_CONCURRENCY`, and
   * without that the CPU count on this machine, or on a stack 100, lowered to the account's limit.
   */
  concurrency?: number;
  /** Where the local backend keeps its data. Default: `FANRAY_DIR`, and without that `.fanray`. */
  dir?: string;
  /**
   * Named amounts, such as `{ db: 10 }`. Tasks and items that ask for them run only while there is enough. Default:
   * none.
   */
  resources?: Readonly<Record<string, number>>;
  /** What your account pays. Default: AWS's list prices in us-east-1. */
  prices?: Readonly<Partial<Prices>>;
  /** Makes an error of each warning that a script's answer may be wrong. Default: `false`. */
  strict?: boolean;
  /**
   * Runs functions in this process, so that mocks, coverage and breakpoints apply. It is for tests, and uses no stack.
   * Default: whether `FANRAY_IN_PROCESS` is `1` or `true`.
   */
  inProcess?: boolean;
}

export interface Config extends InitOptions {
  dir: string;
}

const aStack: Rule = {
  ...aText,
  expected: 'the name of a stack, such as "fanray-dev": up to 50 letters, digits and hyphens',
  inRange: (name: string) => /^[A-Za-z0-9][A-Za-z0-9-]{0,49}$/.test(name),
};

const aSwitch = oneOf('1', 'true', '0', 'false');

const aPrice: Rule = {
  expected: 'a number of US dollars, 0 or more',
  isType: (value) => typeof value === 'number',
  inRange: (usd: number) => usd >= 0 && Number.isFinite(usd),
};

const PRICE_RULES = Object.fromEntries(Object.keys(listPrices('')).map((name) => [name, aPrice]));

const RULES: Record<Exclude<keyof InitOptions, keyof ReportOptions>, Rule> = {
  stack: aStack,
  region: aText,
  credentials: {
    expected: '{ accessKeyId, secretAccessKey }, or a function that resolves to that',
    isType: (value) => typeof value === 'function' || typeof (value as Credentials)?.secretAccessKey === 'string',
    isSecret: true,
  },
  concurrency: aConcurrency,
  dir: aText,
  resources: amounts,
  prices: { expected: 'an object', isType: (value) => typeof value === 'object' },
  strict: aBoolean,
  inProcess: aBoolean,
  ...rulesFor('init'),
};

/** Checks `init`'s options, and fills what they leave out from the environment, where empty counts as not set. */
export function readConfig(options: InitOptions, env: NodeJS.ProcessEnv): Config {
  checkOptions('init', options, RULES, { log_to_driver: 'logs' });
  if (options.prices !== undefined) checkOptions('init: `prices`', options.prices, PRICE_RULES);
  const variable = <T>(name: string, rule: Rule, parse: (text: string) => T): T | undefined => {
    const text = env[name];
    if (!text) return undefined;
    checkValue(`The environment variable ${name}`, Number.isNaN(parse(text)) ? text : parse(text), {
      ...rule,
      isHarmless: true,
    });
    return parse(text);
  };
  if (options.inProcess && options.stack !== undefined)
    throw new TypeError('init: `inProcess` runs functions here, and `stack` on AWS. Give only one.');
  const inProcess = options.inProcess ?? /^(1|true)$/.test(variable('FANRAY_IN_PROCESS', aSwitch, String) ?? '');
  return {
    ...options,
    inProcess: inProcess || undefined,
    resources: options.resources && { ...options.resources },
    prices: options.prices && { ...options.prices },
    stack: inProcess ? undefined : (options.stack ?? variable('FANRAY_STACK', aStack, String)),
    concurrency: options.concurrency ?? variable('FANRAY_CONCURRENCY', aConcurrency, Number),
    dir: resolve(options.dir ?? (env.FANRAY_DIR || '.fanray')),
  };
}
