import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { join } from 'node:path';

export const PROJECT = join(import.meta.dirname, '..');
export const SERVERLESS = createRequire(import.meta.url).resolve('serverless/bin/serverless.js');

/** Resolves to the status that a shell would report. */
export async function exitStatus(child: ChildProcess): Promise<number> {
  const [code, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals];
  return code ?? 128 + constants.signals[signal];
}

/** Runs a step of setting up. Its output goes to stderr, so that stdout is the user's command's alone. */
export async function runStep(command: string, args: string[], options: SpawnOptions = {}): Promise<void> {
  const status = await exitStatus(spawn(command, args, { stdio: ['ignore', 2, 2], ...options }));
  if (status !== 0) throw new Error(`\`${command} ${args.join(' ')}\` exited with status ${status}.`);
}

/** Starts a server in a process group of its own. `stop` ends the group, and so does this process's death. */
export function startServer(
  command: string,
  args: string[],
  options: SpawnOptions,
): { child: ChildProcess; stop(): Promise<void> } {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'], detached: true, ...options });
  const exited = exitStatus(child).catch(() => {});
  const script = `read _; kill -s KILL -- -${child.pid}`;
  const watchdog = spawn('/bin/sh', ['-c', script], { stdio: ['pipe', 'ignore', 'ignore'], detached: true });
  return {
    child,
    async stop() {
      watchdog.stdin.end();
      await exited;
      child.stdout?.destroy();
      child.stderr?.destroy();
    },
  };
}
