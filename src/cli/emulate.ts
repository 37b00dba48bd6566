// `fanray offline` and `fanray localstack`.

import { availableParallelism } from 'node:os';
import { resolve } from 'node:path';
import { startDeployedStack } from '../emulation/deployed-stack.js';
import { startOfflineStack } from '../emulation/offline-stack.js';
import type { UserProject } from '../emulation/user-project.js';
import { runWithStack } from '../emulation/with-stack.js';
import { anInteger, checkValue } from '../options/rules.js';
import type { Command, CommandInput } from './command.js';

const SHARED_HELP = `  --config <file>       The stack's file. Default: serverless.yml
  --stage <name>        Default: dev
  --param <name=value>  Overrides a parameter of the file. It may be given several times

It runs the command with the stack's name, its endpoints and dummy credentials set, and exits as the command does.
With no command it prints those variables, and stays up until Ctrl-C.`;

export const offline: Command = {
  summary: "Run a command against this project's stack, emulated with npm packages",
  help: `Usage: fanray offline [options] [-- <command>]

Runs this project's serverless.yml on loopback, with serverless-offline, dynalite and fauxqs.

  --account-limit <n>   Throttles beyond n workers at once, as Lambda does. A new account has 10
  --dir <folder>        Keeps checkpoints and named actors from one start to the next
${SHARED_HELP}`,
  flags: ['account-limit', 'dir', 'config', 'stage'],
  lists: ['param'],
  runsCommand: true,
  async run(given) {
    const { 'account-limit': limit, dir } = given.flags;
    const accountLimit = limit === undefined ? undefined : Number(limit);
    if (limit !== undefined)
      checkValue('--account-limit', Number.isNaN(accountLimit) ? limit : accountLimit, anInteger(1));
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
    // Every worker is a process on this machine. With a limit, a script gets the default that it would have on AWS.
    if (limit === undefined) process.env.FANRAY_CONCURRENCY ??= String(2 * availableParallelism());
    const stack = await startOfflineStack(projectOf(given), { accountLimit, dataDir: dir && resolve(dir) });
    return runWithStack(stack, given.operands);
  },
};

export const localstack: Command = {
  summary: "Run a command against this project's stack, deployed to LocalStack or MiniStack",
  help: `Usage: fanray localstack [options] [-- <command>]

Runs \`serverless deploy\` against whatever answers at AWS_ENDPOINT_URL. Without that it starts LocalStack where Docker
runs, and otherwise MiniStack, which needs Python. FANRAY_EMULATOR=localstack or ministack overrides the choice.

${SHARED_HELP}`,
  flags: ['config', 'stage'],
  lists: ['param'],
  runsCommand: true,
  run: async (given) => runWithStack(await startDeployedStack(projectOf(given)), given.operands),
};

function projectOf({ flags: { config, stage }, lists }: CommandInput): UserProject {
  return { dir: resolve(), config, stage, params: lists.param };
}
