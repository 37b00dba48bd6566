#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { describeThrown, FanrayError, quote } from '../common/errors.js';
import { nearestName } from '../options/rules.js';
import { plainText } from '../report/printer.js';
import { packageFile } from '../runtime/package-files.js';
import { type Command, type CommandInput, Exit } from './command.js';
import { doctor } from './doctor.js';
import { localstack, offline } from './emulate.js';
import { exportItems } from './export.js';
import { failures } from './failures.js';
import { initProject } from './init.js';
import { attach, cancel } from './jobs.js';
import { killActor, ls, rm } from './stored.js';
import { timeline } from './timeline/command.js';

const COMMANDS: Record<string, Command> = {
  init: initProject,
  doctor,
  offline,
  localstack,
  timeline,
  ls,
  attach,
  cancel,
  failures,
  export: exportItems,
  rm,
  kill: killActor,
};

const HELP = `Usage: fanray <command> [options]

Commands:
${Object.entries(COMMANDS)
  .map(([name, { summary }]) => `  ${name.padEnd(10)} ${summary}`)
  .join('\n')}

Run \`fanray <command> --help\` for a command's options, and \`fanray --version\` for the version.
Exit status: 0 for success, 1 for a failure, 2 for a mistake in the arguments.`;

async function main([name, ...args]: string[]): Promise<number> {
  if (name === undefined) return mistake(HELP);
  if (/^(--help|-h|help)$/.test(name)) return say(HELP);
  if (/^(--version|-v)$/.test(name)) return say(JSON.parse(readFileSync(packageFile('package.json'), 'utf8')).version);
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (command === undefined) {
    return mistake(
      `fanray: there is no command ${quote(name)}. The nearest is \`${nearestName(name, Object.keys(COMMANDS))}\`.`,
    );
  }
  const { flags, switches = [], lists = [], operands = [0], help } = command;
  const hint = `Run \`fanray ${name} --help\` for its options.`;
  const options = Object.fromEntries([
    ...flags.map((flag) => [flag, { type: 'string' }]),
    ...lists.map((flag) => [flag, { type: 'string', multiple: true }]),
    ...switches.map((one) => [one, { type: 'boolean' }]),
    ['help', { type: 'boolean', short: 'h' }],
  ]);
  const { tokens } = parseArgs({ args, options, strict: false, tokens: true });
  const first = command.runsCommand ? tokens.find(({ kind }) => kind === 'positional') : undefined;
  const commandLine = args.splice(first?.index ?? args.length);
  let parsed: { values: Record<string, unknown>; positionals: string[] };
  try {
    parsed = parseArgs({ args, options, allowPositionals: operands.some(Boolean) });
  } catch (error) {
    return mistake(`fanray ${name}: ${(error as Error).message}\n${hint}`);
  }
  const { values, positionals } = parsed;
  if (values.help) return say(help);
  if (!operands.includes(positionals.length)) return mistake(`${help.split('\n')[0]}\n${hint}`);
  return command.run({
    flags: values as CommandInput['flags'],
    switches: new Set(switches.filter((one) => values[one])),
    lists: values as CommandInput['lists'],
    operands: [...positionals, ...commandLine],
  });
}

function say(text: string): number {
  console.log(text);
  return Exit.success;
}

function mistake(text: string): number {
  console.error(text);
  return Exit.usage;
}

main(process.argv.slice(2)).then(
  (status) => {
    process.exitCode = status;
  },
  (error: unknown) => {
    const isMistake = error instanceof TypeError || error instanceof RangeError;
    const text = isMistake || error instanceof FanrayError ? (error as Error).message : describeThrown(error);
    // The error of a job may hold what its items threw.
    console.error('fanray: %s', text.split('\n').map(plainText).join('\n'));
    process.exitCode = isMistake ? Exit.usage : Exit.failure;
  },
);
