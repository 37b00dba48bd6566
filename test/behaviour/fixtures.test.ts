import { cpSync, mkdirSync, readdirSync, readFileSync, renameSync, symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { PutItemCommand } from '@aws-sdk/client-dynamodb';
import type { MapStats } from 'fanray';
import { expect, inject, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { FORMAT_VERSION } from '../../src/protocol/blob.js';
import { freshDir } from '../support/folders.js';
import { output, scriptResult } from '../support/programs.js';
import { openStored } from '../support/stored.js';

/** For each format, how many of the sample values its fixture holds. */
const SAMPLES: Record<number, number> = { 1: 31, 2: 35, 3: 35 };

const VERSIONS = Array.from({ length: FORMAT_VERSION }, (_, at) => at + 1);

/** Puts a fixture on the test's backend, and gives the variables of a script that is to find it. */
async function restore(name: string): Promise<{ env: Record<string, string> }> {
  const fixture = join(import.meta.dirname, '../fixtures', name);
  const FANRAY_DIR = freshDir();
  const stored = await openStored();
  if (stored.table === undefined) cpSync(join(fixture, 'folder'), FANRAY_DIR, { recursive: true });
  else {
    const { client, name: TableName } = stored.table;
    for (const Item of JSON.parse(readFileSync(join(fixture, 'table.json'), 'utf8')))
      await client.send(new PutItemCommand({ TableName, Item }));
    for (const entry of readdirSync(join(fixture, 'bucket'), { recursive: true, withFileTypes: true })) {
      const path = join(entry.parentPath, entry.name);
      if (entry.isFile()) await stored.blobs.put(relative(join(fixture, 'bucket'), path), readFileSync(path));
    }
  }
  await stored.close();
  return { env: { FANRAY_DIR } };
}

test.each(VERSIONS)('a checkpoint stored in format %i replays whole', async (version) => {
  const stats = await scriptResult<MapStats & { items: number }>(
    'sample-values',
    { count: SAMPLES[version] },
    await restore(`format-${version}`),
  );
  expect(stats).toMatchObject({ replayed: stats.items, failed: 1, invocations: 0 });
});

test.each(VERSIONS)('a checkpoint stored in format %i is read, and then resumed by a job', async (version) => {
  const read = await scriptResult<{ items: number }>('read-samples', {}, await restore(`format-${version}`));
  // The earlier formats have only those arguments that are numbers.
  const texts = version >= 3;
  expect(read).toMatchObject({ failed: ['7 seven'], wrong: 0, texts, replayed: 299 });
  expect(read.items).toBe((SAMPLES[version] as number) + (version > 1 ? 3 : 0) + 301);
});

test.each(VERSIONS.slice(2))('a job stored in format %i is read, and submitted again', async (version) => {
  const outcomes = ['1 1', '2 RangeError: two', '3 3', '1 1'];
  const seen = await scriptResult('sample-job', {}, await restore(`format-${version}-job`));
  expect(seen).toEqual({ state: 'done', results: outcomes, entries: outcomes, replayed: 3 });
});

test.each(VERSIONS.slice(2))('a study stored in format %i is whole, and is extended', async (version) => {
  expect(await scriptResult('sample-study', {}, await restore(`format-${version}-study`))).toEqual({
    trials: ['1 done 1 after 5', '2 failed RangeError: two', '3 stopped 3 after 1', '0 done 0 after 5'],
    computed: [0],
  });
});

test.each(VERSIONS.slice(2))('a stream that was writing parts in format %i finishes them', async (version) => {
  const [cwd, name] = [freshDir(), `format-${version}-rows`];
  cpSync(join(import.meta.dirname, '../fixtures', name, 'parts', inject('backend')), join(cwd, 'parts'), {
    recursive: true,
  });
  expect(await scriptResult('sample-rows', {}, { cwd, ...(await restore(name)) })).toEqual({
    written: 12,
    read: Array.from({ length: 12 }, (_, id) => ({ id, late: id < 10 ? null : true })),
  });
});

test.each(VERSIONS)('a named actor and a stream stored in format %i go on from where they were', async (version) => {
  expect(await scriptResult('sample-state', {}, await restore(`format-${version}-state`))).toEqual({
    stream: 'counted a3,b3,c2',
    actor: [20, 2, '1970-01-01T00:00:00.000Z', 3000],
  });
});

test.each(VERSIONS)(
  'a checkpoint and an actor of a script with set-up, stored in format %i, go on',
  async (version) => {
    const cwd = freshDir();
    cpSync(join(import.meta.dirname, '../fixtures/setup-project'), cwd, { recursive: true });
    mkdirSync(join(cwd, 'node_modules'));
    renameSync(join(cwd, 'tweakable'), join(cwd, 'node_modules/tweakable'));
    symlinkSync(PROJECT, join(cwd, 'node_modules/fanray'));
    const options = { cwd, ...(await restore(`format-${version}-setup`)) };
    for (const sum of [414, 621]) {
      const printed = await output(process.execPath, ['main.mjs', '{}'], options);
      expect(JSON.parse(printed)).toEqual({ values: [207, 209, 211], replayed: 3, sum });
    }
  },
);
