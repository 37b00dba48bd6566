import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { inject } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { freshDir, writeFiles } from './folders.js';

export function tarball(): string {
  return join(inject('shared'), readdirSync(inject('shared')).find((name) => name.endsWith('.tgz')) as string);
}

/**
 * A project outside the checkout that has the packed package. It needs no registry: the dependencies that the package
 * declares, and `others`, are linked from the checkout.
 */
export function installedProject(
  files: Record<string, string | Uint8Array> = {},
  others: string[] = [],
  dir = freshDir(),
): string {
  const home = join(dir, 'node_modules/fanray');
  mkdirSync(home, { recursive: true });
  execFileSync('tar', ['-xzf', tarball(), '-C', home, '--strip-components=1']);
  const { dependencies } = JSON.parse(readFileSync(join(home, 'package.json'), 'utf8'));
  for (const name of [...Object.keys(dependencies), ...others]) {
    mkdirSync(dirname(join(dir, 'node_modules', name)), { recursive: true });
    symlinkSync(join(PROJECT, 'node_modules', name), join(dir, 'node_modules', name));
  }
  return writeFiles(dir, { 'package.json': '{ "private": true }', ...files });
}

/** The variables that put a program on each backend. */
export function backendEnvs(): [backend: string, env: Record<string, string | undefined>][] {
  return [
    ['local', { FANRAY_STACK: undefined }],
    ['stack', inject('stackEnv')],
  ];
}
