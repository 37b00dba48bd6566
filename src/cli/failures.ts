// `fanray failures`, which groups the failed items of a checkpoint by their errors.

import { inspect } from 'node:util';
import { currentRuntime } from '../api/runtime.js';
import { getOrInsert } from '../common/collections.js';
import { describeThrown, quote, type TaskError } from '../common/errors.js';
import { toJson } from '../common/json.js';
import { readEntries } from '../map/checkpoint/read.js';
import { anInteger, checkValue } from '../options/rules.js';
import { showCount } from '../report/figures.js';
import { plainText } from '../report/printer.js';
import { shortened } from '../report/spans.js';
import { type Command, Exit } from './command.js';
import { connected, HYPHEN_HELP, WHERE_FLAGS, WHERE_HELP } from './connection.js';
import { noteOnJob } from './jobs.js';
import { jsonArrayOf } from './table.js';

/** Further kinds of error are counted together, and a terminal is shown only the commonest. */
const MOST_GROUPS = { kept: 10_000, shown: 20 };

const OTHERS = '(errors of further kinds)';

interface Group {
  /** The first of its messages. */
  error: string;
  count: number;
  samples: { index: number | undefined; arg: unknown; error: string; attempts: number }[];
}

export const failures: Command = {
  summary: "List a job's or a checkpoint's failed items, grouped by error",
  help: `Usage: fanray failures <name> [--samples <count>] [--json] [options]

Errors are one group if they differ only in addresses, paths, quoted text, the item itself, or numbers other than a
status code. \`fanray export\` writes every item.
${HYPHEN_HELP}

  --samples <count>  How many items to show of each group. Default: 3
  --json             Print an array of { error, count, samples }
${WHERE_HELP}`,
  flags: [...WHERE_FLAGS, 'samples'],
  switches: ['json'],
  operands: [1],
  async run({ flags, switches, operands: [name = ''] }) {
    const samples = Number(flags.samples ?? 3);
    checkValue('--samples', Number.isNaN(samples) ? flags.samples : samples, anInteger(0));
    return connected(flags, async () => {
      const groups = new Map<string, Group>();
      try {
        for await (const { error } of readEntries(await currentRuntime().engine(), name, true))
          count(groups, error as TaskError, samples);
      } catch (error) {
        // What could be read of a damaged checkpoint is still worth showing.
        if (groups.size > 0) print(name, groups, switches.has('json'));
        throw error;
      }
      print(name, groups, switches.has('json'));
      await noteOnJob(name, { failed: totalOf([...groups.values()]) });
      return Exit.success;
    });
  },
};

function count(groups: Map<string, Group>, failure: TaskError, mostSamples: number): void {
  const { index, arg, attempts, message } = failure;
  const error = 'cause' in failure ? describeThrown(failure.cause) : message.replace(/^.*?: /, '');
  const kind = kindOf(error, arg);
  const isKept = groups.has(kind) || groups.size < MOST_GROUPS.kept;
  const group = getOrInsert(groups, isKept ? kind : OTHERS, () => ({
    error: isKept ? error : OTHERS,
    count: 0,
    samples: [],
  }));
  if (group.count++ < mostSamples) group.samples.push({ index, arg, error, attempts });
}

/** Leaves out of a message what differs from item to item. */
export function kindOf(message: string, arg: unknown): string {
  const own = typeof arg === 'number' || (typeof arg === 'string' && arg.length > 2) ? String(arg) : undefined;
  const text = message
    .slice(0, 1000)
    .replace(/\b\w+:\/\/\S+|(?<=^|\s)\.{0,2}\/\S+|"[^"]*"|(?<!\w)'[^']*'|\b(?=[a-f-]*\d)[\da-f-]{8,}\b/gi, '*');
  const general = typeof arg === 'string' && own !== undefined ? text.replaceAll(own, '*') : text;
  const isStatus = (digits: string, at: number): boolean =>
    /^[45]\d\d$/.test(digits) &&
    digits !== own &&
    /(^|Error:|status|code|HTTP|response|returned|got)\W*$/i.test(general.slice(0, at));
  return general.replace(/\d+/g, (digits, at: number) => (isStatus(digits, at) ? digits : '*'));
}

function totalOf(groups: readonly Group[]): number {
  return groups.reduce((sum, group) => sum + group.count, 0);
}

function print(name: string, byKind: ReadonlyMap<string, Group>, isJson: boolean): void {
  const groups = [...byKind.values()].sort((a, b) => b.count - a.count);
  if (isJson) {
    console.log(jsonArrayOf(groups.map((group) => toJson(group) as object)));
    return;
  }
  const total = totalOf(groups);
  const oneLine = (text: string): string => shortened(plainText(text.replace(/\s*\n\s*/g, ' ')));
  const lines = [`${total === 0 ? 'No' : showCount(total)} ${total > 1 ? 'items' : 'item'} of ${quote(name)} failed.`];
  for (const { error, count, samples } of groups.slice(0, MOST_GROUPS.shown)) {
    lines.push('', `${showCount(count)} × ${oneLine(error)}`);
    for (const { index, arg } of samples)
      lines.push(
        `    ${index === undefined ? '' : `item ${index}: `}${oneLine(inspect(arg, { breakLength: Number.POSITIVE_INFINITY }))}`,
      );
  }
  if (groups.length > MOST_GROUPS.shown)
    lines.push('', `--json lists the other ${showCount(groups.length - MOST_GROUPS.shown)} kinds of error.`);
  console.log('%s', lines.join('\n'));
}
