// Runs the programs that an emulated stack is made of.

import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { FanrayError } from '../common/errors.js';
import { workerSpawnOptions } from '../common/platform.js';
import { killGroup } from '../common/process.js';
import { cleanUpAfterExit } from '../common/watchdog.js';

/** Resolves to the status that a shell would report. */
export async function exitStatus(child: ChildProcess): Promise<number> {
  const [code, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals];
  return code ?? 128 + constants.signals[signal];
}

/** Runs a step of setting up. Its output goes to stderr, so that stdout is the user's command's alone. */
export async function runStep(command: string, args: string[], options: SpawnOptions = {}): Promise<void> {
  const status = await exitStatus(spawn(command, args, { stdio: ['ignore', 2, 2], ...options }));
  if (status !== 0) throw new FanrayError(`\`${command} ${args.join(' ')}\` exited with status ${status}.`);
}

/** Starts a server in a process group of its own. `stop` ends the group, and so does this process's death. */
export function startServer(
  command: string,
  args: string[],
  options: SpawnOptions,
): { child: ChildProcess; stop(): Promise<void> } {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...workerSpawnOptions(), ...options });
  const exited = exitStatus(child).catch(() => {});
  const unwatch = child.pid === undefined ? undefined : cleanUpAfterExit({ group: child.pid });
  return {
    child,
    async stop() {
      killGroup(child);
      unwatch?.();
      await exited;
      child.stdout?.destroy();
      child.stderr?.destroy();
    },
  };
}
