// `fanray export`, which writes a checkpoint's items to a file.

import { randomUUID } from 'node:crypto';
import { createWriteStream, existsSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { readCheckpoint } from '../api/jobs.js';
import { FanrayError, quote } from '../common/errors.js';
import { toJson } from '../common/json.js';
import { showCount } from '../report/figures.js';
import { type Command, Exit } from './command.js';
import { connected, HYPHEN_HELP, WHERE_FLAGS, WHERE_HELP } from './connection.js';
import { noteOnJob } from './jobs.js';

export const exportItems: Command = {
  summary: "Write a job's or a checkpoint's items to a file",
  help: `Usage: fanray export <name> <file> [--overwrite] [options]

Writes JSON Lines: { arg, value } for each item that has succeeded, and { arg, error } for each that has failed. The
file appears whole or not at all.
${HYPHEN_HELP}

  --overwrite        Replace the file if it exists
${WHERE_HELP}`,
  flags: WHERE_FLAGS,
  switches: ['overwrite'],
  operands: [2],
  async run({ flags, switches, operands: [name = '', file = ''] }) {
    if (!/\.(jsonl|ndjson)$/i.test(file))
      throw new TypeError(`export writes JSON Lines, so ${quote(file)} must end in .jsonl.`);
    if (existsSync(file) && !switches.has('overwrite'))
      throw new FanrayError(`${quote(file)} exists. Pass --overwrite to replace it.`);
    return connected(flags, async () => {
      const changes = new Set<string>();
      let [items, failed] = [0, 0];
      async function* lines(): AsyncGenerator<string> {
        for await (const { arg, value, error } of readCheckpoint(name)) {
          items++;
          failed += Number(error !== undefined);
          const row = error
            ? { arg, error: { name: error.name, message: error.message, cause: error.cause } }
            : { arg, value };
          yield `${JSON.stringify(toJson(row, (how) => changes.add(how)))}\n`;
        }
      }
      const draft = `${file}.${randomUUID()}.draft`;
      await pipeline(lines(), createWriteStream(draft))
        .then(() => rename(draft, file))
        .finally(() => rm(draft, { force: true }));
      console.log(`Wrote ${showCount(items)} items to ${quote(file)}, of which ${showCount(failed)} had failed.`);
      if (changes.size > 0) console.error(`fanray: JSON lacks some types, so the file has ${[...changes].join(', ')}.`);
      await noteOnJob(name, { items, failed });
      return Exit.success;
    });
  },
};
