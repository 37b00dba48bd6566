// Decides that a job has failed, and what its lease then says.

import { BackendError, describeThrown, FanrayError } from '../../common/errors.js';
import { DamagedData } from '../../protocol/blob.js';
import { showDuration } from '../../report/figures.js';
import type { JobDefinition } from '../store/definition.js';
import type { Ending, JobLease, JobWarning } from '../store/lease.js';

const HOUR_MS = 3_600_000;

/** A job fails once so many coordinators in a row have been lost while no item ended. */
const MOST_LOSSES = 20;

/** How long a job may go on with no item ending. On a stack, finding the cause of a crash can take several timeouts. */
const MOST_IDLE = { ms: HOUR_MS, timeouts: 6, msWithoutTimeout: 24 * HOUR_MS };

/** The lease is written every second, so it holds only so much text. */
const KEPT = { errorChars: 4000, warnings: 8, troubles: 3, warningChars: 800 };

export function endingOf(thrown: unknown): Ending {
  const error =
    thrown instanceof DamagedData
      ? new BackendError(`${thrown.message}. Submit the job again, which keeps the results that can be read.`)
      : thrown;
  const { name, message } = error instanceof FanrayError ? (error as Error) : new FanrayError(describeThrown(error));
  return { state: 'failed', error: { name, message: message.slice(0, KEPT.errorChars) } };
}

/** Throws if a job is getting nowhere. Nobody may be watching, so it must not go on for ever. */
export function checkProgress(
  { losses, idleMs }: Pick<JobLease, 'losses' | 'idleMs'>,
  functionTimeoutMs: number,
  options: JobDefinition['options'] | undefined,
): void {
  if (losses >= MOST_LOSSES) {
    throw new BackendError(
      `${losses} of the job's coordinators in a row were lost before any item had ended. They may lack memory, as ` +
        'they have that of the default executor. Submit the job again with a lower `concurrency` or a smaller input.',
    );
  }
  if (options === undefined) return;
  const { timeoutMs = 0, retryDelayMs = 0, rateLimit = 1 } = options;
  const runningMs = Number.isFinite(functionTimeoutMs)
    ? Math.max(MOST_IDLE.ms, MOST_IDLE.timeouts * functionTimeoutMs)
    : Math.max(MOST_IDLE.msWithoutTimeout, MOST_IDLE.timeouts * timeoutMs);
  if (idleMs < runningMs + retryDelayMs + 1000 / rateLimit) return;
  throw new BackendError(
    `No item has ended for ${showDuration(idleMs)}. Either no worker could start, or the items never end. Check with ` +
      '`npx fanray doctor`, give the items a `timeoutMs`, and submit the job again.',
  );
}

/** Adds a warning that is new, if there is room. Trouble never crowds out a warning about the results. */
export function withWarning(kept: readonly JobWarning[] = [], { code, message }: JobWarning): JobWarning[] {
  const warning = { code, message: message.slice(0, KEPT.warningChars) } as JobWarning;
  const most = code === 'FANRAY_TROUBLE' ? KEPT.troubles : KEPT.warnings;
  return kept.length >= most || kept.some((one) => one.message === warning.message) ? [...kept] : [...kept, warning];
}
