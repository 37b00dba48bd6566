// Follows docs/tutorial.md with the packed package, on fewer numbers.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { backendEnvs, installedProject } from '../support/installed.js';
import { output, start } from '../support/programs.js';

const page = readFileSync(join(PROJECT, 'docs/tutorial.md'), 'utf8');
const [loop = '', ...endings] = Array.from(page.matchAll(/^```js .*?\n(.*?)^```/gms), ([, source]) => source);

test.each(backendEnvs())('each step of the tutorial gives the answer of its loop on the %s backend', async (_, env) => {
  const cwd = installedProject({});
  const write = (ending: string | undefined, block: number): void => {
    const source = ending === undefined ? loop : loop.slice(0, loop.indexOf('const counts')) + ending;
    writeFileSync(join(cwd, 'primes.mjs'), source.replace('100_000', String(block)));
  };
  const printed = [];
  for (const ending of [undefined, ...endings]) {
    write(ending, 250);
    printed.push(
      await output(process.execPath, ['primes.mjs'], { cwd, env: { ...env, NO_COLOR: '1', FORCE_COLOR: undefined } }),
    );
  }
  expect(printed).toEqual(['9592\n', '9592\n', '9592 (0 blocks replayed)\n', '9592 (400 blocks replayed)\n']);
  write(endings.at(-1), 300);
  expect((await start(process.execPath, ['primes.mjs'], { cwd, env }).ended).stderr).toContain('CheckpointError');
});
