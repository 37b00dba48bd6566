// The entry point of an executor process of the local backend: node local-executor.cjs <dir> <its driver's scratch folder>

import { join } from 'node:path';
import { DriverHints } from '../src/backends/local/driver-hints.js';
import { FileBlobs } from '../src/backends/local/file-blobs.js';
import { LmdbRecords } from '../src/backends/local/lmdb-records.js';
import type { FromExecutor, ToExecutor } from '../src/backends/local/process-invoker.js';
import { systemClock } from '../src/common/clock.js';
import { requireCached } from '../src/common/code-cache.js';
import { byteCache } from '../src/common/collections.js';
import { removeOrphanedFolders } from '../src/common/owned-folders.js';
import type { WorkEvent } from '../src/protocol/events.js';
import { executeBatch } from '../src/worker/executor.js';
import { invocationMeters } from '../src/worker/invocation.js';
import { localPoolSettings, RunnerPool } from '../src/worker/runner-pool.js';

const [dir, scratchDir] = process.argv.slice(2) as [string, string];
const send = (message: FromExecutor): unknown => process.connected && process.send?.(message, () => {});
const blobs = new FileBlobs(dir);
const records = new LmdbRecords(dir, scratchDir || undefined);
const hints = new DriverHints(systemClock, (key) => send({ kind: 'written', key }));
records.onWrite((key) => hints.written(key));
let environment = process.env;
const settings = localPoolSettings(blobs, join(import.meta.dirname, 'runner.cjs'));
const runners = new RunnerPool({ ...settings, environment: () => environment });
const objects = byteCache(settings.cacheBytes);
const driverGone = new AbortController();
const shared = {
  blobs,
  records,
  runners,
  objects,
  clock: systemClock,
  remainingMs: Infinity,
  // A row of the scratch file costs less than a file of its own.
  inlineResultBytes: 16 * 1024,
  driverGone: driverGone.signal,
};
const tidied = removeOrphanedFolders();
const startMeter = invocationMeters();
let working: Promise<unknown> = Promise.resolve();

async function execute(event: WorkEvent): Promise<void> {
  const host = { ...shared, meter: startMeter() };
  if (event.kind === 'batch') return executeBatch(event, host);
  // Loaded only for an actor, as it holds a whole driver, which would slow the start of every other executor.
  const actors = requireCached(join(import.meta.dirname, 'local-actor.cjs')) as typeof import('./local-actor.js');
  return actors.hostLocalActor(event, host, dir);
}

// What `logs: 'inherit'` passes on may have lost its reader.
for (const stream of ['stdout', 'stderr'] as const) process[stream].on('error', () => {});

process.on('message', (message: ToExecutor) => {
  if (message.kind === 'written') return records.hint(message.key);
  if (message.env !== undefined) {
    // The executors that an actor here starts inherit it from this process.
    for (const name of Object.keys(process.env)) delete process.env[name];
    Object.assign(process.env, message.env);
    environment = message.env;
  }
  const onEnd = (error?: Error): void => {
    hints.end();
    send({ kind: 'ended', error: error?.message });
  };
  hints.begin(message.event);
  working = execute(message.event).then(() => onEnd(), onEnd);
});

async function end(): Promise<void> {
  driverGone.abort();
  await working;
  await runners.close();
  await tidied;
  process.exit();
}

if (process.connected) process.on('disconnect', end);
else void end();
send({ kind: 'ready' });
