// A checkpoint's name leads to one row, its head, which names the generation that holds the results.

import { readRange, readRow } from '../../backends/ports.js';
import { CheckpointError, quote } from '../../common/errors.js';
import { warn } from '../../common/warnings.js';
import type { Engine } from '../../driver/engine.js';
import type { MapOptions } from '../../options/map-options.js';
import { CHECKPOINTS_PARTITION, checkpointRowKey, newId } from '../../protocol/addresses.js';
import type { Identity } from '../../protocol/archive.js';
import { DamagedData } from '../../protocol/blob.js';
import { expiryFrom, isCount, type Row, readBody, writeBody } from '../../protocol/rows.js';
import { purgeGeneration } from './generation.js';

/** A stored checkpoint, as `listCheckpoints` describes it. */
export interface CheckpointInfo {
  /** What was given as the option `checkpoint`. */
  name: string;
  /** When it was first used, or last recomputed. */
  createdAt: Date;
}

/** The row that leads from a checkpoint's name to its results. */
interface Head {
  name: string;
  /** Absent once the checkpoint is deleted. */
  current?: { generation: string; codeId: string; createdAt: number; surroundings?: Identity['surroundings'] };
  /** Earlier generations whose data may not all be gone yet. */
  retired: string[];
}

function readHead(row: Row, what: string): Head {
  return readBody<Head>(row, what, ({ name, current, retired }) => {
    const isWhole = typeof current?.generation === 'string' && isCount(current.createdAt);
    return typeof name === 'string' && Array.isArray(retired) && (current === undefined || isWhole);
  });
}

/** Applies `change` to a head, again if another driver wrote it in between. Returning the same head writes nothing. */
async function updateHead(
  engine: Engine,
  name: string,
  mayReset: boolean,
  change: (head: Head) => Head | Promise<Head>,
): Promise<Head> {
  const { records } = engine.backend;
  const key = checkpointRowKey(name);
  for (;;) {
    const row = await readRow(records, key);
    let before: Head = { name, retired: [] };
    let isDamaged = false;
    try {
      if (row !== undefined) before = readHead(row, `The checkpoint ${quote(name)}`);
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      isDamaged = true;
      if (!mayReset) {
        throw new CheckpointError(
          `${error.message}, so its results cannot be found. Restore it from a backup, or start afresh with ` +
            "onCodeChange: 'recompute' or deleteCheckpoint().",
        );
      }
    }
    const after = await change(before);
    if (after === before && !isDamaged) return after;
    const date = engine.clock.date();
    const isSpent = after.current === undefined && after.retired.length === 0;
    const written = { ...key, state: 'head', owner: newId(date), body: writeBody(after) };
    const condition = { absent: row === undefined, states: [row?.state ?? 'head'], owner: row?.owner ?? written.owner };
    const expiry = isSpent ? { expiresAt: expiryFrom(date) } : {};
    if (await records.put({ row: { ...written, ...expiry }, condition })) return after;
  }
}

function retire({ name, current, retired }: Head): Head {
  return { name, retired: current === undefined ? retired : [...retired, current.generation] };
}

async function purgeRetired(engine: Engine, { name, retired }: Head): Promise<void> {
  if (retired.length === 0) return;
  for (const generation of retired) await purgeGeneration(engine, generation);
  await updateHead(engine, name, true, (head) => ({
    ...head,
    retired: head.retired.filter((generation) => !retired.includes(generation)),
  }));
}

/** Gives the generation that an execution should replay from and add to, and starts one if need be. */
export async function openGeneration(
  engine: Engine,
  name: string,
  identity: Partial<Identity>,
  onCodeChange: MapOptions['onCodeChange'] = 'error',
): Promise<string> {
  const { id: codeId = '', surroundings } = identity;
  const head = await updateHead(engine, name, onCodeChange === 'recompute', async (head) => {
    const { current } = head;
    const isFormer = current?.codeId.startsWith('1:') === true && current.codeId === (await identity.formerId?.());
    const changed = Object.keys(surroundings ?? {}).filter(
      (key) => ![undefined, surroundings?.[key]].includes(current?.surroundings?.[key]),
    );
    const isSame = isFormer || current?.codeId === codeId;
    if (current !== undefined && onCodeChange === 'reuse') {
      return current.codeId === codeId && changed.length === 0
        ? head
        : { ...head, current: { ...current, codeId, surroundings } };
    }
    if (current !== undefined && isSame) {
      warnOfSurroundings(name, isFormer && identity.hasSetup ? undefined : changed);
      return isFormer ? { ...head, current: { ...current, codeId, surroundings } } : head;
    }
    if (current !== undefined && onCodeChange === 'error') {
      throw new CheckpointError(
        `The checkpoint ${quote(name)} was made by other code: the function, something that it imports or a value ` +
          "that it captures has changed. Pass onCodeChange: 'reuse' to keep its results, or 'recompute' to discard " +
          'them, or use another name. Nothing was changed.',
      );
    }
    const createdAt = Math.floor(engine.clock.date());
    return { ...retire(head), current: { generation: newId(createdAt), codeId, createdAt, surroundings } };
  });
  await purgeRetired(engine, head);
  return head.current?.generation as string;
}

/** Without `changed`, the results are of format 1, whose workers did not get the script's set-up. */
function warnOfSurroundings(name: string, changed: readonly string[] | undefined): void {
  if (changed?.length === 0) return;
  const how =
    changed === undefined
      ? "by an earlier fanray, whose workers did not get the script's settings or the state of its modules"
      : `with another value of ${changed.join(' and ')}, which the function reads`;
  warn({
    code: 'FANRAY_CHECKPOINT_SURROUNDINGS',
    message:
      `The checkpoint ${quote(name)} was made ${how}. Its results are replayed as they are. If that is wrong, use ` +
      "another name or deleteCheckpoint(). If it is right, pass onCodeChange: 'reuse'.",
  });
}

/** Removes what an execution stored after its checkpoint was deleted or recomputed under it. */
export async function purgeIfSuperseded(engine: Engine, name: string, generation: string): Promise<void> {
  const row = await readRow(engine.backend.records, checkpointRowKey(name));
  if (row !== undefined && generationIn(row, name) !== generation) await purgeGeneration(engine, generation);
}

/** The generation that holds a checkpoint's results, if there is such a checkpoint. */
export async function findGeneration(engine: Engine, name: string): Promise<string | undefined> {
  const row = await readRow(engine.backend.records, checkpointRowKey(name));
  return row && generationIn(row, name);
}

function generationIn(row: Row, name: string): string | undefined {
  return readHead(row, `The checkpoint ${quote(name)}`).current?.generation;
}

export async function removeCheckpoint(engine: Engine, name: string): Promise<boolean> {
  let existed = false;
  const head = await updateHead(engine, name, true, (head) => {
    existed ||= head.current !== undefined;
    return head.current === undefined ? head : retire(head);
  });
  await purgeRetired(engine, head);
  return existed;
}

export async function readCheckpoints(engine: Engine): Promise<(CheckpointInfo & { generation: string })[]> {
  const checkpoints = [];
  for (const row of await readRange(engine.backend.records, { partition: CHECKPOINTS_PARTITION })) {
    try {
      const { name, current } = readHead(row, `The checkpoint record ${row.sort}`);
      if (current !== undefined)
        checkpoints.push({ name, createdAt: new Date(current.createdAt), generation: current.generation });
    } catch (error) {
      engine.warn(`Not listed: ${(error as Error).message}`);
    }
  }
  return checkpoints.sort((a, b) => (a.name < b.name ? -1 : 1));
}
