// The local backend as a script has it. Most executors run inside the driver, so that a worker is only one process.

import { localBackend, openLocalStorage, withInvoker } from '../backends/local/backend.js';
import type { Backend, Blobs } from '../backends/ports.js';
import { latestEnvironment } from '../common/environment.js';
import { removeOrphanedFolders } from '../common/owned-folders.js';
import type { BatchEvent } from '../protocol/events.js';
import { localRunnerScript, packageFile } from '../runtime/package-files.js';
import { executeBatch } from '../worker/executor.js';
import { localPoolSettings, RunnerPool } from '../worker/runner-pool.js';
import { InProcessInvoker } from './invoker.js';
import { takeSpareRunner } from './spare-runner.js';

export function driverRunnerPool(blobs: Blobs): RunnerPool {
  const settings = localPoolSettings(blobs, localRunnerScript());
  return new RunnerPool({ ...settings, environment: latestEnvironment, isInDriver: true, takeSpare: takeSpareRunner });
}

/** Opens a backend that keeps all its data under `dir`. */
export async function openLocalBackend(dir: string): Promise<Backend> {
  const storage = await openLocalStorage(dir);
  const tidied = removeOrphanedFolders();
  const inDriver = new InProcessInvoker(storage, {
    newRunners: () => driverRunnerPool(storage.blobs),
    execute: (event, host) => executeBatch(event as BatchEvent, host),
  });
  const backend = localBackend(storage, packageFile('dist/functions/local-executor.cjs'));
  const own = withInvoker(storage, inDriver);
  return {
    ...backend,
    invoker: { invoke: (event, options) => (options?.shared ? own : backend).invoker.invoke(event, options) },
    records: inDriver.recordsView(),
    hasExecutorsInDriver: true,
    async close() {
      await Promise.all([inDriver.close(), tidied]);
      await backend.close();
    },
  };
}
