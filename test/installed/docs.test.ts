// The snippets of the README and the manual, against the packed package.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { PROJECT } from '../../localstack/processes.js';
import { installedProject } from '../support/installed.js';
import { output } from '../support/programs.js';

/** What snippets take as the reader's own. */
const GIVEN = `
declare function crawl(url: string): Promise<string>;
declare function classify(photo: Buffer): string;
declare const urls: string[], times: string[], images: Buffer[], photos: Buffer[];
`;

const snippets = ['README.md', ...readdirSync(join(PROJECT, 'docs')).map((name) => `docs/${name}`)]
  .filter((page) => page.endsWith('.md'))
  .flatMap((page) =>
    Array.from(
      readFileSync(join(PROJECT, page), 'utf8').matchAll(/^```[tj]s\n(.*?)^```/gms),
      ([, source = ''], nth) => ({
        file: `${page.replace(/\W/g, '-')}-${nth + 1}.mts`,
        source,
        printed: Array.from(source.matchAll(/\/\/ prints (.*)/g), ([, line]) => `${line}\n`).join(''),
      }),
    ),
  );

let cwd: string;
beforeAll(() => {
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
  };
  const files = { ...Object.fromEntries(snippets.map(({ file, source }) => [file, source])), 'given.d.ts': GIVEN };
  cwd = installedProject({ ...files, 'tsconfig.json': JSON.stringify({ compilerOptions }) }, [
    'tsx',
    'dayjs',
    'sharp',
    '@types/node',
  ]);
});

test('every snippet compiles', async () => {
  expect(snippets.length).toBeGreaterThan(15);
  expect(await output(process.execPath, [join(PROJECT, 'node_modules/typescript/bin/tsc')], { cwd })).toBe('');
});

test.each(snippets.filter(({ file, printed }) => printed && !file.startsWith('README')))(
  '$file prints what it says',
  async ({ file, printed }) => {
    expect(
      await output(process.execPath, ['--import', 'tsx', file], {
        cwd,
        env: { NO_COLOR: '1', FORCE_COLOR: undefined },
      }),
    ).toBe(printed);
  },
);
