// The entry point of a job's coordinator on this machine: node local-job.cjs <dir> <event>

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { localBackend, openLocalStorage } from '../src/backends/local/backend.js';
import { systemClock } from '../src/common/clock.js';
import { collectGarbage } from '../src/common/garbage.js';
import { coordinate } from '../src/jobs/coordinator/coordinate.js';

async function main(dir: string, event: string): Promise<void> {
  // Opening the storage would make the folder again.
  if (!existsSync(dir)) return;
  const backend = localBackend(await openLocalStorage(dir), join(import.meta.dirname, 'local-executor.cjs'));
  const host = { backend, clock: systemClock, collect: collectGarbage, remainingMs: Number.POSITIVE_INFINITY };
  await coordinate(JSON.parse(event), host).finally(() => backend.close());
}

void main(...(process.argv.slice(2) as [string, string])).then(() => process.exit());
