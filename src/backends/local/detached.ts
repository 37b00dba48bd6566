// Starts a process that outlives this one.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { parse } from 'node:path';
import { snapshotEnvironment } from '../../common/environment.js';
import { BackendError } from '../../common/errors.js';

/** `args` are Node's. The process holds none of this one's pipes, is not in its group, and does not hold its folder. */
export async function startDetached(args: readonly string[]): Promise<void> {
  const child = spawn(process.execPath, args, {
    cwd: parse(process.execPath).root,
    env: snapshotEnvironment(),
    stdio: 'ignore',
    detached: true,
    windowsHide: true,
  });
  await once(child, 'spawn').catch((cause: Error) => {
    throw new BackendError(`A job's coordinator could not start (${cause.message}).`, { cause });
  });
  child.unref();
}
