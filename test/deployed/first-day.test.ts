// A new user's first steps, with real installs. Only those, and the download of a model, reach beyond loopback.
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { rows } from 'fanray';
import sharp from 'sharp';
import { beforeAll, expect, inject, onTestFinished, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { tarball } from '../support/installed.js';
import { output, start } from '../support/programs.js';
import { all, upTo } from '../support/results.js';

const NESTED = `import { map, range, remote } from 'fanray';
const leaf = remote((x) => x + 1);
const lower = remote(async (x) => 10 * (await leaf.remote(x)));
const upper = remote(async (x) => 1 + (await lower.remote(x)));
console.log((await map(async (x) => await upper.remote(x), range(12))).join());
`;

const TEXTS = ['A cat sits on the mat.', 'Prices rose in May, and in June.', 'Ça va très bien.'];

const LOOP = `import { pipeline } from '@huggingface/transformers';
const extract = await pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', { dtype: 'fp32' });
const vectors = [];
for (const text of ${JSON.stringify(TEXTS)})
  vectors.push(Array.from((await extract(text, { pooling: 'mean', normalize: true })).data));
console.log(JSON.stringify(vectors));
`;

const cwd = freshDir();

function newUserEnv(): Record<string, string | undefined> {
  const own = Object.keys(process.env).filter((name) => /^(AWS|FANRAY)_/.test(name));
  return {
    ...Object.fromEntries(own.map((name) => [name, undefined])),
    ...inject('certificates'),
    npm_config_audit: 'false',
    // Its install script would otherwise fetch libraries for GPUs from another host.
    ONNXRUNTIME_NODE_INSTALL: 'skip',
  };
}

const run = (line: string): Promise<string> => output('sh', ['-c', line], { cwd, env: newUserEnv() });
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
    'serving.mjs': example('serving/main.mjs'),
    'loop.mjs': LOOP,
    'texts.csv': `text\n"${TEXTS.join('"\n"')}"`,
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
  const embed = 'node embeddings.mjs texts.csv vectors.parquet';
  expect(await offline(`sh -c '${embed} && ${embed}'`)).toMatch(/3 rows, of which 0 .*\n.*3 rows, of which 3 /);
  const expected: number[][] = JSON.parse(await run('node loop.mjs'));
  // A batch pads its shorter texts, which changes the last digits.
  expect(await all(rows(join(cwd, 'vectors.parquet')))).toEqual(
    TEXTS.map((text, at) => ({ text, embedding: expected[at]?.map((value) => expect.closeTo(value, 4)) })),
  );
  expect(expected[0]).toHaveLength(384);
}, 900_000);

test('the serving example groups requests, and answers every one while a replica is killed', async () => {
  const { child, ended } = start(process.execPath, ['serving.mjs', '0'], { cwd, env: newUserEnv() });
  onTestFinished(() => child.kill() && ended.then(() => {}));
  const failed = ended.then(({ stderr }) => Promise.reject(new Error(stderr)));
  const [url] = /http:.*/.exec(String(await Promise.race([once(child.stdout as Readable, 'data'), failed]))) ?? [];
  const expected: number[][] = JSON.parse(await run('node loop.mjs'));
  const answers: { embedding: number[]; batchSize: number; process: number }[] = [];
  const client = async (): Promise<void> => {
    for (const at of upTo(30).map((nth) => nth % TEXTS.length)) {
      const answer = await (await fetch(url as string, { method: 'POST', body: TEXTS[at] })).json();
      expect(answer.embedding?.slice(0, 8) ?? answer).toEqual(
        expected[at]?.slice(0, 8).map((value) => expect.closeTo(value, 4)),
      );
      if (answers.push(answer) === 100) process.kill(answer.process, 'SIGKILL');
    }
  };
  await Promise.all(upTo(20).map(client));
  expect(answers).toHaveLength(600);
  expect(Math.max(...answers.map(({ batchSize }) => batchSize))).toBeGreaterThan(4);
  expect(new Set(answers.map((answer) => answer.process)).size).toBe(3);
}, 900_000);
