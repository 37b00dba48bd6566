// The local backend, with executors and runners that are all in the script's own process. It is for users' tests.

import { hostActor } from '../actors/host/host-actor.js';
import { openLocalStorage, withInvoker } from '../backends/local/backend.js';
import type { Backend } from '../backends/ports.js';
import { collectGarbage } from '../common/garbage.js';
import { executeBatch } from '../worker/executor.js';
import { InProcessInvoker } from './invoker.js';
import { driverRunnerPool } from './local-backend.js';
import { InProcessRunners } from './runners.js';

export async function openInProcessBackend(dir: string): Promise<Backend> {
  const storage = await openLocalStorage(dir);
  const openBackend = (): Backend => ({ ...withInvoker(storage, invoker), records: invoker.recordsView() });
  const invoker: InProcessInvoker = new InProcessInvoker(storage, {
    newRunners: () => new InProcessRunners(driverRunnerPool(storage.blobs)),
    execute: (event, host) =>
      event.kind === 'batch'
        ? executeBatch(event, host)
        : hostActor(event, { ...host, openBackend, collect: collectGarbage, canWakeItself: false }),
  });
  const close = async (): Promise<void> => {
    await invoker.close();
    await storage.close();
  };
  return { ...openBackend(), close };
}
