import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT, runStep } from './processes.js';

/** The path of a command in a virtual environment that holds `requirements`. It is made on first use. */
export async function pythonTool(command: string, requirements = 'localstack/requirements.txt'): Promise<string> {
  const venv = join(PROJECT, '.cache', `venv-${requirements.split('/')[0]}`);
  const [wanted, installed] = [join(PROJECT, requirements), join(venv, 'installed.txt')];
  if (!existsSync(installed) || readFileSync(installed, 'utf8') !== readFileSync(wanted, 'utf8')) {
    console.error(`Installing ${requirements} into a virtual environment.`);
    rmSync(venv, { recursive: true, force: true });
    await runStep('python3', ['-m', 'venv', venv]).catch((error: Error) => {
      throw new Error(`${command} needs Python 3.10 or later, with venv, as \`python3\`. ${error.message}`);
    });
    await runStep(join(venv, 'bin', 'pip'), ['install', '--quiet', '--disable-pip-version-check', '-r', wanted]);
    writeFileSync(installed, readFileSync(wanted));
  }
  return join(venv, 'bin', command);
}
