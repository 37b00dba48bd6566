import type { Backend } from '../backends/ports.js';
import type { Engine } from '../driver/engine.js';
import { RateLimit } from '../driver/rate-limit.js';
import { partitionsFor, type RunSettings } from '../driver/run-settings.js';
import { newId } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import type { MapOptions } from './options.js';

const MIB = 2 ** 20;

/** Where a run stands among the others. `slots` and `rate` are given where it shares its own with some of them. */
export interface Placement
  extends Pick<RunSettings, 'reportScope' | 'calling' | 'depth' | 'itemsPerRunner' | 'rate' | 'answer' | 'holds'>,
    Partial<Pick<RunSettings, 'slots'>> {
  keeper?: string;
}

/** Fills in the defaults. */
export function planRun(
  engine: Engine,
  code: Code,
  options: MapOptions,
  { keeper, ...placement }: Placement,
  generation?: string,
): RunSettings {
  const { concurrency, batchSize = 'auto', itemConcurrency = 1, adaptiveTailBatching = true } = options;
  const slots = placement.slots ?? (concurrency === undefined ? engine.slots : { cap: concurrency, used: 0 });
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
    ...placement,
    address,
    // Other captured values need the function made anew, which would undo what an initializer has done.
    code: keeper === undefined ? code : { ...code, program: { ...code.program, keeper: `${keeper} ${code.captured}` } },
    resources: options.resources && { ...options.resources },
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
    rate:
      placement.rate ?? (options.rateLimit === undefined ? undefined : new RateLimit(options.rateLimit, engine.clock)),
    memoryMb: executorMemoryMb(engine.backend, options.memoryMb),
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
