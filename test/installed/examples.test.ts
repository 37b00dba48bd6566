import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { expect, test } from 'vitest';
import { PROJECT } from '../../localstack/processes.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { backendEnvs, installedProject } from '../support/installed.js';
import { output } from '../support/programs.js';

test.each(backendEnvs())('the thumbnails example resizes images with sharp on the %s backend', async (_, env) => {
  const image = await sharp({ create: { width: 640, height: 320, channels: 3, background: 'teal' } })
    .png()
    .toBuffer();
  const [from, to] = [writeFiles(freshDir(), { 'wide.png': image, 'broken.jpg': 'no image' }), freshDir()];
  const cwd = installedProject({ 'main.mts': readFileSync(join(PROJECT, 'examples/thumbnails/main.ts')) }, [
    'sharp',
    'tsx',
  ]);
  await output(process.execPath, ['--import', 'tsx', 'main.mts', from, to], { cwd, env });
  expect(readdirSync(to)).toEqual(['wide.png.webp']);
  expect(await sharp(join(to, 'wide.png.webp')).metadata()).toMatchObject({ format: 'webp', width: 128, height: 64 });
});

test("the README's first script runs as it is written", async () => {
  const [, source = ''] = /```js\n(.*?)```/s.exec(readFileSync(join(PROJECT, 'README.md'), 'utf8')) ?? [];
  const [, printed] = /\/\/ prints (.*)/.exec(source) ?? [];
  const cwd = installedProject({ 'main.mjs': source });
  expect(await output(process.execPath, ['main.mjs'], { cwd, env: { NO_COLOR: '1', FORCE_COLOR: undefined } })).toBe(
    `${printed}\n`,
  );
});
