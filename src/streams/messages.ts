// The arguments and results of a stream's tasks. An `id` is that of a step, by which a worker finds the step's
// function.

import type { ColumnType } from '../files/parquet/column-types.js';
import type { WriteSettings } from '../files/rows/settings.js';
import type { FileTask } from '../files/rows/tasks.js';
import type { BadRow } from '../options/row-options.js';
import type { ObjectRef } from '../tasks/session.js';
import type { Step, WorkKind } from './graph.js';
import type { Slice } from './pieces.js';

interface StreamTask {
  index: number;
  parallelism: number;
}

/**
 * One instance of a stage, for one epoch. The task's further arguments are the states of `slots`, and then the pieces.
 */
export interface StageTask extends StreamTask {
  kind: 'stage';
  steps: { id: number; kind: WorkKind; reduce?: Step['reduce']; write?: WriteSettings; skipsBadRows?: boolean }[];
  slots: string[];
  slices: Slice[];
  rank: number;
  isLast: boolean;
  isSorted: boolean;
  isScattered: boolean;
  /** How many instances its router chooses among. */
  ways: number;
  /** The `reduce` after its `keyBy`, if that may be applied before the shuffle. */
  combiner?: number;
}

/**
 * What an epoch cost, as the maximum over its tasks: the time spent on elements, the other time, and the bytes of
 * output.
 */
export interface StageCost {
  workMs: number;
  overheadMs: number;
  /** `workMs`, as a share of all that the function's timeout allows. */
  timeShare: number;
  bytes: number;
}

export interface StageResult extends StageCost {
  /** `to` is the instance that its router chose. */
  pieces: { to: number; count: number; ref: ObjectRef<Buffer> }[];
  states: [slot: string, ref: ObjectRef<Buffer>][];
  badRows: BadRow[];
  /** The file that its `write` has made, if there were any rows. */
  part?: { ref: ObjectRef<Buffer>; rows: number; schema: ColumnType };
}

export type StreamWork = StageTask | SourceTask | FileTask;

/**
 * One instance of a source class, for as long as its worker lasts. The task's further argument is its state, if any.
 */
export interface SourceTask extends StreamTask {
  kind: 'source';
  id: number;
  lingerMs: number;
  epochSize: number | undefined;
  needsState: boolean;
}

/**
 * A source's task yields this first. Then, for each piece, it yields the piece, its states and a {@link SourceNote}.
 */
export interface SourceHello {
  /** Differs for each run of the task, which the engine may repeat after a fault. */
  attemptId: string;
  isResumable: boolean;
}

export interface SourceNote {
  attemptId: string;
  count: number;
  bytes: number;
  isEnd: boolean;
}

/**
 * Names one part of an instance's state: that of a class, or the values of a `reduce`. A `part` is a file that is yet to be
 * published, and its index is its number. It is part of the stored format.
 */
export function slotOf(id: number, index: number, part: 'own' | 'keyed' | 'part'): string {
  return `${id}/${index}/${part}`;
}
