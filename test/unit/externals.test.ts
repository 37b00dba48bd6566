import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../../localstack/processes.js';
import { layOutPackages } from '../../src/shipping/bundle/externals.js';
import { FileSet } from '../../src/shipping/bundle/file-set.js';
import { findPackage, type Package } from '../../src/shipping/bundle/packages.js';
import { freshDir, writeFiles } from '../support/folders.js';

const ARM = { platform: 'linux', architecture: 'arm64', nodeVersion: 'v24.0.0', libc: 'glibc' };

const layOut = (name: string, from: string, machine = ARM): string[] =>
  layOutPackages([findPackage(name, from) as Package], machine, new FileSet()).map(({ path }) => path);

test("ships the binary for the workers' machine, and not the driver's", () => {
  const manifests = {
    fast: { optionalDependencies: { 'fast-linux-arm64': '*', 'fast-linuxmusl-arm64': '*', 'fast-darwin-arm64': '*' } },
    'fast-linux-arm64': { os: ['linux'], cpu: ['arm64'], libc: ['glibc'] },
    'fast-linuxmusl-arm64': { os: ['linux'], cpu: ['arm64'], libc: ['musl'] },
    'fast-darwin-arm64': { os: ['darwin'], cpu: ['arm64'] },
  };
  const files = Object.entries(manifests).map(([name, manifest]) => [
    `node_modules/${name}/package.json`,
    JSON.stringify(manifest),
  ]);
  const dir = writeFiles(freshDir(), Object.fromEntries(files));
  expect(layOut('fast', dir)).toEqual(['node_modules/fast/package.json', 'node_modules/fast-linux-arm64/package.json']);
});

test('fails first, naming the package and how to install it, when no binary suits the workers', () => {
  expect(() => layOut('sharp', join(PROJECT), { ...ARM, architecture: 's390x' })).toThrow(
    /^sharp has a native addon.*--os=linux --cpu=s390x --libc=glibc sharp/,
  );
});

test('keeps two versions of a dependency apart, and follows a cycle once', () => {
  const dir = writeFiles(freshDir(), {
    'node_modules/a/package.json': '{ "dependencies": { "b": "*", "c": "*" } }',
    'node_modules/b/package.json': '{ "dependencies": { "a": "*", "c": "*" } }',
    'node_modules/b/node_modules/c/package.json': '{}',
    'node_modules/c/package.json': '{}',
  });
  expect(layOut('a', dir)).toEqual(
    ['a', 'b', 'c', 'b/node_modules/c'].map((path) => `node_modules/${path}/package.json`),
  );
});
