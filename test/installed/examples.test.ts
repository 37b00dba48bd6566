import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { backendEnvs, installedProject } from '../support/installed.js';
import { type Options, output } from '../support/programs.js';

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

/** A project that has the packed package and all the examples. */
function withExamples(): string {
  const cwd = installedProject({ 'package.json': '{ "type": "module" }' }, ['tsx']);
  cpSync(join(PROJECT, 'examples'), cwd, { recursive: true });
  return cwd;
}

function runIn(cwd: string, file: string, env: Options['env'], ...args: string[]): Promise<string> {
  return output(process.execPath, ['--import', 'tsx', file, ...args], { cwd, env });
}

function runExample(name: string, env: Options['env'], ...args: string[]): Promise<string> {
  return runIn(withExamples(), `${name}/main.ts`, env, ...args);
}

test('the parameter search trains a good network in a part of the epochs, and goes on from its checkpoint', async () => {
  const [cwd, env] = [withExamples(), { FANRAY_DIR: freshDir() }];
  const first = await runIn(cwd, 'parameter-search/main.ts', env);
  const [loss, epochs] = [/loss is ([\d.]+),/, /took (\d+) epochs/].map((pattern) => Number(pattern.exec(first)?.[1]));
  expect(loss).toBeLessThan(0.4);
  expect(epochs).toBeLessThan(60 * 40);
  expect(await runIn(cwd, 'parameter-search/main.ts', env)).toBe(first);
  expect(readFileSync(join(cwd, 'study.html'), 'utf8')).toContain('Score by rate');
});

test('training with a parameter server ends where one process does', async () => {
  const [parallel = '', single = '', gap = ''] = (await runExample('parameter-server', {}, '40')).split('\n');
  expect(parallel.replace('4 shards', 'One process')).toBe(single);
  expect(Number(/loss ([\d.]+)/.exec(single)?.[1])).toBeLessThan(0.5);
  expect(Number(/at most (.*)\./.exec(gap)?.[1])).toBeLessThan(1e-9);
});

test('PPO goes on from its checkpoint, and then balances the pole', async () => {
  const cwd = withExamples();
  const run = (...args: string[]): Promise<string> => runIn(cwd, 'cartpole/main.ts', {}, ...args);
  const meanOf = (printed: string): number => Number(/100 fresh episodes: (.*)/.exec(printed)?.[1]);
  expect(meanOf(await run('train', 'saved.json', '1', '2'))).toBeLessThan(100);
  expect(await run('train', 'saved.json', '1')).toMatch(/^Iteration 3: /);
  expect(meanOf(await run('rollout', 'saved.json'))).toBeGreaterThanOrEqual(475);
}, 300_000);

test('the race finds the line, and cancels the losers', async () => {
  expect(await runExample('race', {})).toMatch(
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
  const cwd = withExamples();
  const run = async (name: string): Promise<string[]> =>
    (await runIn(cwd, `map-reduce/${name}`, {})).trim().split('\n');
  const [actors, streams] = [await run('with-actors.ts'), await run('with-streams.ts')];
  expect([actors.length, actors.slice(-2)]).toEqual([5, streams]);
  expect(streams[1]).toContain('["article",240]');
});
