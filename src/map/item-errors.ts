import { describeThrown, TaskError, TaskTimeoutError, WorkerCrashedError } from '../protocol/errors.js';
import type { Failure } from '../protocol/values/entries.js';
import { serializationError } from '../protocol/values/refusal.js';

export interface FailedItem {
  index: number;
  arg: unknown;
  attempts: number;
  /** Whether it is the argument that could not be carried, and not the result. */
  isRefusal: boolean;
}

export function itemError({ kind, detail }: Failure, { isRefusal, ...item }: FailedItem): TaskError {
  const after = item.attempts > 1 ? ` after ${item.attempts} attempts` : '';
  const failed = `item ${item.index} failed${after}`;
  switch (kind) {
    case 'throw':
      return new TaskError(`${failed}: ${describeThrown(detail).slice(0, 10_000)}`, { ...item, cause: detail });
    case 'timeout':
      return new TaskTimeoutError(`${failed}: it timed out, as it ${detail}.`, item);
    case 'crash':
      return new WorkerCrashedError(`${failed}: ${detail}.`, item);
    case 'value': {
      const cause = serializationError(`${isRefusal ? '' : 'result of '}item ${item.index}`, String(detail));
      return new TaskError(cause.message, { ...item, cause });
    }
  }
}
