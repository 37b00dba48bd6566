// `fanray ls`, `fanray rm` and `fanray kill`.

import { getActor, kill, listActors } from '../api/actors.js';
import { deleteCheckpoint, listCheckpoints } from '../api/runtime.js';
import { quote } from '../common/errors.js';
import { type Command, Exit } from './command.js';
import { connected, WHERE_FLAGS, WHERE_HELP } from './connection.js';
import { listRuns } from './runs.js';
import { tableOf } from './table.js';

const LISTS = new Map<string, () => Promise<object[]>>([
  ['runs', listRuns],
  ['checkpoints', listCheckpoints],
  ['actors', listActors],
]);

export const ls: Command = {
  summary: 'List the runs, the checkpoints or the actors',
  help: `Usage: fanray ls runs|checkpoints|actors [--json] [options]

  --json             Print an array of objects, and not a table
${WHERE_HELP}`,
  flags: WHERE_FLAGS,
  switches: ['json'],
  operands: [1],
  async run({ flags, switches, operands: [what = ''] }) {
    const list = LISTS.get(what);
    if (list === undefined) throw new TypeError(`ls lists runs, checkpoints or actors, and not ${quote(what)}.`);
    return connected(flags, async (place) => {
      const rows = await list();
      if (switches.has('json')) console.log(`[${rows.map((row) => `\n  ${asJson(row)}`).join(',')}\n]`);
      else console.log(rows.length > 0 ? tableOf(rows) : `There are no ${what} ${place}.`);
      return Exit.success;
    });
  },
};

export const rm: Command = {
  summary: 'Delete a checkpoint and its results',
  help: `Usage: fanray rm checkpoint <name> [options]

Put -- before a name that starts with a hyphen.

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

Put -- before a name that starts with a hyphen.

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

/** JSON lets characters through that a terminal would obey. */
function asJson(row: object): string {
  return JSON.stringify(row).replace(
    /[^\x20-\x7e]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
