import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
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

/** Runs an example of one file from the packed package, and gives what it printed. */
function runExample(name: string, env: Record<string, string | undefined>, ...args: string[]): Promise<string> {
  const cwd = installedProject({ 'main.mts': readFileSync(join(PROJECT, 'examples', name, 'main.ts')) }, ['tsx']);
  return output(process.execPath, ['--import', 'tsx', 'main.mts', ...args], { cwd, env });
}

test('the parameter search finds the line, and cancels the losers', async () => {
  expect(await runExample('parameter-search', {})).toMatch(
    /0\.3 found y = 3\.00 x \+ 2\.00 in 267 steps\.\n[34] others were cancelled/,
  );
});

test('the timeline example retries its two failures, and names its run', async () => {
  expect(await runExample('timeline', {})).toMatch(
    /^Indexed 4350 words for \$0\.00000\. .* fanray timeline \w+-\w+\n$/,
  );
});

test('in the Games of Life, the glider has moved one cell down and right after four generations', async () => {
  const rows = (await runExample('life', {}, '4')).split('\n').slice(2, 14);
  const glider = rows.map((row) => row.slice(0, 24).replaceAll('██', '#').replaceAll('· ', '.'));
  expect(glider.slice(4, 9)).toEqual(['............', '......#.....', '.......#....', '.....###....', '............']);
});

test.each(backendEnvs())("the coordinator's predictions follow what it learns on the %s backend", async (_, env) => {
  expect(await runExample('predictions', env)).toBe('west: 5000, east: 5000\nwest: 6000, east: 4000\n');
});

test('the MapReduce of actors and that of streams give the same counts', async () => {
  const files = readdirSync(join(PROJECT, 'examples/map-reduce')).map((name) => [
    name,
    readFileSync(join(PROJECT, 'examples/map-reduce', name)),
  ]);
  const cwd = installedProject({ ...Object.fromEntries(files), 'package.json': '{ "type": "module" }' }, ['tsx']);
  const run = async (name: string): Promise<string[]> =>
    (await output(process.execPath, ['--import', 'tsx', name], { cwd })).trim().split('\n');
  const [actors, streams] = [await run('with-actors.ts'), await run('with-streams.ts')];
  expect([actors.length, actors.slice(-2)]).toEqual([5, streams]);
  expect(streams[1]).toContain('["article",240]');
});
