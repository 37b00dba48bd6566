// The interface through which the driver reads every kind of source.

import type { Engine } from '../../driver/engine.js';
import type { HeldInput } from '../../map/input.js';
import type { RunOptions } from '../../options/stream-options.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import type { PlanNode, Stage } from '../plan.js';
import type { Piece } from './partition.js';
import type { EpochQuota } from './sizing.js';
import type { StreamTasks } from './tasks.js';

/** What one source gives to one epoch. */
export interface SourceOutput {
  pieces: Piece[];
  /** How much was taken, in the unit of the source's quota: elements, or bytes of text. */
  amount: number;
  /** For text, the size of all its chunks together. */
  textBytes?: number;
  /** Where a later run would go on after this epoch, as JSON. This is part of the stored format. */
  position: unknown;
  states?: [slot: string, value: EncodedValue][];
  isEnd: boolean;
}

/** A source, as the driver reads it. */
export interface EpochSource {
  readonly quota: EpochQuota;
  /**
   * How much is ready. With `some`, more may come soon. With `enough`, the quota is full or the source has ended or
   * failed.
   */
  readonly has: 'none' | 'some' | 'enough';
  /** Whether the source has given part of a piece. It has no position until it has given the rest. */
  readonly isMidPiece?: boolean;
  take(): Promise<SourceOutput>;
  close(): Promise<unknown>;
}

export interface EpochSourceParts {
  engine: Engine;
  tasks: StreamTasks;
  node: PlanNode;
  /** The script's iterables, which have been held since the stream was started. */
  inputs: ReadonlyMap<PlanNode, HeldInput>;
  stage: Stage;
  /** The largest parallelism in the stream. */
  width: number;
  options: RunOptions;
  /** The position that a checkpoint has stored, if there is one. */
  position: unknown;
  states: ReadonlyMap<string, EncodedValue>;
  /** Called whenever `has` may have changed. */
  onChange(): void;
}
