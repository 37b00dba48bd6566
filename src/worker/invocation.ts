// What an executor has and does in every invocation, whether it runs a batch or an actor.

import { randomBytes } from 'node:crypto';
import { isMainThread } from 'node:worker_threads';
import { readRow, type SharedBatch, type TimedStorage } from '../backends/ports.js';
import { onAbort } from '../common/async.js';
import { systemClock } from '../common/clock.js';
import type { ByteCache } from '../common/collections.js';
import { PollingLoop, type PollResult } from '../common/polling-loop.js';
import type { RowKey } from '../protocol/addresses.js';
import { DRIVER_HEARTBEAT_MS } from '../protocol/events.js';
import { addUsage, computeUsage, noUsage, processMeter, type UsageReport, usageOf } from '../protocol/usage.js';
import type { Runners } from './runner.js';

/** An item that starts later than this share of the function's time is unlikely to finish in it. */
export const STARTING_SHARE = 0.6;

/** An item that was cut off with less than this share of the function's time is not to blame. */
export const FAIR_SHARE = 2 / 3;

export const REDEPLOYED = 'the stack was redeployed with another version of fanray. Run the script again';

/** A driver that has missed this many heartbeats is taken to be gone. */
const MISSED_DRIVER_HEARTBEATS = 4;

/** An event that comes this soon after the process was ready is the one that the process was started for. */
const COLD_WITHIN_MS = 200;

/** What a row holds besides the parts that vary in size. */
const ROW_BYTES = 300;

export interface ExecutorHost extends TimedStorage {
  runners: Runners;
  /** The large values that this executor has fetched or made. */
  objects: ByteCache;
  meter?: InvocationMeter;
  /** The time until the platform ends this invocation. */
  remainingMs: number;
  /** A map's results of up to this size go in their record, unless a checkpoint keeps them. */
  inlineResultBytes?: number;
  /** Given if the executor is inside its driver. */
  shared?: SharedBatch;
  /** Given where the platform can tell that the driver has ended. Without it, the driver's heartbeats are watched. */
  driverGone?: AbortSignal;
}

/** How much of an invocation's time its work may take. The rest is left for storing the results. */
export function usableMs(remainingMs: number): number {
  return remainingMs - Math.min(Math.max(remainingMs / 10, 2000), remainingMs / 3, 15_000);
}

/**
 * Calls `onGone` once the driver has ended, and returns a function that stops watching. `heartbeats` is the row that
 * the driver keeps writing. Without it, only the platform's own signal counts.
 */
export function watchDriver(
  heartbeats: RowKey | undefined,
  heartbeatMs: number,
  { records, clock, driverGone }: Pick<ExecutorHost, 'records' | 'clock' | 'driverGone'>,
  onGone: () => void,
): () => void {
  if (driverGone?.aborted) onGone();
  if (driverGone !== undefined) return onAbort(driverGone, onGone);
  if (heartbeats === undefined) return () => {};
  // All the workers of a wide execution read this one row, so they read it as much less often as they send heartbeats.
  const everyMs = Math.max(DRIVER_HEARTBEAT_MS, 3 * heartbeatMs);
  let seen: string | undefined;
  let missed = 0;
  let isWatching = true;
  const poll = async (): Promise<PollResult> => {
    try {
      const body = (await readRow(records, heartbeats))?.body;
      missed = body === seen ? missed + 1 : 0;
      seen = body;
    } catch {
      // An outage proves nothing, as it silences the driver too.
      missed = 0;
    }
    if (isWatching && missed > 1 && missed * everyMs >= MISSED_DRIVER_HEARTBEATS * DRIVER_HEARTBEAT_MS) {
      stop();
      onGone();
    }
    return 'unchanged';
  };
  const loop = new PollingLoop(clock, { poll, waitRange: () => [everyMs, everyMs] });
  const stop = (): void => {
    isWatching = false;
    loop.stop();
  };
  loop.start();
  return stop;
}

/** Counts what one invocation uses. */
export interface InvocationMeter {
  /** Adds to the time that went on starting a runner. */
  addColdMs(ms: number): void;
  /** The usage so far. It includes the write of the row that is to carry the report and `bytes` of other fields. */
  report(bytes?: number): UsageReport;
}

/**
 * To be called once, when an executor is ready. Returns the function that starts each invocation's meter. An emulator
 * may run the executor in a thread, whose clock began long before.
 */
export function invocationMeters(
  clock = systemClock,
  meter = processMeter,
  hasOwnProcess = isMainThread,
): (memoryMb?: number) => InvocationMeter {
  const worker = randomBytes(4).toString('hex');
  let readyAt = hasOwnProcess ? clock.now() : undefined;
  return (memoryMb) => {
    // The clock began with the process, and Lambda bills the time that the process took to start.
    let coldMs = readyAt !== undefined && clock.now() - readyAt < COLD_WITHIN_MS ? readyAt : 0;
    const startedAt = clock.now() - coldMs;
    const date = Math.round(clock.date() - coldMs);
    const requests = noUsage();
    readyAt = undefined;
    meter.take();
    return {
      addColdMs(ms) {
        coldMs += ms;
      },
      report(bytes = 0) {
        const ms = Math.ceil(clock.now() - startedAt);
        const times = { worker, date, ms, coldMs: Math.round(coldMs) || undefined };
        if (memoryMb === undefined) return times;
        addUsage(requests, meter.take() ?? []);
        const write = usageOf('tableWrites', 1, Math.ceil((bytes + ROW_BYTES) / 1024));
        return { ...times, usage: addUsage(addUsage(write, requests), computeUsage(memoryMb, ms)) };
      },
    };
  };
}
