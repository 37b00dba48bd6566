import type { RunAddress } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import type { Calling } from '../protocol/events.js';
import type { ReportScope } from '../report/report-scope.js';
import type { TailPolicy } from './batch-size.js';
import type { Resources, Slots } from './capacity.js';
import type { ItemList } from './items.js';
import type { Outcomes } from './outcomes.js';
import type { RateLimit } from './rate-limit.js';
import type { Caller, RequestHandler } from './worker-channel.js';

export interface RunSettings {
  address: RunAddress;
  code: Code;
  reportScope: ReportScope;
  /** What the function has captured refs to, which must live as long as the run. */
  holds?: readonly unknown[];
  calling: Calling;
  /** How many tasks it is nested in. */
  depth: number;
  slots: Slots;
  /** What each running item holds. */
  resources?: Resources;
  itemsPerRunner?: number;
  batchSize: number | 'auto';
  tail: TailPolicy | undefined;
  window: number;
  itemConcurrency: number;
  timeoutMs?: number;
  retries: number;
  retryDelayMs?: number;
  crashRetries: number;
  handBack: boolean;
  speculate: boolean;
  rate?: RateLimit;
  memoryMb?: number;
  /** Gives whoever answers an attempt whose items start work of their own. */
  answer(caller: Caller): RequestHandler;
  /** What else must be stored before the first batch is sent. */
  prepare?(): Promise<void>;
}

/** Where a run gets its items, and where their outcomes go. */
export interface WorkSource {
  /** Whether it has items at hand. */
  readonly hasWork: boolean;
  /** How many items have yet to be taken, where that is known. */
  remaining(): number | undefined;
  /** Up to `count` new items, or nothing if none should go yet. */
  take(count: number, maxBytes: number): ItemList | undefined;
  /** Whether there is room for the results of a batch that starts with this item. */
  hasRoomFor(index: number): boolean;
  deliver(outcomes: Outcomes): void;
  fail(error: unknown): void;
  /** No more can be sent, and nothing is in flight. Without this, it fails. */
  exhaust?(error: Error): void;
  /** What users know an item by, where that is not its index. */
  numberOf?(arg: unknown): number;
  /** Where single items can be cancelled: whether one is still to be sent again. */
  isWanted?(arg: unknown): boolean;
  /** A batch in flight has fewer open items than it had, or has completed. */
  onBatchChange?(): void;
}

export interface RunCounts {
  invocations: number;
  retries: number;
}

/** One partition takes about a thousand writes a second, and each attempt in flight writes a few. */
export function partitionsFor(concurrency: number): number {
  return Math.min(MAX_PARTITIONS, Math.ceil(concurrency / 100));
}

export const MAX_PARTITIONS = 64;
