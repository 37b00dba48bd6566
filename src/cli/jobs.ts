// `fanray attach`, `fanray cancel`, and the rows of `fanray ls jobs`.

import { getJob, listJobs } from '../api/jobs.js';
import { currentRuntime } from '../api/runtime.js';
import { quote } from '../common/errors.js';
import { waitForJob } from '../jobs/client/control.js';
import { JobWatch } from '../jobs/client/job-watch.js';
import type { JobStatus } from '../jobs/client/status.js';
import { showCount, showDuration, showUsd } from '../report/figures.js';
import { consoleOutput } from '../report/printer.js';
import { type Command, Exit } from './command.js';
import { connected, HYPHEN_HELP, WHERE_FLAGS, WHERE_HELP } from './connection.js';

export async function jobRows(): Promise<object[]> {
  return (await listJobs()).map(
    ({ name, state, completed, failed, total, submittedAt, elapsedMs, costUsd, id, error }) => ({
      ...{ name, state, completed, failed, total, submittedAt, elapsedMs },
      costUsd: Number(costUsd.toPrecision(4)),
      id,
      error: error?.message,
    }),
  );
}

function summaryOf({ completed, failed, total, elapsedMs, costUsd }: JobStatus): string {
  const of = total === undefined ? '' : ` of ${showCount(total)}`;
  const cost = costUsd > 0 ? `, for ${showUsd(costUsd)}` : '';
  return `${showCount(completed)}${of} items succeeded and ${showCount(failed)} failed, in ${showDuration(elapsedMs)}${cost}`;
}

/** Says so if what was read from a checkpoint is not just the outcomes of the job of that name. */
export async function noteOnJob(name: string, read: { items?: number; failed: number }): Promise<void> {
  const status = (await JobWatch.find(await currentRuntime().engine(), name))?.status;
  if (status === undefined) return;
  const { state, completed, failed, total } = status;
  if (state !== 'done' || completed + failed !== total)
    console.error(`fanray: Not every item has ended. The job is ${state}: ${summaryOf(status)}.`);
  else if (read.failed !== failed || (read.items ?? total) !== total)
    console.error(`fanray: This includes other runs with that name. In the latest job, ${summaryOf(status)}.`);
}

export const attach: Command = {
  summary: "Follow a job: its progress, and its workers' output",
  help: `Usage: fanray attach <name> [options]

Ctrl-C only detaches. The exit status is 1 if the job has failed or was cancelled.
${HYPHEN_HELP}

${WHERE_HELP}`,
  flags: WHERE_FLAGS,
  operands: [1],
  run: ({ flags, operands: [name = ''] }) =>
    connected(flags, async () => {
      const engine = await currentRuntime().engine();
      const watch = await JobWatch.open(engine, name);
      const detached = new AbortController();
      process.once('SIGINT', () => detached.abort());
      try {
        const status = await waitForJob(engine, watch, {
          signal: detached.signal,
          progress: true,
          output: consoleOutput,
        });
        const hint = status.failed > 0 ? ' `fanray failures` lists the failures.' : '';
        console.error(`The job ${quote(name)} is done: ${summaryOf(status)}.${hint}`);
      } catch (error) {
        if (!detached.signal.aborted) throw error;
        console.error(`Detached. The job ${quote(name)} goes on, and \`fanray cancel\` stops it.`);
      }
      return Exit.success;
    }),
};

export const cancel: Command = {
  summary: 'Stop a job, and keep what it has finished',
  help: `Usage: fanray cancel <name> [options]

${HYPHEN_HELP}

${WHERE_HELP}`,
  flags: WHERE_FLAGS,
  operands: [1],
  run: ({ flags, operands: [name = ''] }) =>
    connected(flags, async (place) => {
      const job = await getJob(name);
      await job.cancel();
      const status = await job.status();
      const what = status.state === 'cancelled' ? 'is cancelled' : `had ended already, as ${status.state}`;
      console.log(`The job ${quote(name)} ${place} ${what}: ${summaryOf(status)}.`);
      return Exit.success;
    }),
};
