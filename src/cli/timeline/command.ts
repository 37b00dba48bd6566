// `fanray timeline`.

import { writeFile } from 'node:fs/promises';
import { describeThrown, FanrayError, quote } from '../../common/errors.js';
import { type Command, Exit } from '../command.js';
import { connected, WHERE_FLAGS, WHERE_HELP } from '../connection.js';
import { loadRun } from '../runs.js';
import { timelineOf } from './lanes.js';
import { pageOf } from './page.js';
import { traceOf } from './trace.js';

const FORMATS = new Map([
  ['html', { extension: 'html', render: pageOf, use: 'Open it in a browser' }],
  ['chrome', { extension: 'json', render: traceOf, use: 'Open it in Perfetto or chrome://tracing' }],
]);

export const timeline: Command = {
  summary: "Write a run's timeline, as a page or a Chrome trace",
  help: `Usage: fanray timeline [run] [options]

The run is an id from \`fanray ls runs\`, or the start of one. Default: the latest.

  --out <file>       Default: fanray-<run>.html, or .json for a trace
  --format <format>  html, or chrome for the Chrome trace format. Default: chrome if the file ends in .json
${WHERE_HELP}`,
  flags: ['out', 'format', ...WHERE_FLAGS],
  operands: [0, 1],
  async run({ flags, operands: [id] }) {
    const format = FORMATS.get(flags.format ?? (flags.out?.toLowerCase().endsWith('.json') ? 'chrome' : 'html'));
    if (format === undefined) throw new TypeError(`--format is html or chrome, and not ${quote(flags.format ?? '')}.`);
    return connected(flags, async () => {
      const run = await loadRun(id);
      const path = flags.out ?? `fanray-${run.head.id.replace(/[^\w-]/g, '')}.${format.extension}`;
      const laid = timelineOf(run);
      await writeFile(path, format.render(laid)).catch((error: unknown) => {
        throw new FanrayError(`could not write ${quote(path)} (${describeThrown(error)}). Name another with --out.`);
      });
      for (const gap of laid.gaps) console.error(`fanray: ${gap}`);
      console.log(
        `Wrote ${quote(path)}, for the run ${quote(run.head.id)} of ${quote(run.head.script)}. ${format.use}.`,
      );
      return Exit.success;
    });
  },
};
