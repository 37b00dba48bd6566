// Connects a command to the backend that its flags name.

import { existsSync } from 'node:fs';
import { init, shutdown } from '../api/runtime.js';
import { FanrayError, quote } from '../common/errors.js';
import { readConfig } from '../options/init-options.js';
import type { CommandInput } from './command.js';

export const WHERE_FLAGS = ['stack', 'region', 'dir'];

export const WHERE_HELP = `  --stack <name>     The stack, as <service>-<stage>. Default: FANRAY_STACK, and without that this machine
  --region <region>  Its region. Default: what the AWS SDK finds, such as AWS_REGION
  --dir <folder>     Use this machine, with its data in this folder. Default: FANRAY_DIR, or .fanray`;

export const HYPHEN_HELP = 'Put -- before a name that starts with a hyphen.';

/** Runs `work` on that backend. `work` gets the place in words, such as `on the stack "x"`. */
export async function connected(
  flags: CommandInput['flags'],
  work: (place: string) => Promise<number>,
): Promise<number> {
  const options = { stack: flags.stack, region: flags.region, dir: flags.dir, inProcess: false };
  if (options.dir !== undefined && options.stack !== undefined)
    throw new TypeError('--dir is for this machine, and --stack for a stack. Give only one.');
  if (options.dir !== undefined) delete process.env.FANRAY_STACK;
  const { stack, dir } = readConfig(options, process.env);
  if (stack === undefined && !existsSync(dir))
    throw new FanrayError(`there is no folder ${quote(dir)}. Go to where the script ran, or give --dir or --stack.`);
  try {
    await init(options);
    return await work(stack === undefined ? `in ${quote(dir)}` : `on the stack ${quote(stack)}`);
  } finally {
    await shutdown();
  }
}
