// The packages that a project installs itself, to deploy a stack or to emulate one.

import { readFileSync } from 'node:fs';
import { packageFile } from '../runtime/package-files.js';

export const OFFLINE_PACKAGES = ['serverless', 'serverless-offline', 'dynalite', 'fauxqs'] as const;

/** It names the versions that fanray is tested with. Left to itself, npm would fetch a framework that needs a login. */
export function installLine(names: readonly string[]): string {
  const { devDependencies } = JSON.parse(readFileSync(packageFile('package.json'), 'utf8'));
  // Some shells give `^` and `~` a meaning of their own.
  return `npm install --save-dev ${names.map((name) => `${name}@${devDependencies[name].replace(/^[~^]/, '')}`).join(' ')}`;
}
