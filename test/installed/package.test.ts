import { execFileSync } from 'node:child_process';
import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import * as library from '../../src/index.js';
import * as workerLibrary from '../../src/worker-library.js';
import { installedProject, tarball } from '../support/installed.js';
import { output } from '../support/programs.js';

const UNCONFIGURED = { FANRAY_DIR: undefined, FANRAY_CONCURRENCY: undefined };

test('a million items run with nothing configured, and the script exits by itself', async () => {
  const cwd = installedProject({
    'main.mjs': `import { map, range } from 'fanray';
      const squares = await map((x) => x * x, range(1_000_000));
      console.log(squares.length, squares.every((square, x) => square === x * x));`,
  });
  expect(await output(process.execPath, ['main.mjs'], { cwd, env: { ...UNCONFIGURED, NO_COLOR: '1' } })).toBe(
    '1000000 true\n',
  );
  expect(readFileSync(join(cwd, '.fanray/.gitignore'), 'utf8')).toBe('*\n');
});

test('ESM and CommonJS callers get the same library, and a worker has all its names', async () => {
  const source = `const cjs = require('fanray');
    import('fanray').then((esm) => console.log(JSON.stringify(Object.keys(esm).filter((name) => esm[name] === cjs[name]))));`;
  const names = Object.keys(library).sort();
  expect(JSON.parse(await output(process.execPath, ['-e', source], { cwd: installedProject() }))).toEqual(names);
  expect(Object.keys(workerLibrary).sort()).toEqual(names);
});

test('code with no file of its own ships too', async () => {
  const source = `var k = 2; const { map } = require('fanray'); const { sep } = require('node:path');
    map((x) => x * k + sep, [4]).then(([text]) => console.log(text));`;
  expect(await output(process.execPath, ['-e', source], { cwd: installedProject() })).toBe('8/\n');
});

test('fanray/tune is loaded only by those who import it, and shares the runtime', async () => {
  const source = `const { init, listCheckpoints } = require('fanray');
    const isLoaded = () => Object.keys(require.cache).some((path) => path.endsWith('tune.cjs'));
    const before = isLoaded();
    const { grid, tune } = require('fanray/tune');
    init({ dir: 'own' }).then(() => tune(({ x }) => x, { x: grid([2, 1]) }, { checkpoint: 'a' }))
      .then(async ({ best }) => console.log(JSON.stringify([before, isLoaded(), best, (await listCheckpoints()).length])));`;
  const cwd = installedProject({ 'main.cjs': source });
  expect(JSON.parse(await output(process.execPath, ['main.cjs'], { cwd }))).toEqual([
    false,
    true,
    { config: { x: 1 }, score: 1 },
    1,
  ]);
  expect(readFileSync(join(cwd, 'node_modules/fanray/dist/index.cjs'), 'utf8')).not.toContain('ParzenEstimator');
});

test('a study resumes after an upgrade of fanray, although the module of its objective imports fanray/tune', async () => {
  const cwd = installedProject({
    'model.mjs': `import { uniform } from 'fanray/tune';
      export const space = { x: uniform(0, 1) };
      export const objective = ({ x }) => x;`,
    'main.mjs': `import { tune } from 'fanray/tune';
      import { objective, space } from './model.mjs';
      console.log(JSON.stringify(await tune(objective, space, { trials: 3, checkpoint: 'a' })));`,
  });
  const run = (): Promise<string> =>
    output(process.execPath, ['main.mjs'], { cwd, env: { FANRAY_DIR: join(cwd, 'own') } });
  const first = await run();
  appendFileSync(join(cwd, 'node_modules/fanray/dist/tune.cjs'), 'void "another version";');
  expect(await run()).toBe(first);
});

test('the types serve ESM and CommonJS callers', async () => {
  const source = `import { map } from 'fanray';
    import { tune, uniform } from 'fanray/tune';
    export const lengths: Promise<number[]> = map((text) => text.length, ['a']);
    export const x: Promise<number> = tune(({ x }) => x, { x: uniform(0, 1) }).then(({ best }) => best.config.x);`;
  const cwd = installedProject({ 'a.mts': source, 'b.cts': source }, ['typescript', '@types/node']);
  const args = [
    'node_modules/typescript/bin/tsc',
    '--noEmit',
    '--strict',
    '--module',
    'nodenext',
    '--types',
    'node',
    'a.mts',
    'b.cts',
  ];
  expect(await output(process.execPath, args, { cwd })).toBe('');
});

test('the tarball holds only what is needed, and depends on no emulator or framework', () => {
  const files = execFileSync('tar', ['-tzf', tarball()], { encoding: 'utf8' }).trim().split('\n');
  const outsideDist = files.filter((path) => !path.startsWith('package/dist/')).sort();
  expect(outsideDist).toEqual(
    [
      'LICENSE',
      'README.md',
      'localstack/compose.yml',
      'localstack/requirements.txt',
      'package.json',
      'serverless.yml',
    ].map((name) => `package/${name}`),
  );
  const { dependencies } = JSON.parse(
    readFileSync(join(installedProject(), 'node_modules/fanray/package.json'), 'utf8'),
  );
  expect(Object.keys(dependencies).filter((name) => /serverless|osls|dynalite|fauxqs/.test(name))).toEqual([]);
});

test("a CommonJS script's own exports ship, and what strict mode forbids is refused by name", async () => {
  const cwd = installedProject({
    'main.cjs': `Object.defineProperty(exports, '__esModule', { value: true });
      const { map } = require('fanray');
      exports.K = 5;
      exports.unused = new WeakMap();
      module.exports.times = (x) => x * exports.K;
      function old(x) { with (x) return a; }
      map((x) => module.exports.times(x), [2])
        .then((results) => console.log(String(results)))
        .then(() => map((name) => import('./' + name).then((loaded) => loaded.default), ['word.mjs']))
        .then((results) => console.log(String(results)))
        .then(() => map((x) => old(x), [{}]))
        .catch((error) => console.log(error.message));`,
    'word.mjs': "export default 'word';",
  });
  expect(await output(process.execPath, ['main.cjs'], { cwd })).toMatch(
    /^10\nword\n.*`old`, which is not valid in strict mode.*'with'/,
  );
});
