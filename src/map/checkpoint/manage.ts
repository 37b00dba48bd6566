import { warnOfExtra } from '../../protocol/warnings.js';
import { checkValue } from '../../runtime/option-rules.js';
import { currentRuntime } from '../../runtime/runtime.js';
import { aCheckpointName } from '../options.js';
import { type CheckpointInfo, readCheckpoints, removeCheckpoint } from './heads.js';

/** The checkpoints of the current backend, by name. */
export async function listCheckpoints(): Promise<CheckpointInfo[]> {
  warnOfExtra('listCheckpoints', arguments, 0);
  return readCheckpoints(await currentRuntime().engine());
}

/** Deletes a checkpoint and its results. Resolves to whether there was one. */
export async function deleteCheckpoint(name: string): Promise<boolean> {
  warnOfExtra('deleteCheckpoint', arguments, 1);
  checkValue('deleteCheckpoint: the name', name, aCheckpointName);
  const runtime = currentRuntime();
  await runtime.settled(name);
  return removeCheckpoint(await runtime.engine(), name);
}
