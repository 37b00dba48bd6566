// `fanray doctor`.

import { existsSync, readdirSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { map } from '../api/map.js';
import { init, shutdown } from '../api/runtime.js';
import { describeThrown, FanrayError } from '../common/errors.js';
import { type Config, readConfig } from '../options/init-options.js';
import type { Deployment } from '../protocol/events.js';
import { type Command, Exit } from './command.js';
import type { Check } from './stack-checks.js';

const ROUND_TRIP_MS = 30_000;

const IN_VPC = "The stack's VPC needs a NAT gateway, or endpoints for S3 and DynamoDB. ";
const NO_ANSWER =
  'Look at `npx serverless logs --function executor`: its role may have lost access to the table, or other functions ' +
  "may be using all of the account's concurrency.";

export const doctor: Command = {
  summary: 'Check that a stack can be reached and used, and say how to mend it if not',
  help: `Usage: fanray doctor [--stack <name>] [--region <region>]

Checks the region, the credentials, the stack, its protocol version and this identity's permissions, and then runs
one item. With no stack named it checks this machine. It stops at the first failure, and exits with status 1.

  --stack <name>     The stack, as <service>-<stage>. Default: FANRAY_STACK
  --region <region>  Its region. Default: what the AWS SDK finds, such as AWS_REGION`,
  flags: ['stack', 'region'],
  async run({ flags: { stack, region } }) {
    // Without events this is no run, so `fanray timeline` still draws the user's latest.
    const config = readConfig({ stack, region, inProcess: false, events: false }, process.env);
    if (config.stack === undefined)
      console.log('No stack is named by --stack or FANRAY_STACK, so this checks this machine.');
    const deployment: Partial<Deployment> = {};
    const onStack =
      config.stack === undefined
        ? []
        : (await import('./stack-checks.js')).stackChecks(config.stack, config, (greeting) =>
            Object.assign(deployment, greeting),
          );
    for (const [name, run] of [...onStack, ['round trip', () => roundTrip(config, deployment)] satisfies Check]) {
      try {
        console.log(`ok      ${name.padEnd(12)} ${await run()}`);
      } catch (error) {
        console.log(
          `FAILED  ${name.padEnd(12)} ${error instanceof FanrayError ? error.message : describeThrown(error)}`,
        );
        return Exit.failure;
      }
    }
    return Exit.success;
  },
};

/** What a worker finds around it. It runs there, and shows no secret's value. */
function lookAround(secrets: string[]): { version: string; diskMb: number; inLayers: string[]; unset: string[] } {
  const { blocks, bsize } = statfsSync(tmpdir());
  return {
    version: process.version,
    diskMb: Math.round((blocks * bsize) / 2 ** 20),
    inLayers: existsSync('/opt') ? readdirSync('/opt') : [],
    unset: secrets.filter((name) => !process.env[name]),
  };
}

async function roundTrip(
  config: Config,
  { diskMb, isInVpc, layerCount, secrets = {} }: Partial<Deployment>,
): Promise<string> {
  const startedAt = performance.now();
  try {
    await init(config);
    const names = Object.keys(secrets);
    const [found] = await map(lookAround, [names], { timeBudgetMs: ROUND_TRIP_MS });
    if (found === undefined)
      throw new FanrayError(`No worker answered in ${ROUND_TRIP_MS / 1000} s. ${isInVpc ? IN_VPC : ''}${NO_ANSWER}`);
    if (found.unset.length > 0)
      throw new FanrayError(`The stack's secrets ${found.unset.join(', ')} are empty. Give them values.`);
    return [
      `a worker on Node ${found.version} answered in ${Math.round(performance.now() - startedAt)} ms`,
      isInVpc && 'from its VPC',
      diskMb && `with a disk of ${found.diskMb} MB`,
      layerCount && `with ${found.inLayers.length} entries under /opt from its layers`,
      names.length > 0 && `with the secrets ${names.join(', ')}`,
    ]
      .filter(Boolean)
      .join(', ');
  } finally {
    await shutdown();
  }
}
