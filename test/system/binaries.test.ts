import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { layOutPackages } from '../../src/shipping/bundle/externals.js';
import { FileSet } from '../../src/shipping/bundle/file-set.js';
import { findPackage, type Package } from '../../src/shipping/bundle/packages.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { output } from '../support/programs.js';

const ARM = { platform: 'linux', architecture: 'arm64', nodeVersion: 'v24.0.0', libc: 'glibc' };

afterEach(() => void vi.unstubAllEnvs());

test("the workers' binary is fetched once, runs no script, and leaves the project alone", async () => {
  vi.stubEnv('XDG_CACHE_HOME', freshDir());
  // npm takes the package from a tarball, so that no registry is needed.
  vi.stubEnv('npm_config_offline', 'true');
  const manifest = { name: 'fast-linux-arm64', version: '1.0.0', os: ['linux'], cpu: ['arm64'] };
  const source = writeFiles(freshDir(), {
    'package/package.json': JSON.stringify({ ...manifest, scripts: { install: 'exit 1' } }),
  });
  await output('tar', ['-czf', 'binary.tgz', 'package'], { cwd: source });
  const layOut = async (tarball: string): Promise<string[]> => {
    const optionalDependencies = { 'fast-linux-arm64': `file:${join(source, tarball)}`, 'fast-darwin-arm64': '1.0.0' };
    const project = writeFiles(freshDir(), {
      'node_modules/fast/package.json': JSON.stringify({ optionalDependencies }),
      'node_modules/fast-darwin-arm64/package.json': '{ "os": ["darwin"] }',
    });
    const files = await layOutPackages([findPackage('fast', project) as Package], ARM, new FileSet());
    expect(readdirSync(join(project, 'node_modules'))).toEqual(['fast', 'fast-darwin-arm64']);
    return files.map(({ path }) => path);
  };
  const expected = ['node_modules/fast/package.json', 'node_modules/fast-linux-arm64/package.json'];
  expect(await layOut('binary.tgz')).toEqual(expected);
  rmSync(join(source, 'binary.tgz'));
  expect(await layOut('binary.tgz')).toEqual(expected);
  await expect(layOut('absent.tgz')).rejects.toThrow(/^fast has a native addon.*Fetching theirs failed/s);
});
