import type { Backend } from '../backends/ports.js';
import type { Engine } from '../driver/engine.js';
import { partitionsFor, type RunSettings } from '../driver/run-settings.js';
import { newId } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import { registerRun } from './checkpoint/generation.js';
import type { MapOptions } from './options.js';

const MIB = 2 ** 20;

/** Fills in the defaults. */
export function planRun(engine: Engine, code: Code, options: MapOptions, generation: string | undefined): RunSettings {
  const { concurrency, batchSize = 'auto', itemConcurrency = 1, adaptiveTailBatching = true } = options;
  const slots = concurrency === undefined ? engine.slots : { cap: concurrency, used: 0 };
  const address = { id: newId(engine.clock.date()), partitions: partitionsFor(slots.cap), generation };
  // The batches of a very wide run are long, so as not to outpace the driver, and need the room.
  const perSlot = Math.max(
    2048,
    Math.min(slots.cap, 8192),
    2 * itemConcurrency,
    batchSize === 'auto' ? 0 : 2 * batchSize,
  );
  const { tailBatchesPerWorker = 2, tailMinBatchSize = itemConcurrency } = options;
  return {
    address,
    code,
    slots,
    batchSize,
    tail: adaptiveTailBatching ? { batches: tailBatchesPerWorker * slots.cap, minSize: tailMinBatchSize } : undefined,
    window: options.window ?? Math.max(2 ** 18, perSlot * slots.cap),
    itemConcurrency,
    timeoutMs: options.timeoutMs,
    retries: options.retries ?? 0,
    retryDelayMs: options.retryDelayMs,
    crashRetries: options.crashRetries ?? 2,
    handBack: options.handBack ?? true,
    speculate: options.speculate ?? false,
    rateLimit: options.rateLimit,
    memoryMb: executorMemoryMb(engine.backend, options.memoryMb),
    prepare: generation === undefined ? undefined : () => registerRun(engine, address),
  };
}

/** The most bytes of arguments, and again of results, that may wait to be yielded. */
export function windowBytes(concurrency: number): number {
  return Math.min(1024 * MIB, Math.max(128 * MIB, concurrency * MIB));
}

/** The smallest executor that has the memory. */
export function executorMemoryMb({ memorySizesMb }: Backend, wantedMb: number | undefined): number | undefined {
  if (wantedMb === undefined) return undefined;
  const fitting = memorySizesMb.filter((sizeMb) => sizeMb >= wantedMb);
  if (fitting.length > 0) return Math.min(...fitting);
  throw new RangeError(
    `The option \`memoryMb\` is ${wantedMb}, but the largest executor has ${Math.max(...memorySizesMb)} MB. ` +
      'Ask for less, or deploy a stack with a larger size in its `memorySizes` parameter.',
  );
}

/** How many items an input has, where it says so. */
export function knownLength(input: unknown, total: number | undefined): number | undefined {
  const { length, size } = input as { length?: unknown; size?: unknown };
  const count = total ?? length ?? size;
  return Number.isSafeInteger(count) ? (count as number) : undefined;
}
