// Waits for a job, and cancels one.

import type { Engine } from '../../driver/engine.js';
import { jobRowKey } from '../../protocol/jobs.js';
import { writeBody } from '../../protocol/rows.js';
import { type Output, plainText } from '../../report/printer.js';
import { type ProgressSource, progressDisplay } from '../../report/progress-display.js';
import { isTerminal } from '../../report/terminal-region.js';
import type { OutputRow } from '../store/output.js';
import { Series } from '../store/series.js';
import type { JobWatch } from './job-watch.js';
import { failureOf, type JobStatus } from './status.js';

/** Of what was printed before the wait began, so many rows are shown. */
const EARLIER_OUTPUT_ROWS = 20;

interface WaitSettings {
  signal?: AbortSignal;
  /** What the call says of the bar, and what counts if neither it nor `submit` does. */
  progress?: boolean;
  defaultProgress?: boolean;
  /** Given if what the workers print is to be shown. */
  output?: Output;
}

/** Resolves to the last status, or rejects if the job has failed or was cancelled. */
export async function waitForJob(engine: Engine, watch: JobWatch, settings: WaitSettings): Promise<JobStatus> {
  const { signal, progress, defaultProgress, output } = settings;
  const { reading, rows } = watch.view.lease;
  const printed = new Series<OutputRow>(
    engine.backend,
    watch.job,
    'output',
    Math.max(0, rows.output - EARLIER_OUTPUT_ROWS),
  );
  const bar = barOf(watch);
  const look = async (): Promise<boolean> => {
    watch.showWarnings();
    const known = watch.view.lease.rows.output;
    if (output === undefined) return false;
    do {
      const rows = await printed.read();
      for (const [fd, text] of rows.flat()) output(fd, text);
      // Old rows have expired.
      if (rows.length === 0 && printed.next < known) printed.next++;
    } while (printed.next < known);
    return false;
  };
  if (!watch.isEnded && (progress ?? reading.progress ?? defaultProgress ?? isTerminal())) progressDisplay.show(bar);
  await watch.until(look, signal).finally(() => progressDisplay.finish(bar));
  const { status } = watch;
  const failure = failureOf(status);
  if (failure !== undefined) throw failure;
  return status;
}

function barOf(watch: JobWatch): ProgressSource {
  return {
    isBusy: true,
    read() {
      const { name, completed: done, failed, replayed, total, costUsd } = watch.status;
      const { open, prices, waitingFor } = watch.view.lease;
      return {
        name: plainText(name),
        done,
        failed,
        replayed,
        total,
        inFlight: open?.items ?? 0,
        waitingFor,
        costUsd: prices && costUsd,
      };
    },
  };
}

/** Resolves once the job has ended, and its workers have recorded what they had finished. */
export async function cancelJob({ backend }: Engine, watch: JobWatch): Promise<void> {
  if (watch.isEnded) return;
  await backend.records.put({
    row: { ...jobRowKey(watch.job, 'cancel'), state: 'cancel', owner: '-', body: writeBody({}) },
  });
  await watch.until(() => false);
}
