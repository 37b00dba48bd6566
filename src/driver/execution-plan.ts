// Decides the settings of an execution before it starts: its address, slots, window, limits and executor.

import type { Backend } from '../backends/ports.js';
import { type MapOptions, type ResolvedOptions, withDefaults } from '../options/map-options.js';
import { type ExecutionAddress, IN_DRIVER_SUFFIX, newId } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import type { Calling } from '../protocol/events.js';
import type { Completion } from '../protocol/records.js';
import type { HeedsStatus } from '../protocol/refusals.js';
import type { ReportScope } from '../report/report-scope.js';
import type { Slots } from './capacity.js';
import type { Engine } from './engine.js';
import type { ItemList } from './items.js';
import type { Journal } from './journal.js';
import { Limiter } from './limits/limiter.js';
import type { Caller, RequestHandler } from './worker-channel.js';

export const MAX_PARTITIONS = 64;

/** The least default window. A wider one allows longer batches, and costs little where every result is kept anyway. */
const WINDOW = { usual: 2 ** 18, gathered: 2 ** 20 };

/** What the layers above decide about an execution, besides the user's options. */
export interface Placement {
  calling: Calling;
  /** How many tasks the execution is nested in. */
  depth: number;
  /** `slots` and `limiter` are given if other executions share them. */
  slots?: Slots;
  limiter?: Limiter;
  sparesTimeouts?: boolean;
  isBatched?: boolean;
  /** Whether the caller keeps every result, as `map` does. */
  isGathered?: boolean;
  /** Is told of each batch that has completed, and until when a refusal has paused its items. */
  observer?: { onMeasured(items: ItemList, completion: Completion): void; onPause(until: number): void };
  itemsPerRunner?: number;
  poolId?: string;
  /** The objects of the refs that the function has captured, which must live as long as the execution. */
  holds?: readonly unknown[];
  /** Makes the handler for the requests of an attempt whose items start work of their own. */
  handleRequests(caller: Caller): RequestHandler;
}

export interface ExecutionSettings extends Placement {
  address: ExecutionAddress;
  code: Code;
  options: ResolvedOptions;
  scope: ReportScope;
  slots: Slots;
  limiter: Limiter;
  heedsStatus: HeedsStatus;
  /** Whether the user has said how many items a worker runs at once. */
  hasItemConcurrency: boolean;
  /** The most items that may have been read and not yet yielded. */
  window: number;
  /** The size of the executor to use. Without it, the default one is used. */
  memoryMb: number | undefined;
  /** Stores whatever else must exist before the first batch is sent. */
  prepare?(): Promise<void>;
  journal?: Journal;
  /** How long earlier drivers have worked on the same items. */
  earlierMs?: number;
}

export function planExecution(
  engine: Engine,
  code: Code,
  given: MapOptions,
  placement: Placement & { scope: ReportScope },
  generation?: string,
): ExecutionSettings {
  const options = {
    ...withDefaults({ ...given, resources: given.resources && { ...given.resources } }),
    sparesTimeouts: placement.sparesTimeouts,
  };
  const { concurrency, batchSize, itemConcurrency } = options;
  const slots = placement.slots ?? (concurrency === undefined ? engine.slots : { cap: concurrency, used: 0 });
  // One partition takes about a thousand writes a second, and each attempt in flight makes a few.
  const partitions = Math.min(MAX_PARTITIONS, Math.ceil(slots.cap / 100));
  // A very wide execution has long batches, so as not to outpace the driver, and its window needs room for them.
  const batchItems = Math.max(itemConcurrency, batchSize === 'auto' ? 0 : batchSize);
  const itemsPerSlot = Math.max(2048, Math.min(slots.cap, 8192), 2 * batchItems);
  // Other captured values need the function to be made anew, which would undo what a pool's initializer has done.
  const poolId = placement.poolId && `${placement.poolId} ${code.captured}`;
  const isInDriver = engine.backend.hasExecutorsInDriver && !needsOwnProcess(options, placement.scope, generation);
  return {
    ...placement,
    address: { id: newId(engine.clock.date()) + (isInDriver ? IN_DRIVER_SUFFIX : ''), partitions, generation },
    code: poolId === undefined ? code : { ...code, program: { ...code.program, poolId } },
    options,
    slots,
    window: options.window ?? Math.max(placement.isGathered ? WINDOW.gathered : WINDOW.usual, itemsPerSlot * slots.cap),
    limiter: placement.limiter ?? new Limiter(options, engine),
    heedsStatus: options.limits ? 'always' : options.retries > 0 ? 'for short pauses' : undefined,
    hasItemConcurrency: given.itemConcurrency !== undefined,
    memoryMb: executorMemoryMb(engine.backend, options.memoryMb),
  };
}

/**
 * An executor needs a process of its own if it must go on while the script is dead or busy: to record what has finished
 * under a checkpoint, to stop an item at its timeout, or to pass output straight on. The stages of a stream store more
 * than one thread could write for all of them.
 */
export function needsOwnProcess(
  { timeoutMs }: { timeoutMs?: number },
  { kind, logs }: Partial<Pick<ReportScope, 'kind' | 'logs'>>,
  generation?: string,
): boolean {
  return generation !== undefined || timeoutMs !== undefined || logs === 'inherit' || kind === 'stream';
}

/** The size of the smallest executor that has the wanted memory. */
export function executorMemoryMb({ memorySizesMb }: Backend, wantedMb: number | undefined): number | undefined {
  if (wantedMb === undefined) return undefined;
  const fitting = memorySizesMb.filter((sizeMb) => sizeMb >= wantedMb);
  if (fitting.length > 0) return Math.min(...fitting);
  throw new RangeError(
    `The option \`memoryMb\` is ${wantedMb}, but the largest executor has ${Math.max(...memorySizesMb)} MB. ` +
      'Ask for less, or deploy a stack with a larger size in its `memorySizes` parameter.',
  );
}
