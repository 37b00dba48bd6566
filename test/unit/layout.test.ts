// Holds the source to the table of folders in docs/architecture.md.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';

const read = (path: string): string => readFileSync(join(PROJECT, path), 'utf8');

const rows = Array.from(
  read('docs/architecture.md')
    .split('## Layout')[1]
    ?.matchAll(/^\| (`.*?) \|/gm) ?? [],
  ([, cell = '']) => Array.from(cell.matchAll(/`(.*?)`/g), ([, place]) => place as string),
);

/** The files directly under `src/` are all of the public face. */
const placeOf = (file: string): string => /^(functions|src\/[^/]+)\//.exec(file)?.[0] ?? 'src/index.ts';
const rowOf = (file: string): number => rows.findIndex((row) => row.includes(placeOf(file)));

const files = ['functions', 'src'].flatMap((folder) =>
  readdirSync(join(PROJECT, folder), { recursive: true, encoding: 'utf8' }).flatMap((name) =>
    name.endsWith('.ts') ? join(folder, name) : [],
  ),
);

function importsOf(file: string): string[] {
  return Array.from(read(file).matchAll(/(?:from |(?:import|require)\()'(\.[^']*)\.js'/g), ([, path]) =>
    join(dirname(file), `${path}.ts`),
  );
}

test('every file is in a row of the table, and imports only from its own folder and the rows below', () => {
  const isAllowed = (from: string, to: string): boolean =>
    placeOf(from) === placeOf(to) ||
    rowOf(to) > rowOf(from) ||
    (placeOf(to) === 'src/index.ts' && rowOf(from) === rowOf(to));
  expect(files.filter((file) => rowOf(file) === -1)).toEqual([]);
  expect(
    files.flatMap((from) => importsOf(from).flatMap((to) => (isAllowed(from, to) ? [] : `${from} imports ${to}`))),
  ).toEqual([]);
  expect(files.flatMap((file) => importsOf(file)).length).toBeGreaterThan(500);
});

test('fanray/tune has nothing of the engine but the exports of the package', () => {
  const outside = files.filter((file) => file.startsWith('src/tune/')).flatMap(importsOf);
  // The others check arguments, and format errors and warnings.
  const isAllowed = /^src\/(tune\/|index\.ts|common\/|options\/|shipping\/from-module)/;
  expect(outside.filter((file) => !isAllowed.test(file))).toEqual([]);
  expect(outside).toContain('src/index.ts');
});

test('no module imports itself by way of others, even for a type', () => {
  const done = new Set<string>();
  const visit = (file: string, path: string[]): void => {
    expect(path, `${[...path, file].join(' → ')}`).not.toContain(file);
    if (done.has(file)) return;
    for (const next of importsOf(file)) visit(next, [...path, file]);
    done.add(file);
  };
  for (const file of files) visit(file, []);
});
