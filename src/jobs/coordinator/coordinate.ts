// What is done with a job's event: the invocation stands by until the lease is free or its holder has died, and then
// coordinates the job until that ends or time is short.

import { retrier, retryingStorage } from '../../backends/retrying.js';
import { trace } from '../../common/trace.js';
import type { JobEvent } from '../../protocol/jobs.js';
import { type CoordinatorContext, type CoordinatorHost, planTime } from './host.js';
import { Standby } from './standby.js';
import { Term } from './term.js';

/** Rejects if the job may be left without a coordinator, so that Lambda delivers the event again. */
export async function coordinate({ job }: JobEvent, host: CoordinatorHost): Promise<void> {
  const { backend, clock, remainingMs } = host;
  const closed = new AbortController();
  const settings = { isProven: true, closed: closed.signal };
  const retry = retrier(clock, settings);
  const context: CoordinatorContext = {
    job,
    host,
    plan: planTime(clock.now(), remainingMs),
    storage: { ...retryingStorage(backend, clock, settings), clock },
    invoker: { invokeCoordinator: (event) => retry(() => backend.invokeCoordinator(event)) },
  };
  try {
    const holder = await new Standby(context).awaitLease();
    trace('job %s: %s', job.id, holder ? 'holds the lease' : 'is not needed');
    if (holder !== undefined) await new Term(context, holder).run();
  } finally {
    closed.abort();
  }
}
