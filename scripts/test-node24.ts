// npm run test:node24 -- [vitest's arguments]: runs the tests under Node 24, with this Node as the other one.
import { spawn } from 'node:child_process';
import { delimiter, dirname, join } from 'node:path';
import { exitStatus } from '../src/emulation/processes.js';
import { PROJECT } from './project.js';
import { node24 } from './tools.js';

const node = await node24();
const env = { ...process.env, OTHER_NODE: process.execPath, PATH: dirname(node) + delimiter + process.env.PATH };
const args = [join(PROJECT, 'node_modules/vitest/vitest.mjs'), 'run', ...process.argv.slice(2)];
process.exitCode = await exitStatus(spawn(node, args, { cwd: PROJECT, env, stdio: 'inherit' }));
