import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { layOutPackages } from '../../src/shipping/bundle/externals.js';
import { FileSet } from '../../src/shipping/bundle/file-set.js';
import { findPackage, type Package } from '../../src/shipping/bundle/packages.js';
import { freshDir, writeFiles } from '../support/folders.js';

const ARM = { platform: 'linux', architecture: 'arm64', nodeVersion: 'v24.0.0', libc: 'glibc' };

const layOut = async (name: string, from: string, machine = ARM): Promise<string[]> =>
  (await layOutPackages([findPackage(name, from) as Package], machine, new FileSet())).map(({ path }) => path);

test("ships the binary for the workers' machine, and not the driver's", async () => {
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
  expect(await layOut('fast', dir)).toEqual([
    'node_modules/fast/package.json',
    'node_modules/fast-linux-arm64/package.json',
  ]);
});

test('fails first, naming the package and the way out, when no binary suits the workers', async () => {
  await expect(layOut('sharp', join(PROJECT), { ...ARM, architecture: 'mips' })).rejects.toThrow(
    /^sharp has a native addon.*linux mips.*another `architecture`/,
  );
});

test('keeps two versions of a dependency apart, and follows a cycle once', async () => {
  const dir = writeFiles(freshDir(), {
    'node_modules/a/package.json': '{ "dependencies": { "b": "*", "c": "*" } }',
    'node_modules/b/package.json': '{ "dependencies": { "a": "*", "c": "*" } }',
    'node_modules/b/node_modules/c/package.json': '{}',
    'node_modules/c/package.json': '{}',
  });
  expect(await layOut('a', dir)).toEqual(
    ['a', 'b', 'c', 'b/node_modules/c'].map((path) => `node_modules/${path}/package.json`),
  );
});

test("leaves out other platforms' libraries, and those for a GPU", async () => {
  const elf = (machine: number): Buffer => Buffer.alloc(64).fill('\x7fELF', 0, 4).fill(machine, 18, 19);
  const dir = writeFiles(freshDir(), {
    'node_modules/all/package.json': '{}',
    'node_modules/all/arm64/libmodel.so.1': elf(183),
    'node_modules/all/arm64/libmodel_providers_cuda.so': elf(183),
    'node_modules/all/x64/libmodel.so.1': elf(62),
    'node_modules/all/mac/libmodel.dylib': Buffer.alloc(64).fill('cffaedfe', 0, 4, 'hex'),
    'node_modules/all/notes.so': 'not a library',
  });
  const kept = ['arm64/libmodel.so.1', 'notes.so', 'package.json'];
  expect(await layOut('all', dir)).toEqual(kept.map((path) => `node_modules/all/${path}`));
});
