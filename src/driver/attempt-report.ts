// How an attempt is shown to people: beside the lines that it prints, and on the timeline.

import { describeThrown } from '../common/errors.js';
import { type Span, shortened } from '../report/spans.js';
import { type AttemptEnd, attemptNumber, type InFlightBatch } from './batch.js';
import type { Execution } from './execution.js';

/** Names the item at a position, or else the whole batch. */
export function labelOf(execution: Execution, batch: InFlightBatch, position: number | undefined): string {
  const { name, kind } = execution.settings.scope;
  const noun = kind === 'map' ? 'item' : 'task';
  const last = batch.keptCount - 1;
  if (kind === 'stream') return name;
  if (position !== undefined || last === 0) return `${name} ${noun} ${numberAt(execution, batch, position ?? 0)}`;
  return `${name} ${noun}s ${numberAt(execution, batch, 0)}–${numberAt(execution, batch, last)}`;
}

function numberAt({ source }: Execution, { items }: InFlightBatch, position: number): number | undefined {
  return source.numberOf?.(items.args[position]) ?? items.indices[position];
}

interface Ending {
  end: AttemptEnd | undefined;
  /** Of two attempts that raced, only the one that counts has the batch's failures. */
  counts: boolean;
  isCancelled: boolean;
}

/** An attempt's span, without its times. */
export function describeAttempt(
  execution: Execution,
  batch: InFlightBatch,
  { end, counts, isCancelled }: Ending,
): Pick<Span, 'items' | 'first' | 'attempt' | 'failed' | 'error' | 'fate'> {
  const { keptCount, history, failures, settled, returnedCount } = batch;
  const completion = end?.kind === 'done' ? end.completion : undefined;
  const failed = counts ? failures : undefined;
  const error = completion?.problem?.message ?? (failed && describeThrown(failed.first));
  const fate = end?.kind === 'done' ? undefined : (end?.kind ?? 'lost');
  return {
    items:
      completion && !isCancelled ? Math.min(keptCount, completion.outcomes + settled.size) - returnedCount : keptCount,
    first: numberAt(execution, batch, 0),
    attempt: attemptNumber(history) > 1 ? attemptNumber(history) : undefined,
    failed: failed?.count,
    error: error && shortened(error),
    fate: isCancelled ? 'cancelled' : fate,
  };
}
