// What a coordinator is given by the platform that it runs on, and how it divides its time.

import type { Backend, TimedStorage } from '../../backends/ports.js';
import type { Clock } from '../../common/clock.js';
import type { JobAddress } from '../../protocol/jobs.js';
import type { StoreHost } from '../../tasks/driver/value-store.js';
import { type ExecutorHost, usableMs } from '../../worker/invocation.js';
import type { ReadSource } from '../store/sources.js';

export interface CoordinatorHost extends Pick<ExecutorHost, 'meter' | 'remainingMs'>, Pick<StoreHost, 'collect'> {
  /** Whoever has opened it closes it. */
  backend: Backend;
  clock: Clock;
  /** Given if the job runs in its script's own process. It then has no standby, and is cancelled when this aborts. */
  closing?: AbortSignal;
  /** Default: S3 itself. */
  readSource?: ReadSource;
}

/** Times by the coordinator's own clock. They are infinite where there is no timeout. */
export interface TimePlan {
  /** From then on it looks for a successor. */
  handOverAt: number;
  /** It gives up the lease then, even without one. */
  deadline: number;
  /** It stops waiting for its successor then, as the invocation is about to be ended. */
  exitAt: number;
  /** The time from `handOverAt` to `deadline`. */
  windowMs: number;
  /** A standby is worth handing over to if it could work for this long. */
  worthwhileMs: number;
}

const LONGEST_WINDOW_MS = 60_000;

export function planTime(now: number, remainingMs: number): TimePlan {
  const workingMs = Number.isFinite(remainingMs) ? usableMs(remainingMs) : remainingMs;
  const windowMs = Math.min(LONGEST_WINDOW_MS, 0.4 * workingMs);
  const deadline = now + workingMs;
  const exitAt = now + (workingMs + 2 * remainingMs) / 3;
  return { handOverAt: deadline - windowMs, deadline, exitAt, windowMs, worthwhileMs: (workingMs - windowMs) / 3 };
}

/** What all the parts of one coordinator work with. */
export interface CoordinatorContext {
  job: JobAddress;
  host: CoordinatorHost;
  plan: TimePlan;
  /** These two retry through short outages. */
  storage: TimedStorage;
  invoker: Pick<Backend, 'invokeCoordinator'>;
}
