// Installs programs that are written in Python.

import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { FanrayError } from '../common/errors.js';
import { cacheFolder, pythonLayout } from '../common/platform.js';
import { sha256 } from '../protocol/addresses.js';
import { packageFile } from '../runtime/package-files.js';
import { runStep } from './processes.js';

/** The path of a command in a virtual environment that holds `requirements`. It is made on first use. */
export async function pythonTool(command: string, requirements = 'localstack/requirements.txt'): Promise<string> {
  const wanted = packageFile(requirements);
  const venv = cacheFolder(`python-${sha256(readFileSync(wanted, 'utf8')).slice(0, 16)}`);
  const { python, programs } = pythonLayout();
  const done = join(venv, 'installed');
  if (!existsSync(done)) {
    console.error(`Installing ${command} into ${venv}.`);
    rmSync(venv, { recursive: true, force: true });
    await runStep(python, ['-m', 'venv', venv]).catch((error: Error) => {
      throw new FanrayError(`${command} needs Python 3.10 or later, with venv, as \`${python}\`. ${error.message}`);
    });
    await runStep(join(venv, programs, 'pip'), ['install', '--quiet', '--disable-pip-version-check', '-r', wanted]);
    writeFileSync(done, '');
  }
  return join(venv, programs, command);
}
