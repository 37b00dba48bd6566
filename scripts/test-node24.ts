// npm run test:node24 -- [vitest's arguments]: runs the tests under Node 24, with this Node as the other one.
import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { exitStatus, PROJECT, runStep } from '../localstack/processes.js';

const VERSION = '24.21.0';

// Not a dependency of the project: its `node` would then run every npm script.
const prefix = join(PROJECT, '.cache', `node-${VERSION}`);
const name = `node-${process.platform === 'darwin' && process.arch === 'arm64' ? 'bin-' : ''}${process.platform}-${process.arch}`;
const node = join(prefix, 'node_modules', name, 'bin', 'node');
if (!existsSync(node))
  await runStep('npm', ['install', '--silent', '--no-save', '--prefix', prefix, `${name}@${VERSION}`]);

const env = { ...process.env, OTHER_NODE: process.execPath, PATH: dirname(node) + delimiter + process.env.PATH };
const args = [join(PROJECT, 'node_modules/vitest/vitest.mjs'), 'run', ...process.argv.slice(2)];
process.exitCode = await exitStatus(spawn(node, args, { cwd: PROJECT, env, stdio: 'inherit' }));
