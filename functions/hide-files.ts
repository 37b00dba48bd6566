// Preloaded into the workers of `fanray offline`. It hides from `node:fs` the files that Lambda would not have.

import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { homedir, tmpdir } from 'node:os';
import { dirname, join, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { isMainThread } from 'node:worker_threads';

const ONE_PATH =
  'access appendFile chmod exists lstat mkdir mkdtemp open openAsBlob opendir readFile readdir readlink realpath rm rmdir stat statfs truncate unlink utimes watch writeFile'.split(
    ' ',
  );
const TWO_PATHS = ['copyFile', 'cp', 'link', 'rename'];
const SYSTEM = '/bin /dev /etc /lib /lib64 /proc /sbin /sys /usr /tmp /private/tmp /private/etc'.split(' ');

const stackDir = import.meta.dirname;

/** The first folder that holds a path decides. A project or a home may lie inside a folder that Lambda has too. */
const RULES = [
  ...[stackDir, process.execPath].map((folder) => ({ folder, isVisible: true })),
  ...[process.env.FANRAY_HIDDEN_PROJECT ?? homedir(), homedir()].map((folder) => ({ folder, isVisible: false })),
  ...[...SYSTEM, dirname(stackDir), tmpdir()].map((folder) => ({ folder: resolve(folder), isVisible: true })),
];

/** A hidden path is put under a link that leads nowhere, so that each function fails in its own usual way. */
function redirect(given: unknown): unknown {
  const isPath =
    typeof given === 'string' || Buffer.isBuffer(given) || (given instanceof URL && given.protocol === 'file:');
  if (!isPath) return given;
  const path = resolve(given instanceof URL ? fileURLToPath(given) : String(given));
  const rule = RULES.find(({ folder }) => path === folder || path.startsWith(folder + sep));
  const isAbove = (stackDir + sep).startsWith(path.endsWith(sep) ? path : path + sep);
  return rule?.isVisible || isAbove ? given : join(stackDir, 'not-on-lambda', path.replace(':', ''));
}

function wrap(holder: object, name: string, paths: number): void {
  const original = Reflect.get(holder, name);
  if (typeof original !== 'function') return;
  const apply = (target: () => unknown, self: unknown, args: unknown[]): unknown =>
    Reflect.apply(
      target,
      self,
      args.map((arg, at) => (at < paths ? redirect(arg) : arg)),
    );
  Reflect.set(holder, name, new Proxy(original, { apply }));
}

// The executor is a thread of serverless-offline, which loads its own files from the project.
if (isMainThread) {
  for (const name of [...ONE_PATH, ...TWO_PATHS]) {
    const paths = TWO_PATHS.includes(name) ? 2 : 1;
    wrap(fs, name, paths);
    wrap(fs, `${name}Sync`, paths);
    wrap(fs.promises, name, paths);
  }
  syncBuiltinESMExports();
}
