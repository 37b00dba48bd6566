// Runs a user's command against an emulated stack.

import { spawn } from 'node:child_process';
import { userCommand } from '../common/platform.js';
import { environmentWith, type LocalStack } from './loopback.js';
import { exitStatus } from './processes.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/**
 * Stops the stack when the command has ended, or with no command at a signal. Resolves to the exit status.
 * `afterwards` is called before that, unless the command has failed, and is given a signal that Ctrl-C aborts.
 */
export async function runWithStack(
  stack: LocalStack,
  [command, ...args]: readonly string[],
  afterwards?: (signal: AbortSignal) => Promise<void>,
): Promise<number> {
  try {
    if (command === undefined) return await stayUp(stack);
    const stopped = new AbortController();
    for (const signal of SIGNALS) process.on(signal, () => stopped.abort());
    const status = await run(command, args, stack);
    if (status === 0 && !stopped.signal.aborted) await afterwards?.(stopped.signal);
    return status;
  } finally {
    await stack.stop();
  }
}

async function run(command: string, args: string[], { env }: LocalStack): Promise<number> {
  const child = spawn(...userCommand(command, args), { env: environmentWith(env), stdio: 'inherit' });
  // A terminal sends its Ctrl-C to the command too, and a second one would cut short the command's own cleaning up.
  for (const signal of SIGNALS)
    process.on(signal, () => (signal === 'SIGINT' && process.stdin.isTTY) || child.kill(signal));
  return exitStatus(child).catch((error: Error) => {
    console.error(`Could not run ${command}: ${error.message}`);
    return 127;
  });
}

async function stayUp({ env }: LocalStack): Promise<number> {
  console.error('The stack is up until Ctrl-C. To use it from another shell:');
  console.log(
    Object.entries({ FANRAY_CONCURRENCY: process.env.FANRAY_CONCURRENCY, ...env })
      .filter(([, value]) => value !== undefined)
      .map(([name, value]) => `export ${name}=${value}`)
      .join('\n'),
  );
  const keepAlive = setInterval(() => {}, 2 ** 30);
  await new Promise((resolve) => {
    for (const signal of SIGNALS) process.on(signal, resolve);
  });
  clearInterval(keepAlive);
  return 0;
}
