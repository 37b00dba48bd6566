// `fanray init`.

import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { installLine, OFFLINE_PACKAGES } from '../deploy/tools.js';
import { aText, checkValue, type Rule } from '../options/rules.js';
import { packageFile } from '../runtime/package-files.js';
import { findPackage } from '../shipping/bundle/packages.js';
import { type Command, Exit } from './command.js';

const OTHER_CONFIGS = ['yaml', 'json', 'js', 'cjs', 'mjs', 'ts'].map((extension) => `serverless.${extension}`);

const aService: Rule = {
  ...aText,
  expected: 'a letter followed by up to 29 letters, digits and hyphens',
  inRange: (name: string) => /^[A-Za-z][A-Za-z0-9-]{0,29}$/.test(name),
};

export const initProject: Command = {
  summary: 'Write the serverless.yml that deploys a stack from this project',
  help: `Usage: fanray init [--service <name>] [--config <file>]

Writes the serverless.yml that this project needs for \`npx serverless deploy\`. It overwrites nothing.

  --service <name>  The first part of the stack's name, <service>-<stage>. Default: fanray
  --config <file>   Another name for the file, in a project that has a serverless.yml of its own`,
  flags: ['service', 'config'],
  async run({ flags: { service = 'fanray', config } }) {
    checkValue('--service', service, aService);
    const file = config ?? 'serverless.yml';
    const text = readFileSync(packageFile('serverless.yml'), 'utf8').replace(/^service: .*/m, `service: ${service}`);
    const rival = [file, ...(config === undefined ? OTHER_CONFIGS : [])].find((name) => existsSync(name));
    if (rival === undefined) {
      writeFileSync(file, text, { flag: 'wx' });
      console.log(`Wrote ${file}.`);
    } else if (rival === file && readFileSync(file, 'utf8').includes('fanray/serverless')) {
      console.log(`Kept ${file}, which already deploys a fanray stack.`);
    } else {
      console.error(
        `${rival} already exists, and was left as it is. Run \`npx fanray init --config fanray.yml\` instead.`,
      );
      return Exit.failure;
    }
    const named = /^service: *(\S+)/m.exec(readFileSync(file, 'utf8'))?.[1];
    const flag = config === undefined ? '' : ` --config ${config}`;
    showSteps('To try it on an emulated stack, with no account:', [
      ...installSteps(OFFLINE_PACKAGES),
      `npx fanray offline${flag} -- node your-script.js`,
    ]);
    showSteps('To deploy it, with your AWS credentials and region set:', [
      ...installSteps(['serverless']),
      `npx serverless deploy${flag}`,
      `FANRAY_STACK=${named}-dev node your-script.js`,
    ]);
    return Exit.success;
  },
};

function installSteps(names: readonly string[]): string[] {
  const missing = names.filter((name) => findPackage(name, resolve()) === undefined);
  return missing.length > 0 ? [installLine(missing)] : [];
}

function showSteps(title: string, steps: readonly string[]): void {
  console.log(`\n${title}\n${steps.map((step) => `  ${step}`).join('\n')}`);
}
