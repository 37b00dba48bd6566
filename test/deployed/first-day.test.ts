// A new user's first steps, with real installs. Only those, and the download of a model, reach beyond loopback.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { beforeAll, expect, inject, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { tarball } from '../support/installed.js';
import { output } from '../support/programs.js';

const NESTED = `import { map, range, remote } from 'fanray';
const leaf = remote((x) => x + 1);
const lower = remote(async (x) => 10 * (await leaf.remote(x)));
const upper = remote(async (x) => 1 + (await lower.remote(x)));
console.log((await map(async (x) => await upper.remote(x), range(12))).join());
`;

const LOOP = `import { readFileSync } from 'node:fs';
import { pipeline } from '@huggingface/transformers';
const extract = await pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', { dtype: 'fp32' });
for (const text of readFileSync('texts.txt', 'utf8').split('\\n'))
  console.log(JSON.stringify(Array.from((await extract(text, { pooling: 'mean', normalize: true })).data)));
`;

const cwd = freshDir();

function run(line: string): Promise<string> {
  const own = Object.keys(process.env).filter((name) => /^(AWS|FANRAY)_/.test(name));
  const env = {
    ...Object.fromEntries(own.map((name) => [name, undefined])),
    ...inject('certificates'),
    npm_config_prefer_offline: 'true',
    npm_config_audit: 'false',
    // Its install script would otherwise fetch libraries for GPUs from another host.
    ONNXRUNTIME_NODE_INSTALL: 'skip',
  };
  return output('sh', ['-c', line], { cwd, env });
}

const offline = (line: string): Promise<string> => run(`npx fanray offline --account-limit 10 -- ${line}`);

beforeAll(async () => {
  const example = (path: string): Buffer => readFileSync(join(PROJECT, 'examples', path));
  const create = { width: 640, height: 320, channels: 3, background: 'teal' } as const;
  writeFiles(cwd, {
    'package.json': '{}',
    'nested.mjs': NESTED,
    'thumbnails.mts': example('thumbnails/main.ts'),
    'images/wide.png': await sharp({ create }).png().toBuffer(),
    'embeddings.mjs': example('embeddings/main.mjs'),
    'loop.mjs': LOOP,
    'texts.txt': 'A cat sits on the mat.\nPrices rose in May.\nÇa va très bien.',
  });
  await run(`npm install '${tarball()}' tsx sharp @huggingface/transformers@4`);
  await run(/npm install .*/.exec(await run('npx fanray init'))?.[0] as string);
}, 900_000);

test('tasks nested three deep finish', async () => {
  expect(await offline('node nested.mjs')).toBe('11,21,31,41,51,61,71,81,91,101,111,121\n');
}, 300_000);

test('the thumbnails example runs', async () => {
  await offline('tsx thumbnails.mts images small');
  expect(readdirSync(join(cwd, 'small'))).toEqual(['wide.png.webp']);
}, 300_000);

test("the embeddings example gives the plain loop's vectors", async () => {
  const vectors = await offline('node embeddings.mjs texts.txt');
  expect(
    vectors
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).length),
  ).toEqual([384, 384, 384]);
  expect(vectors).toBe(await run('node loop.mjs'));
}, 900_000);
