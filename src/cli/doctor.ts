// `fanray doctor`.

import { map } from '../api/map.js';
import { init, shutdown } from '../api/runtime.js';
import { describeThrown, FanrayError } from '../common/errors.js';
import { type Config, readConfig } from '../options/init-options.js';
import { type Command, Exit } from './command.js';
import type { Check } from './stack-checks.js';

const ROUND_TRIP_MS = 30_000;

export const doctor: Command = {
  summary: 'Check that a stack can be reached and used, and say how to mend it if not',
  help: `Usage: fanray doctor [--stack <name>] [--region <region>]

Checks the region, the credentials, the stack, its protocol version and this identity's permissions, and then runs
one item. With no stack named it checks this machine. It stops at the first failure, and exits with status 1.

  --stack <name>     The stack, as <service>-<stage>. Default: FANRAY_STACK
  --region <region>  Its region. Default: what the AWS SDK finds, such as AWS_REGION`,
  flags: ['stack', 'region'],
  async run({ flags: { stack, region } }) {
    const config = readConfig({ stack, region, inProcess: false }, process.env);
    if (config.stack === undefined)
      console.log('No stack is named by --stack or FANRAY_STACK, so this checks this machine.');
    const onStack =
      config.stack === undefined ? [] : (await import('./stack-checks.js')).stackChecks(config.stack, config);
    for (const [name, run] of [...onStack, ['round trip', () => roundTrip(config)] satisfies Check]) {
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

async function roundTrip(config: Config): Promise<string> {
  const startedAt = performance.now();
  try {
    await init(config);
    const [version] = await map(() => process.version, [0], { timeBudgetMs: ROUND_TRIP_MS });
    if (version !== undefined)
      return `a worker on Node ${version} answered in ${Math.round(performance.now() - startedAt)} ms`;
    throw new FanrayError(
      `No worker answered in ${ROUND_TRIP_MS / 1000} s. Look at \`npx serverless logs --function executor\`: its role ` +
        "may have lost access to the table, or other functions may be using all of the account's concurrency.",
    );
  } finally {
    await shutdown();
  }
}
