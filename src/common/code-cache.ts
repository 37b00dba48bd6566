// Loads one of fanray's own bundles with the code that V8 compiled for it last time, which halves the time to load it.
// Node's own compile cache needs version 22, and would also apply to the user's modules.

import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createRequire, Module } from 'node:module';
import { basename, dirname, join } from 'node:path';
import { Script } from 'node:vm';
import { crc32 } from 'node:zlib';
import { cacheFolder, otherRuntime } from './platform.js';

/** Each is about a megabyte. A copy of fanray needs four for each version of Node. */
const MOST_FILES = 32;

const CHECKSUM_BYTES = 4;

/** Code from the cache cannot use `import()` itself. `importFile` calls the last of these parameters instead. */
const PARAMETERS = 'exports, require, module, __filename, __dirname, loaderImport';

/** Does what `require` does, for an absolute path. The cache is in the user's cache folder, unless `given` names another. */
export function requireCached(path: string, given?: string): unknown {
  const require = createRequire(path);
  const folder = require.cache[path] === undefined ? usableFolder(given) : undefined;
  if (folder === undefined) return require(path);
  const source = readFileSync(path);
  // V8 itself compares only the length of the source.
  const identity = [path, process.version, process.arch, ...v8Flags()].join('\0');
  const file = join(folder, `${basename(path)}-${crc32(identity).toString(16)}-${crc32(source).toString(16)}`);
  const cachedData = readCache(file);
  const script = new Script(`(function (${PARAMETERS}) {${source}\n})`, { filename: path, cachedData });
  const module = Object.assign(new Module(path), { filename: path, path: dirname(path), paths: [] });
  const loaderImport = (url: string): Promise<unknown> => import(url);
  script.runInThisContext().call(module.exports, module.exports, require, module, path, module.path, loaderImport);
  require.cache[path] = Object.assign(module, { loaded: true });
  if (cachedData === undefined || script.cachedDataRejected) writeCache(file, script.createCachedData());
  return module.exports;
}

/** V8 rejects code that it compiled under other flags, so scripts that differ in those must not share a file. */
function v8Flags(): string[] {
  return [...process.execArgv, ...(process.env.NODE_OPTIONS?.split(' ') ?? [])].filter((flag) => flag.startsWith('--'));
}

function usableFolder(given: string | undefined): string | undefined {
  if (process.env.NODE_DISABLE_COMPILE_CACHE || otherRuntime()) return undefined;
  try {
    const folder = given ?? cacheFolder('compiled');
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    // The files are run as code, so they must not be another user's.
    return process.getuid === undefined || statSync(folder).uid === process.getuid() ? folder : undefined;
  } catch {
    return undefined;
  }
}

/** V8 would crash on a damaged file. */
function readCache(file: string): Buffer | undefined {
  try {
    const bytes = readFileSync(file);
    const code = bytes.subarray(0, -CHECKSUM_BYTES);
    return bytes.readUInt32LE(code.length) === crc32(code) ? code : undefined;
  } catch {
    return undefined;
  }
}

function writeCache(file: string, code: Buffer): void {
  const checksum = Buffer.alloc(CHECKSUM_BYTES);
  checksum.writeUInt32LE(crc32(code));
  try {
    const folder = dirname(file);
    const files = readdirSync(folder).map((name) => join(folder, name));
    const newestFirst = files.map((path) => ({ path, at: statSync(path).mtimeMs })).sort((a, b) => b.at - a.at);
    for (const { path } of newestFirst.slice(MOST_FILES - 1)) rmSync(path, { force: true });
    writeFileSync(`${file}.${process.pid}`, Buffer.concat([code, checksum]));
    renameSync(`${file}.${process.pid}`, file);
  } catch {
    // Without the file, the next process only starts more slowly.
  }
}
