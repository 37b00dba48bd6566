import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

/** A file of the installed package. It is found by the package's name, which holds when a bundler has moved this code. */
export function packageFile(path: string): string {
  return join(dirname(createRequire(import.meta.url).resolve('fanray/package.json')), path);
}
