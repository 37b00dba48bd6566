// Installs what only some tests need, into `.cache`.
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { runStep } from '../src/emulation/processes.js';
import { PROJECT } from './project.js';

/** Resolves to the package's folder. `proof` is a file that it has once it is whole. */
async function install(name: string, version: string, proof: string, env = process.env): Promise<string> {
  const prefix = join(PROJECT, '.cache', `${name}-${version}`);
  const dir = join(prefix, 'node_modules', name);
  if (!existsSync(join(dir, proof)))
    await runStep('npm', ['install', '--loglevel=error', '--no-save', '--prefix', prefix, `${name}@${version}`], {
      env,
    });
  return dir;
}

/** It is not a dependency of the project, as its `node` would then run every npm script. */
export async function node24(): Promise<string> {
  const { platform, arch } = process;
  const name = `node-${platform === 'darwin' && arch === 'arm64' ? 'bin-' : ''}${platform}-${arch}`;
  return join(await install(name, '24.21.0', 'bin/node'), 'bin/node');
}

/** AWS's own runtime client. It compiles for a few minutes, against the headers that came with this Node. */
export function runtimeClient(): Promise<string> {
  const env = { ...process.env, npm_config_nodedir: dirname(dirname(process.execPath)) };
  return install('aws-lambda-ric', '4.0.2', 'rapid-client.node', env);
}
