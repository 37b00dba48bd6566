// The functions that start, inspect and stop the script's runtime. None of them is available on a worker.

import type { Backend } from '../backends/ports.js';
import { sleep, systemClock } from '../common/clock.js';
import { closeAll } from '../common/closing.js';
import { FanrayError } from '../common/errors.js';
import { setStrict, warnOfExtra } from '../common/warnings.js';
import { openInProcessBackend } from '../in-process/backend.js';
import { openLocalBackend } from '../in-process/local-backend.js';
import { endSpareRunner } from '../in-process/spare-runner.js';
import { type CheckpointInfo, readCheckpoints, removeCheckpoint } from '../map/checkpoint/heads.js';
import { type Config, type InitOptions, readConfig } from '../options/init-options.js';
import { aCheckpointName } from '../options/map-options.js';
import { checkValue } from '../options/rules.js';
import { processMeter } from '../protocol/usage.js';
import type { RunStats } from '../report/reporter.js';
import { Runtime } from '../runtime/runtime.js';

/** A stack's backend is loaded only when it is chosen, as the AWS SDK takes longer to load than a small map to run. */
export async function openBackend(config: Config): Promise<Backend> {
  const { stack, dir, inProcess } = config;
  if (inProcess) return openInProcessBackend(dir);
  if (stack !== undefined) return (await import('../backends/aws/backend.js')).openAwsBackend(stack, config);
  return openLocalBackend(dir);
}

let current: Runtime | undefined;
let closing: Promise<void> | undefined;

/** The runtime in use. The first call starts it from the environment. */
export function currentRuntime(): Runtime {
  if (current?.isLost) {
    const { config } = current;
    void closeRuntime();
    current = newRuntime(config);
  }
  current ??= newRuntime(readConfig({}, process.env));
  return current;
}

/**
 * Gives the id of the script's run, and what the run has cost so far. A run lasts until `init` or `shutdown` is called.
 *
 * @example
 * ```ts
 * const { id, costUsd } = runStats();
 * ```
 */
export function runStats(): RunStats {
  return (current ?? currentRuntime()).report.stats;
}

/** How much work the runtime lets run at once. */
export interface RuntimeCapacity {
  /** The cap of the calls that have no `concurrency` of their own. */
  concurrency: number;
  /** The amounts that `init` was given. */
  resources: Record<string, number>;
}

/**
 * Says how much can run at once, for code that decides by itself when to start more work.
 *
 * @example
 * ```ts
 * const { concurrency } = await capacity();
 * ```
 */
export async function capacity(): Promise<RuntimeCapacity> {
  warnOfExtra('capacity', arguments, 0);
  const engine = await currentRuntime().engine();
  return { concurrency: engine.slots.cap, resources: { ...engine.capacity.totals } };
}

/**
 * Chooses where work runs, and connects. It is optional: without it, the first call takes its settings from the
 * environment.
 *
 * @throws `FanrayError` if work is running, and `BackendError` if the stack cannot be reached.
 *
 * @example
 * ```ts
 * await init({ stack: 'fanray-dev', concurrency: 500 });
 * ```
 */
export async function init(options: InitOptions = {}): Promise<void> {
  warnOfExtra('init', arguments, 1);
  const config = readConfig(options, process.env);
  // Work whose last result has just been given may need a moment to see that it is over.
  if (current?.isBusy) await sleep(systemClock);
  if (current?.isBusy) {
    throw new FanrayError('init() was called while work is running. Call it first, or after `await shutdown()`.');
  }
  void closeRuntime();
  current = newRuntime(config);
  await current.engine();
}

/**
 * Cancels what is running and frees everything. It is optional, because an idle runtime never keeps the process alive.
 *
 * @example
 * ```ts
 * await shutdown();
 * ```
 */
export async function shutdown(): Promise<void> {
  await closeRuntime();
  await closeAll();
}

/**
 * Lists the checkpoints of the current backend, sorted by name.
 *
 * @example
 * ```ts
 * for (const { name, createdAt } of await listCheckpoints()) console.log(name, createdAt);
 * ```
 */
export async function listCheckpoints(): Promise<CheckpointInfo[]> {
  warnOfExtra('listCheckpoints', arguments, 0);
  return (await readCheckpoints(await currentRuntime().engine())).map(({ name, createdAt }) => ({ name, createdAt }));
}

/**
 * Deletes a checkpoint and its results, and stops and deletes the job of that name. Resolves to whether there was one.
 *
 * @example
 * ```ts
 * await deleteCheckpoint('thumbnails');
 * ```
 */
export async function deleteCheckpoint(name: string): Promise<boolean> {
  warnOfExtra('deleteCheckpoint', arguments, 1);
  checkValue('deleteCheckpoint: the name', name, aCheckpointName);
  const runtime = currentRuntime();
  await runtime.settled(name);
  return removeCheckpoint(await runtime.engine(), name);
}

function newRuntime(config: Config): Runtime {
  const earlier = closing;
  return new Runtime(config, async () => {
    await earlier;
    // What is on the meter by now belongs to an earlier run.
    processMeter.take();
    return openBackend(config);
  });
}

async function closeRuntime(): Promise<void> {
  closing = Promise.allSettled([closing, current?.close()]).then(() => {});
  current = undefined;
  endSpareRunner();
  setStrict(false);
  await closing;
}
