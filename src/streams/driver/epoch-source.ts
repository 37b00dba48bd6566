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
  /** In the unit of its share. */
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
  /** `some`: more may be about to come. `enough`: it is full, or has ended or failed. */
  readonly has: 'none' | 'some' | 'enough';
  /** It has given part of a piece, and has no position until it has given the rest. */
  readonly isMidPiece?: boolean;
  take(): Promise<SourceOutput>;
  close(): Promise<unknown>;
}

export interface EpochSourceParts {
  engine: Engine;
  tasks: StreamTasks;
  node: PlanNode;
  /** The run's hold on each of the script's iterables. */
  inputs: ReadonlyMap<PlanNode, HeldInput>;
  stage: Stage;
  /** The largest parallelism in the stream. */
  width: number;
  options: RunOptions;
  /** What a checkpoint has. */
  position: unknown;
  states: ReadonlyMap<string, EncodedValue>;
  /** `has` may have changed. */
  onNews(): void;
}
