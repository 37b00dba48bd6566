// Finds installed packages.

import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';

/** The fields of a package.json that shipping reads. */
export interface Manifest {
  name?: string;
  version?: string;
  dependencies?: Record<string, string>;
  optionalDependencies?: Record<string, string>;
  peerDependencies?: Record<string, string>;
  os?: string[];
  cpu?: string[];
  libc?: string[];
  gypfile?: boolean;
  napi?: unknown;
}

/** An installed package. `dir` is its real folder, with links followed. */
export interface Package {
  name: string;
  dir: string;
  manifest: Manifest;
}

/** The package that a bare specifier names. */
export function packageNameOf(specifier: string): string | undefined {
  return /^(@[^/]+\/[^/]+|[^./#@\\][^/:]*)(?=\/|$)/.exec(specifier)?.[1];
}

/** Looks for a package as Node does, from a folder upwards. */
export function findPackage(name: string, from: string): Package | undefined {
  for (let dir = from; ; dir = dirname(dir)) {
    const found = readPackage(name, join(dir, 'node_modules', name));
    if (found !== undefined || dirname(dir) === dir) return found;
  }
}

/** The installed package that holds a file. */
export function packageHolding(file: string): Package | undefined {
  const marker = `${sep}node_modules${sep}`;
  const at = file.lastIndexOf(marker) + marker.length;
  const name = file.includes(marker) ? packageNameOf(file.slice(at).replaceAll(sep, '/')) : undefined;
  return name === undefined ? undefined : readPackage(name, join(file.slice(0, at), name));
}

function readPackage(name: string, dir: string): Package | undefined {
  const path = join(dir, 'package.json');
  if (!existsSync(path)) return undefined;
  return { name, dir: realpathSync(dir), manifest: JSON.parse(readFileSync(path, 'utf8').replace(/^\uFEFF/, '')) };
}
