// What users see of a job's lease.

import * as errors from '../../common/errors.js';
import type { MapStats } from '../../options/stats.js';
import { addUsage, noUsage } from '../../protocol/usage.js';
import { costOf, totalUsd } from '../../report/prices.js';
import type { JobView } from '../store/lease.js';

/** How a job is going. While it runs, the figures are at most a second or two old. */
export interface JobStatus extends MapStats {
  /** What was given as the option `name`. */
  name: string;
  /** What `fanray timeline` knows this submission by. */
  id: string;
  /** A job is done even if some of its items have failed. */
  state: 'running' | 'done' | 'failed' | 'cancelled';
  /** How many items it has. That is unknown until a source in S3 has been read to its end. */
  total: number | undefined;
  /** Why it has failed. */
  error: Error | undefined;
  /** When it was submitted. */
  submittedAt: Date;
}

export function statusOf(name: string, { state, lease }: JobView): JobStatus {
  const { id, total, ending, totals, open, prices, submittedAt } = lease;
  const { usage, ...counts } = totals;
  const cost = costOf(addUsage(addUsage(noUsage(), usage), open?.usage ?? []), prices);
  const ended = state === 'ended' ? ending : undefined;
  const error = ended?.error && reviveError(ended.error);
  const figures = { ...counts, costUsd: totalUsd(cost), cost };
  return { name, id, state: ended?.state ?? 'running', total, ...figures, error, submittedAt: new Date(submittedAt) };
}

function reviveError({ name, message }: { name: string; message: string }): Error {
  const known = Object.hasOwn(errors, name) && /Error$/.test(name) ? Reflect.get(errors, name) : errors.FanrayError;
  return new known(message);
}

/** What a wait for a job that has ended rejects with, if anything. */
export function failureOf({ name, state, error }: JobStatus): Error | undefined {
  if (state !== 'cancelled') return error;
  return new errors.TaskCancelledError(
    `The job ${errors.quote(name)} was cancelled. Submit it again to compute the rest.`,
  );
}
