// `fanray offline` and `fanray localstack`.

import { availableParallelism } from 'node:os';
import { resolve } from 'node:path';
import { getJob, listJobs } from '../api/jobs.js';
import { quote } from '../common/errors.js';
import { startDeployedStack } from '../emulation/deployed-stack.js';
import { environmentWith, type LocalStack } from '../emulation/loopback.js';
import { startOfflineStack } from '../emulation/offline-stack.js';
import type { UserProject } from '../emulation/user-project.js';
import { runWithStack } from '../emulation/with-stack.js';
import { anInteger, checkValue } from '../options/rules.js';
import { plainText } from '../report/printer.js';
import { type Command, type CommandInput, Exit } from './command.js';
import { connected } from './connection.js';

const SHARED_HELP = `  --config <file>       The stack's file. Default: serverless.yml
  --stage <name>        Default: dev
  --param <name=value>  Overrides a parameter of the file. It may be given several times

It runs the command with the stack's name, its endpoints and dummy credentials set, and exits as the command does,
once any jobs have ended. With no command it prints those variables, and stays up until Ctrl-C.`;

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
    return runWithStack(stack, given.operands, (signal) => awaitJobs(stack, signal));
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
  async run(given) {
    const isGiven = Boolean(process.env.AWS_ENDPOINT_URL);
    const stack = await startDeployedStack(projectOf(given));
    return runWithStack(stack, given.operands, async (signal) => (isGiven ? undefined : awaitJobs(stack, signal)));
  },
};

/** A job that the command has submitted would end with the stack. */
async function awaitJobs({ env }: LocalStack, signal: AbortSignal): Promise<void> {
  process.env = environmentWith(env);
  await connected({}, async () => {
    for (const { name, state } of await listJobs()) {
      if (state !== 'running' || signal.aborted) continue;
      console.error(`fanray: the stack stays up until the job ${quote(name)} has ended. Ctrl-C stops it sooner.`);
      const job = await getJob(name);
      await job
        .wait({ signal })
        .catch((error: Error) => signal.aborted || console.error('fanray: %s', plainText(error.message)));
    }
    return Exit.success;
  });
}

function projectOf({ flags: { config, stage }, lists }: CommandInput): UserProject {
  return { dir: resolve(), config, stage, params: lists.param };
}
