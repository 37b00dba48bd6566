// The local backend, with executors and runners that are all in the script's own process. It is for users' tests.

import { hostActor } from '../actors/host/host-actor.js';
import { openLocalStorage, withInvoker } from '../backends/local/backend.js';
import type { Backend } from '../backends/ports.js';
import { systemClock } from '../common/clock.js';
import { describeThrown } from '../common/errors.js';
import { collectGarbage } from '../common/garbage.js';
import { warnOfTrouble } from '../common/warnings.js';
import { coordinate } from '../jobs/coordinator/coordinate.js';
import { executeBatch } from '../worker/executor.js';
import { InProcessInvoker } from './invoker.js';
import { driverRunnerPool } from './local-backend.js';
import { InProcessRunners } from './runners.js';

export async function openInProcessBackend(dir: string): Promise<Backend> {
  const storage = await openLocalStorage(dir);
  const closing = new AbortController();
  const coordinators = new Set<Promise<unknown>>();
  const invokeCoordinator: Backend['invokeCoordinator'] = async (event) => {
    const host = { backend: openBackend(), clock: systemClock, collect: collectGarbage, closing: closing.signal };
    const running = coordinate(event, { ...host, remainingMs: Number.POSITIVE_INFINITY })
      .catch((error: unknown) => warnOfTrouble(`A job's coordinator has ended: ${describeThrown(error)}`))
      .finally(() => coordinators.delete(running));
    coordinators.add(running);
  };
  const openBackend = (): Backend => ({
    ...withInvoker(storage, invoker),
    records: invoker.recordsView(),
    invokeCoordinator,
  });
  const invoker: InProcessInvoker = new InProcessInvoker(storage, {
    newRunners: () => new InProcessRunners(driverRunnerPool(storage.blobs)),
    execute: (event, host) =>
      event.kind === 'batch'
        ? executeBatch(event, host)
        : hostActor(event, { ...host, openBackend, collect: collectGarbage, canWakeItself: false }),
  });
  const close = async (): Promise<void> => {
    closing.abort();
    await Promise.all(coordinators);
    await invoker.close();
    await storage.close();
  };
  return { ...openBackend(), close };
}
