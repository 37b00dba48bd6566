// A job whose script is killed, and which tests look at only through its stored rows, so that nothing wakes it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readRange, readRow, type Storage } from '../../src/backends/ports.js';
import { type JobView, readJob } from '../../src/jobs/store/lease.js';
import { checkpointRowKey, generationPartition } from '../../src/protocol/addresses.js';
import { script } from './programs.js';

export async function submitAndKill(
  settings: { dir: string; name: string; count: number; ms: number },
  env = {},
): Promise<void> {
  const options = { env: { ...process.env, ...env }, detached: true };
  const child = spawn(process.execPath, script('submitting', settings), {
    ...options,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  await Promise.race([once(child.stdout, 'data'), once(child, 'exit')]);
  process.kill(-(child.pid as number), 'SIGKILL');
  await once(child, 'exit');
}

/** `terms` counts the coordinators that have sent batches. */
export async function peek({ records }: Storage, name: string): Promise<JobView & { terms: number }> {
  const { generation } = JSON.parse((await readRow(records, checkpointRowKey(name)))?.body as string).current;
  const executions = await readRange(records, { partition: generationPartition(generation) });
  return { ...((await readJob(records, generation)) as JobView), terms: executions.length };
}
