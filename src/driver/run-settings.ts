import type { RunAddress } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import type { TailPolicy } from './batch-size.js';
import type { Slots } from './dispatcher.js';
import type { ItemList } from './items.js';
import type { Outcomes } from './outcomes.js';

export interface RunSettings {
  address: RunAddress;
  code: Code;
  slots: Slots;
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
  rateLimit?: number;
  memoryMb?: number;
  /** What else must be stored before the first batch is sent. */
  prepare?(): Promise<void>;
}

/** Where a run gets its items, and where their outcomes go. */
export interface Feed {
  /** How many items have yet to be taken, where that is known. */
  remaining(): number | undefined;
  /** Up to `count` new items, or nothing if none should go yet. */
  take(count: number, maxBytes: number): ItemList | undefined;
  /** Whether there is room for the results of a batch that starts with this item. */
  hasRoomFor(index: number): boolean;
  deliver(outcomes: Outcomes): void;
  fail(error: unknown): void;
}

export interface RunCounts {
  invocations: number;
  retries: number;
  costUsd: number;
}

/** One partition takes about a thousand writes a second, and each attempt in flight writes a few. */
export function partitionsFor(concurrency: number): number {
  return Math.min(MAX_PARTITIONS, Math.ceil(concurrency / 100));
}

export const MAX_PARTITIONS = 64;
