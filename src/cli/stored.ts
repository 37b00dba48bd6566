// `fanray ls`, `fanray rm` and `fanray kill`.

import { getActor, kill, listActors } from '../api/actors.js';
import { currentRuntime, deleteCheckpoint } from '../api/runtime.js';
import { quote } from '../common/errors.js';
import { readCheckpoints } from '../map/checkpoint/heads.js';
import { measureCheckpoint } from '../map/checkpoint/read.js';
import { type Command, Exit } from './command.js';
import { connected, HYPHEN_HELP, WHERE_FLAGS, WHERE_HELP } from './connection.js';
import { jobRows } from './jobs.js';
import { listRuns } from './runs.js';
import { jsonArrayOf, tableOf } from './table.js';

const LISTS = new Map<string, () => Promise<object[]>>([
  ['runs', listRuns],
  ['jobs', jobRows],
  ['checkpoints', checkpointRows],
  ['actors', listActors],
]);

export const ls: Command = {
  summary: 'List the runs, the jobs, the checkpoints or the actors',
  help: `Usage: fanray ls runs|jobs|checkpoints|actors [--json] [options]

  --json             Print an array of objects, and not a table
${WHERE_HELP}`,
  flags: WHERE_FLAGS,
  switches: ['json'],
  operands: [1],
  async run({ flags, switches, operands: [what = ''] }) {
    const list = LISTS.get(what);
    if (list === undefined) throw new TypeError(`ls lists runs, jobs, checkpoints or actors, and not ${quote(what)}.`);
    return connected(flags, async (place) => {
      const rows = await list();
      if (switches.has('json')) console.log(jsonArrayOf(rows));
      else console.log(rows.length > 0 ? tableOf(rows) : `There are no ${what} ${place}.`);
      return Exit.success;
    });
  },
};

export const rm: Command = {
  summary: 'Delete a checkpoint and its results, and the job of that name',
  help: `Usage: fanray rm checkpoint <name> [options]

${HYPHEN_HELP}

${WHERE_HELP}`,
  flags: WHERE_FLAGS,
  operands: [2],
  async run({ flags, operands: [what = '', name = ''] }) {
    if (what !== 'checkpoint')
      throw new TypeError(`rm deletes a checkpoint, and not ${quote(what)}. To end an actor, use \`fanray kill\`.`);
    return connected(flags, async (place) => {
      const existed = await deleteCheckpoint(name);
      if (existed) console.log(`Deleted the checkpoint ${quote(name)} ${place}.`);
      else
        console.error(`fanray: there is no checkpoint ${quote(name)} ${place}. \`fanray ls checkpoints\` lists them.`);
      return existed ? Exit.success : Exit.failure;
    });
  },
};

export const killActor: Command = {
  summary: 'End a named actor, and delete its state',
  help: `Usage: fanray kill <name> [options]

${HYPHEN_HELP}

${WHERE_HELP}`,
  flags: WHERE_FLAGS,
  operands: [1],
  run: ({ flags, operands: [name = ''] }) =>
    connected(flags, async (place) => {
      await kill(await getActor(name));
      console.log(`Killed the actor ${quote(name)} ${place}.`);
      return Exit.success;
    }),
};

async function checkpointRows(): Promise<object[]> {
  const engine = await currentRuntime().engine();
  const rows: object[] = [];
  for (const { generation, ...info } of await readCheckpoints(engine))
    rows.push({ ...info, ...(await measureCheckpoint(engine, generation)) });
  return rows;
}
