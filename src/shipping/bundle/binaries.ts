// Fetches the packages that hold a native package's binary for the workers' machine, where the project has only its own.

import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { copyFile, mkdir, mkdtemp, rename, rm, writeFile } from 'node:fs/promises';
import { join, sep } from 'node:path';
import { promisify } from 'node:util';
import type { Machine } from '../../backends/ports.js';
import { cacheFolder, npmCommand } from '../../common/platform.js';
import { sha256 } from '../../protocol/addresses.js';
import { isPlatformPackage, noBinary } from './native.js';
import { findPackage, type Package } from './packages.js';

const INSTALL_MS = 300_000;

/** The machine's names go on a command line, and come from the stack. */
const PLAIN_NAME = /^\w+$/;

/**
 * Installs the versions that `owner` asks for in a cache of fanray's own, because installing for another machine in the
 * project would remove the binaries that the script needs. No package's scripts are run.
 */
export async function fetchBinaries(owner: Package, machine: Machine): Promise<Package[]> {
  const { platform, architecture, libc = 'glibc' } = machine;
  const wanted = Object.entries(owner.manifest.optionalDependencies ?? {}).filter(
    ([name]) =>
      isPlatformPackage(name) &&
      name.includes(platform) &&
      name.includes(architecture) &&
      name.includes('musl') === (libc === 'musl'),
  );
  if (wanted.length === 0 || ![platform, architecture, libc].every((name) => PLAIN_NAME.test(name))) return [];
  const flags = [`--os=${platform}`, `--cpu=${architecture}`, `--libc=${libc}`];
  const cache = cacheFolder('binaries');
  const dir = join(cache, sha256(JSON.stringify([wanted, flags])).slice(0, 32));
  const foundIn = (folder: string): Package[] =>
    wanted.flatMap(([name]) => (existsSync(join(folder, 'node_modules', name)) && findPackage(name, folder)) || []);
  if (foundIn(dir).length > 0) return foundIn(dir);
  let staging: string | undefined;
  try {
    await mkdir(cache, { recursive: true });
    staging = await mkdtemp(join(cache, 'installing-'));
    await install(staging, Object.fromEntries(wanted), flags, owner);
    // npm passes over an optional package that it cannot download, without a word.
    const missing = wanted.find(([name]) => !existsSync(join(staging as string, 'node_modules', name)));
    if (missing !== undefined) throw new Error(`npm could not get ${missing.join('@')}`);
    // Another script may have got there first.
    await rename(staging, dir).catch((error: unknown) => foundIn(dir).length > 0 || Promise.reject(error));
    return foundIn(dir);
  } catch (error) {
    const reason = (error as Error).message.trim().slice(0, 500);
    throw noBinary(owner.name, machine, `Fetching theirs failed (${reason}). Check that npm can reach its registry`);
  } finally {
    if (staging !== undefined) await rm(staging, { recursive: true, force: true });
  }
}

async function install(cwd: string, optionalDependencies: object, flags: string[], owner: Package): Promise<void> {
  await writeFile(join(cwd, 'package.json'), JSON.stringify({ private: true, optionalDependencies }));
  // The project's own settings may name the registry.
  const settings = join(owner.dir.split(`${sep}node_modules${sep}`)[0] as string, '.npmrc');
  if (existsSync(settings)) await copyFile(settings, join(cwd, '.npmrc'));
  const args = ['install', ...flags, '--prefix=.', '--include=optional', '--ignore-scripts', '--no-audit', '--no-fund'];
  await promisify(execFile)(...npmCommand(args), { cwd, timeout: INSTALL_MS, windowsHide: true });
  await rm(join(cwd, '.npmrc'), { force: true });
}
