// Reads a checkpoint without its function or its input. Nothing here writes.

import { readRow } from '../../backends/ports.js';
import { CheckpointError, quote, type TaskError } from '../../common/errors.js';
import { warn } from '../../common/warnings.js';
import type { Engine } from '../../driver/engine.js';
import { streamRowKey } from '../../protocol/addresses.js';
import {
  type BatchResults,
  INDEX_ROW_BYTES,
  inInputOrder,
  KEPT_ARG_BYTES,
  OutcomeRank,
} from '../../protocol/batch-blobs.js';
import { DamagedData } from '../../protocol/blob.js';
import { type Completion, readAttempt } from '../../protocol/records.js';
import type { Row } from '../../protocol/rows.js';
import { entryAt, entryOffsets, failureKindAt, storedKeyOf } from '../../protocol/values/entries.js';
import { readWithoutClasses } from '../../protocol/values/without-classes.js';
import { itemError } from '../results.js';
import { readAttempts } from './generation.js';
import { findGeneration } from './heads.js';
import { fetchStoredResults, readIndexes } from './replay.js';
import { type CountingRows, StoredIndex } from './stored-index.js';

/** One item of a checkpoint. It has `error` if the item has failed, and otherwise `value`. */
export type CheckpointEntry<Arg = unknown, Result = unknown> =
  { arg: Arg; value: Result; error?: undefined } | { arg: Arg; error: TaskError; value?: undefined };

const FETCHED_AHEAD = 8;

/** Of a checkpoint with more outcomes than this, listing does not work out which of them count. */
const MOST_COUNTED = 5_000_000;

/** A batch that is being read. `rows` are those that are wanted, in the input's order, and `at` is the next of them. */
interface Cursor {
  rows: number[];
  indices: number[];
  at: number;
  entryAt(row: number, index: number): CheckpointEntry;
}

/** Yields each item's outcome, in the order of the input that it was computed for. Damage is thrown at the end. */
export async function* readEntries(engine: Engine, name: string, onlyFailed = false): AsyncGenerator<CheckpointEntry> {
  const damage: DamagedData[] = [];
  const noteDamage = (_: unknown, error: unknown): undefined => {
    if (!(error instanceof DamagedData)) throw error;
    damage.push(error);
  };
  const isWanted = (rank: number): boolean =>
    rank === OutcomeRank.failure || (rank === OutcomeRank.success && !onlyFailed);
  const attempts = await readAttempts(engine, await generationOf(engine, name));
  const batches = new StoredIndex(await readIndexes(engine, attempts, noteDamage), OutcomeRank.failure, true).counting
    .filter(({ ranks }) => ranks.some(isWanted))
    .sort((a, b) => firstOf(a) - firstOf(b));
  const fetches: (Promise<BatchResults | undefined> | undefined)[] = [];
  const fetchAt = (nth: number): void => {
    const address = batches[nth]?.batch.address;
    fetches[nth] = address && fetchStoredResults(engine.backend, address).catch((error) => noteDamage(address, error));
    fetches[nth]?.catch(() => {});
  };
  for (let nth = 0; nth < FETCHED_AHEAD; nth++) fetchAt(nth);
  const cursors: Cursor[] = [];
  for (const [nth, counting] of batches.entries()) {
    const results = await fetches[nth];
    fetches[nth] = undefined;
    fetchAt(nth + FETCHED_AHEAD);
    if (results !== undefined) cursors.push(cursorOf(name, counting, results, isWanted));
    const next = batches[nth + 1];
    for (const entry of merged(cursors, next === undefined ? Number.POSITIVE_INFINITY : firstOf(next))) yield entry;
  }
  if (damage.length === 0) return;
  throw new CheckpointError(
    `${damage.length} of the batches of the checkpoint ${quote(name)} could not be read, and their items were left ` +
      `out. ${damage[0]?.message}. Run the map or submit the job again, which computes them anew.`,
  );
}

async function generationOf(engine: Engine, name: string): Promise<string> {
  const generation = await findGeneration(engine, name).catch((error: unknown) => {
    throw error instanceof DamagedData ? new CheckpointError(`${error.message}. Restore it from a backup.`) : error;
  });
  if (generation === undefined)
    throw new CheckpointError(
      `There is no checkpoint ${quote(name)}. listCheckpoints() and \`fanray ls checkpoints\` list them.`,
    );
  if (await readRow(engine.backend.records, streamRowKey(generation)))
    throw new CheckpointError(
      `The checkpoint ${quote(name)} is a stream's. It holds the state of its steps, and no results.`,
    );
  return generation;
}

/** The batches of earlier formats come first, in the order in which they were sent. */
function firstOf({ batch }: CountingRows): number {
  return batch.first ?? -1;
}

/** Takes the entries up to an index from the batches that are open, and closes those that have no more. */
function* merged(cursors: Cursor[], upTo: number): Generator<CheckpointEntry> {
  const nextOf = (cursor: Cursor | undefined): number => cursor?.indices[cursor.at] ?? Number.POSITIVE_INFINITY;
  for (;;) {
    const [cursor, second] = cursors.sort((a, b) => nextOf(a) - nextOf(b));
    if (cursor === undefined || nextOf(cursor) > upTo) return;
    const end = Math.min(upTo, nextOf(second));
    for (; cursor.at < cursor.rows.length && nextOf(cursor) <= end; cursor.at++)
      yield cursor.entryAt(cursor.rows[cursor.at] as number, nextOf(cursor));
    if (cursor.at === cursor.rows.length) cursors.shift();
  }
}

function cursorOf(
  name: string,
  counting: CountingRows,
  results: BatchResults,
  isWanted: (rank: number) => boolean,
): Cursor {
  const { outcomes, positions, kept, itemAttempt: attempts } = results;
  const order = inInputOrder(results);
  const places = [...order.rows.keys()].filter((place) =>
    isWanted(counting.ranks[order.rows[place] as number] as number),
  );
  const argOffsets = kept && entryOffsets(kept.args);
  const argAt = (row: number): unknown => {
    const entry = kept && entryAt(kept.args, argOffsets?.[positions[row] as number] as number);
    if (entry === undefined || storedKeyOf(entry) !== undefined)
      return counting.numberAt(row) ?? missingArg(name, kept !== undefined);
    const sent = readWithoutClasses(entry, 0, warnOfClass);
    return kept?.isIndexed ? (sent as unknown[])[0] : sent;
  };
  return {
    rows: places.map((place) => order.rows[place] as number),
    indices: places.map((place) => order.indices?.[place] ?? -1),
    at: 0,
    entryAt(row, index) {
      const offset = outcomes.offsets[row] as number;
      const [arg, kind] = [argAt(row), failureKindAt(outcomes.bytes, offset)];
      const detail = readWithoutClasses(outcomes.bytes, offset, warnOfClass);
      if (kind === undefined) return { arg, value: detail };
      const item = { index: index < 0 ? undefined : index, arg, attempts, isUnsendable: false };
      return { arg, error: itemError({ kind, detail }, item) };
    },
  };
}

function missingArg(name: string, wasLarge: boolean): undefined {
  const which = wasLarge
    ? `those of items that succeeded, if they are over ${KEPT_ARG_BYTES / 1024} KiB`
    : 'those that an earlier fanray was given, unless they are numbers';
  warn({
    code: 'FANRAY_ARGUMENT_NOT_STORED',
    message:
      `The checkpoint ${quote(name)} lacks some arguments: ${which}. Their \`arg\` is undefined. To pair those results ` +
      "with their items, run the map again with `withArgs`, which replays them, or use the job's results().",
  });
}

function warnOfClass(name: string): void {
  warn({
    code: 'FANRAY_CLASS_UNKNOWN',
    message:
      `A checkpoint holds instances of the class ${quote(name)}, which this process does not know, so they are read as ` +
      'plain objects with the same fields. To get instances, call registerClass() first.',
  });
}

/** What `fanray ls checkpoints` shows. A very large checkpoint has `outcomes`, which may count an item more than once. A stream's has nothing. */
export async function measureCheckpoint(
  engine: Engine,
  generation: string,
): Promise<{ completed?: number; failed?: number; outcomes?: number; bytes?: number }> {
  if (await readRow(engine.backend.records, streamRowKey(generation))) return {};
  const attempts = await readAttempts(engine, generation);
  let [outcomes, bytes] = [0, 0];
  for (const { row } of attempts) {
    const completion = completionOf(row);
    outcomes += completion?.outcomes ?? 0;
    bytes += completion?.bytes ?? 0;
  }
  bytes += outcomes * INDEX_ROW_BYTES;
  if (outcomes > MOST_COUNTED) return { outcomes, bytes };
  const counts = [0, 0];
  const index = new StoredIndex(await readIndexes(engine, attempts, () => undefined), OutcomeRank.failure);
  for (const { ranks } of index.counting)
    for (const rank of ranks) if (rank < counts.length) (counts[rank] as number)++;
  return { completed: counts[OutcomeRank.success], failed: counts[OutcomeRank.failure], bytes };
}

function completionOf(row: Row): Completion | undefined {
  try {
    const record = readAttempt(row);
    return record.state === 'done' ? record.completion : undefined;
  } catch {
    return undefined;
  }
}
