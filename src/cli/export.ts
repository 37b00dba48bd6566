// `fanray export`, which writes a checkpoint's items to a file.

import { readCheckpoint } from '../api/jobs.js';
import { writeRows } from '../api/rows.js';
import { describeThrown, quote, type TaskError } from '../common/errors.js';
import { pathOf } from '../files/files.js';
import { formatByName } from '../files/rows/formats.js';
import { showCount } from '../report/figures.js';
import { type Command, Exit } from './command.js';
import { connected, HYPHEN_HELP, WHERE_FLAGS, WHERE_HELP } from './connection.js';
import { noteOnJob } from './jobs.js';

export const exportItems: Command = {
  summary: "Write a job's or a checkpoint's items to a file",
  help: `Usage: fanray export <name> <file> [--overwrite] [--keep-formulas] [options]

Writes a row { arg, value } for each item that has succeeded, and { arg, error } for each that has failed. The file's
name ends in .jsonl, .csv, .tsv or .parquet, and it may be in S3. It appears whole or not at all. In CSV, the fields of an
object get columns of their own, such as value.price.
${HYPHEN_HELP}

  --overwrite        Replace the file if it exists
  --keep-formulas    In CSV, put no apostrophe before text that a spreadsheet would run (escapeFormulas: false)
${WHERE_HELP}`,
  flags: WHERE_FLAGS,
  switches: ['overwrite', 'keep-formulas'],
  operands: [2],
  async run({ flags, switches, operands: [name = '', file = ''] }) {
    const format = formatByName(pathOf('export', file));
    if (format === undefined) throw new TypeError(`${quote(file)} must end in .jsonl, .csv, .tsv or .parquet.`);
    return connected(flags, async () => {
      let failed = 0;
      async function* entries(): AsyncGenerator<object> {
        for await (const { arg, value, error } of readCheckpoint(name)) {
          failed += Number(error !== undefined);
          const row = error ? { arg, error: fieldsOf(error, format === 'jsonl') } : { arg, value };
          yield format === 'csv' ? flattened(row) : row;
        }
      }
      const options = { overwrite: switches.has('overwrite'), escapeFormulas: !switches.has('keep-formulas') };
      const { rows } = await writeRows(file, entries(), options).catch((error: Error) => {
        error.message = error.message.replace('`overwrite: true`', '--overwrite');
        throw error;
      });
      console.log(`Wrote ${showCount(rows)} items to ${quote(file)}, of which ${showCount(failed)} had failed.`);
      await noteOnJob(name, { items: rows, failed });
      return Exit.success;
    });
  },
};

/** Anything can be thrown, but a column has one type. */
function fieldsOf(error: TaskError, isAnyType: boolean): object {
  const { name, message, cause } = error;
  return { name, message, cause: isAnyType || !('cause' in error) ? cause : describeThrown(cause) };
}

function flattened(row: object): object {
  const isRecord = (value: unknown): value is object =>
    Object(value) === value && Object.getPrototypeOf(value) === Object.prototype;
  return Object.fromEntries(
    Object.entries(row).flatMap(([name, value]) =>
      isRecord(value) ? Object.entries(value).map(([field, part]) => [`${name}.${field}`, part]) : [[name, value]],
    ),
  );
}
