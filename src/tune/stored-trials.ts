// A study's checkpoint is a map's, whose items are the configs. This finds those that belong to the present study.

import { serialize } from 'node:v8';
import { quote } from '../common/errors.js';
import { warn, warnOfTrouble } from '../common/warnings.js';
import { CheckpointError, put, readCheckpoint } from '../index.js';
import type { Point, SearchSpace } from './search-space.js';

/** A checkpoint keeps no argument of more than twice this size, and without its config a trial is of no use. */
const MOST_CONFIG_BYTES = 32 * 1024;

export interface StoredTrial {
  point: Point;
  /** The config as it was stored, which the checkpoint is sure to know again. */
  config: object;
  hasThrown: boolean;
}

/** Gives at most `trials` for each combination of the grids, in the order in which they were started. */
export async function readStoredTrials(name: string, space: SearchSpace, trials: number): Promise<StoredTrial[]> {
  const stored: StoredTrial[] = [];
  const counts = new Map<number, number>();
  const countOf = (point: Point): number => counts.get(space.combinationOf(point)) ?? 0;
  let [foreign, surplus, isOfMap] = [0, 0, false];
  learnClasses(space);
  try {
    for await (const { arg, value, error } of readCheckpoint<object, { values?: unknown } | undefined>(name)) {
      isOfMap ||= error === undefined && !Array.isArray(value?.values);
      const points = space.pointsOf(arg);
      const [point] = points.toSorted((a, b) => countOf(a) - countOf(b));
      if (point === undefined) foreign++;
      else if (countOf(point) === trials) surplus++;
      if (point === undefined || countOf(point) === trials) continue;
      counts.set(space.combinationOf(point), countOf(point) + 1);
      stored.push({ point, config: arg, hasThrown: error !== undefined });
    }
  } catch (error) {
    // Damage is thrown after all that could be read. Other trials take the place of those that were lost.
    if (!(error instanceof CheckpointError)) throw error;
    warnOfTrouble(`tune: ${error.message}`);
  }
  if (isOfMap) throw new CheckpointError(`tune: the checkpoint ${quote(name)} was made by a map. Use another name.`);
  if (foreign > 0) {
    const message =
      `tune: ${foreign} of the trials in the checkpoint ${quote(name)} are left out of this study, as their configs are ` +
      'outside the present space, or have other constants. They stay in the checkpoint. Use another name for another space.';
    warn({ code: 'FANRAY_TRIALS_LEFT_OUT', message });
  }
  if (surplus > 0) {
    const message = `tune: the checkpoint ${quote(name)} has ${surplus} more trials than \`trials\` asks for. They are left out of this study, and may be better. Raise \`trials\` to have them.`;
    warn({ code: 'FANRAY_TRIALS_LEFT_OUT', message });
  }
  return stored;
}

/** A checkpoint gives an instance back with its class only if this process has sent one of that class before. */
function learnClasses(space: SearchSpace): void {
  try {
    put(space.given);
  } catch {
    // The map says which config cannot be sent.
  }
}

export function checkStorable(config: object): void {
  let bytes = 0;
  try {
    bytes = serialize(config).length;
  } catch {
    // V8 cannot copy every value that fanray can. The map refuses what cannot be sent.
  }
  if (bytes <= MOST_CONFIG_BYTES) return;
  throw new RangeError(
    `tune: with a checkpoint, a config can have ${MOST_CONFIG_BYTES / 1024} KiB, and this one has ${Math.ceil(bytes / 1024)}. ` +
      'Take the data out of the space, and use it in the objective directly. It is then uploaded only once.',
  );
}
