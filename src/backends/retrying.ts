// Retries the requests of the ports through throttling and short outages.

import { AwakeTime } from '../common/awake-time.js';
import { backoffMs, type Clock } from '../common/clock.js';
import { BackendError } from '../common/errors.js';
import { type Backend, type Storage, TransientError, UnansweredError } from './ports.js';

/** How long an outage may last before a run gives up. Time in which the machine sleeps does not count. */
const PATIENCE_MS = 120_000;

const FIRST_CONTACT_MS = 3000;

interface RetrySettings {
  closed?: AbortSignal;
  /** Whether the endpoint is known to be right, so that silence from it is an outage. */
  isProven?: boolean;
}

type Retry = <T>(request: () => Promise<T>) => Promise<T>;

/** Failures further apart than this belong to different outages. */
const OUTAGE_GAP_MS = 45_000;

/** Retries one port's requests after transient failures. Every request of the ports is safe to repeat. */
export function retrier(clock: Clock, { closed, isProven = false }: RetrySettings = {}): Retry {
  let hasAnswered = isProven;
  // All requests share the time limit, so that cleaning up after a run which gave up does not wait all over again.
  let outage: { began: number; lastFailure: number } | undefined;
  const awake = new AwakeTime(clock);
  return async (request) => {
    const startedAt = clock.now();
    let failing: { since: number; stopWatching(): void } | undefined;
    try {
      for (let failures = 1; ; failures++) {
        try {
          const reply = await request();
          outage = undefined;
          hasAnswered = true;
          return reply;
        } catch (error) {
          if (!(error instanceof TransientError) || closed?.aborted) throw error;
          const now = awake.now();
          // Nothing has watched for sleep during the first try, so only a part of a long one counts.
          failing ??= { since: now - Math.min(clock.now() - startedAt, OUTAGE_GAP_MS), stopWatching: awake.watch() };
          const began = outage !== undefined && now - outage.lastFailure < OUTAGE_GAP_MS ? outage.began : now;
          outage = { began, lastFailure: now };
          hasAnswered ||= !(error instanceof UnansweredError);
          const failingMs = now - Math.min(began, failing.since);
          if (!hasAnswered && failingMs > FIRST_CONTACT_MS) throw error;
          if (failingMs > PATIENCE_MS) throw gaveUp(error);
          await pause(clock, backoffMs(failures, 50, 3000, clock.random()), closed);
        }
      }
    } finally {
      failing?.stopWatching();
    }
  };
}

function gaveUp(cause: Error): BackendError {
  return new BackendError(`Gave up after ${PATIENCE_MS / 1000} s of retries. ${cause.message}`, { cause });
}

/** Whether an error comes from an outage, and not from anything that the user has done. */
export function isOutage(error: unknown): boolean {
  return error instanceof TransientError || (error as Error | undefined)?.cause instanceof TransientError;
}

function pause(clock: Clock, ms: number, closed?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      cancel();
      closed?.removeEventListener('abort', end);
      resolve();
    };
    const cancel = clock.after(ms, end);
    closed?.addEventListener('abort', end);
  });
}

export function retryingStorage({ blobs, records }: Storage, clock: Clock, settings?: RetrySettings): Storage {
  const retryBlobs = retrier(clock, settings);
  const retryRecords = retrier(clock, settings);
  return {
    blobs: {
      put: (key, blob) => retryBlobs(() => blobs.put(key, blob)),
      get: (key) => retryBlobs(() => blobs.get(key)),
      has: (key) => retryBlobs(() => blobs.has(key)),
      copy: (from, to) => retryBlobs(() => blobs.copy(from, to)),
      list: (prefix) => retryBlobs(() => blobs.list(prefix)),
      delete: (keys) => retryBlobs(() => blobs.delete(keys)),
    },
    records: {
      get: (keys) => retryRecords(() => records.get(keys)),
      put: (write) => retryRecords(() => records.put(write)),
      query: (range) => retryRecords(() => records.query(range)),
      watch: records.watch?.bind(records),
      forget: records.forget?.bind(records),
    },
  };
}

export function retryingBackend(backend: Backend, clock: Clock, closed: AbortSignal): Backend {
  // Opening the backend has already reached whatever the invoker talks to.
  const retry = retrier(clock, { closed, isProven: true });
  return {
    ...backend,
    ...retryingStorage(backend, clock, { closed }),
    invoker: { invoke: (event, options) => retry(() => backend.invoker.invoke(event, options)) },
    invokeCoordinator: (event) => retry(() => backend.invokeCoordinator(event)),
  };
}
