#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { describeThrown, quote } from '../protocol/errors.js';
import { nearestName } from '../runtime/option-rules.js';
import { packageFile } from '../runtime/package-files.js';
import { type Command, Exit } from './command.js';
import { doctor } from './doctor.js';
import { init } from './init.js';

const COMMANDS: Record<string, Command> = { init, doctor };

const HELP = `Usage: fanray <command> [options]

Commands:
${Object.entries(COMMANDS)
  .map(([name, { summary }]) => `  ${name.padEnd(8)} ${summary}`)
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
  let values: Record<string, unknown>;
  try {
    const flags = Object.fromEntries(command.flags.map((flag) => [flag, { type: 'string' } as const]));
    ({ values } = parseArgs({ args, options: { ...flags, help: { type: 'boolean', short: 'h' } } }));
  } catch (error) {
    return mistake(`fanray ${name}: ${(error as Error).message}\nRun \`fanray ${name} --help\` for its options.`);
  }
  return values.help ? say(command.help) : command.run(values as Record<string, string>);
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
    console.error(`fanray: ${isMistake ? error.message : describeThrown(error)}`);
    process.exitCode = isMistake ? Exit.usage : Exit.failure;
  },
);
