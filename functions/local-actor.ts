// What an executor process of the local backend loads when it is given an actor.

import { join } from 'node:path';
import { hostActor } from '../src/actors/host/host-actor.js';
import { localBackend, openFiles } from '../src/backends/local/backend.js';
import type { LmdbRecords } from '../src/backends/local/lmdb-records.js';
import { collectGarbage } from '../src/common/garbage.js';
import type { ActorEvent } from '../src/protocol/events.js';
import type { ExecutorHost } from '../src/worker/invocation.js';

export function hostLocalActor(
  event: ActorEvent,
  host: ExecutorHost & { records: LmdbRecords },
  dir: string,
): Promise<void> {
  const script = join(import.meta.dirname, 'local-executor.cjs');
  // An executor that it started would end with this one, so it is woken only by its callers.
  return hostActor(event, {
    ...host,
    openBackend: () => localBackend(openFiles(dir, host.records), script),
    collect: collectGarbage,
    canWakeItself: false,
  });
}
