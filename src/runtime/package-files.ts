// Finds the files of the installed package.

import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

let packageDir: string | undefined;

/**
 * A file of the installed package. It is found by the package's name, which holds when a bundler has moved this code.
 */
export function packageFile(path: string): string {
  packageDir ??= dirname(createRequire(import.meta.url).resolve('fanray/package.json'));
  return join(packageDir, path);
}

/** The paths that a loader may have turned `import 'fanray'` into. */
export function entryPoints(): string[] {
  return ['dist/index.js', 'dist/bridge.cjs', 'dist/index.cjs', 'src/index.ts'].map(packageFile);
}

/** The script of a runner on this machine. */
export function localRunnerScript(): string {
  return packageFile('dist/functions/runner.cjs');
}
