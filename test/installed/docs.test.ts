// The snippets of the README, the manual and the public comments, against the packed package.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as library from 'fanray';
import * as tuning from 'fanray/tune';
import { beforeAll, expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { installedProject } from '../support/installed.js';
import { output } from '../support/programs.js';

/** What snippets take as the reader's own. */
const GIVEN = `
declare function crawl(url: string): Promise<string>;
declare function classify(photo: Buffer): string;
declare const urls: string[], times: string[], images: Buffer[], photos: Buffer[];
declare const paths: string[], keys: string[], weights: number[], bigTable: Map<string, number>;
declare const ref: import('fanray').ObjectRef<number>, refs: (typeof ref)[];
declare class Counter { n: number; add(k: number): number; }
declare const add: any, lookUp: any, model: any, counter: any, addFormats: any, ajv: any, chromium: any, Decimal: any;
`;

const read = (path: string): string => readFileSync(join(PROJECT, path), 'utf8');
const filesIn = (folder: string, suffix: string): string[] =>
  readdirSync(join(PROJECT, folder), { recursive: true, encoding: 'utf8' }).flatMap((name) =>
    name.endsWith(suffix) ? join(folder, name) : [],
  );

function snippetsOf(path: string, text: string, imports = '') {
  return Array.from(text.matchAll(/^```[tj]s\n(.*?)^```/gms), ([, source = ''], nth) => ({
    file: `${path.replace(/\W/g, '-')}-${nth + 1}.mts`,
    source: imports + source,
    printed: Array.from(source.matchAll(/\/\/ prints (.*)/g), ([, line]) => `${line}\n`).join(''),
  }));
}

/** The examples that an editor shows on hover leave out the import of fanray. */
const IMPORTS = `import { ${Object.keys(library).join(', ')} } from 'fanray';
import { ${Object.keys(tuning).join(', ')} } from 'fanray/tune';\n`;

const pages = ['README.md', ...filesIn('docs', '.md')];

const snippets = [
  ...pages.flatMap((page) => snippetsOf(page, read(page))),
  ...filesIn('src', '.ts').flatMap((file) => snippetsOf(file, read(file).replace(/^ +\* ?/gm, ''), IMPORTS)),
];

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
