// Holds the manual to the repository: its links lead somewhere, and its lists leave nothing out.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';

const read = (path: string): string => readFileSync(join(PROJECT, path), 'utf8');
const matchesIn = (path: string, pattern: RegExp): string[] =>
  Array.from(read(path).matchAll(pattern), ([, match = '']) => match);

const manual = readdirSync(join(PROJECT, 'docs')).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : []));
const pages = ['README.md', 'CONTRIBUTING.md', ...manual];

const anchorsOf = (page: string): string[] =>
  matchesIn(page, /^#+ (.*)/gm).map((title) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test('every link, and every path of the repository that a page names, exists', () => {
  const broken = pages.flatMap((page) => {
    const links = matchesIn(page, /\]\((?!https?:)([^)\s]+)\)/g).filter((link) => {
      const [path, anchor] = link.split('#');
      const target = path ? join(dirname(page), path) : page;
      return !existsSync(join(PROJECT, target)) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
    });
    const paths = matchesIn(page, /`((?:src|test|functions|scripts|bench|docs)\/[\w./-]*)`/g);
    return [...links, ...paths.filter((path) => !existsSync(join(PROJECT, path)))].map((one) => `${page}: ${one}`);
  });
  expect(broken).toEqual([]);
});

test.each([
  ['README.md', manual],
  ['docs/examples.md', readdirSync(join(PROJECT, 'examples')).map((name) => `examples/${name}/`)],
  ['docs/troubleshooting.md', matchesIn('src/common/warnings.ts', /'(FANRAY_\w+)'/g)],
  ['docs/troubleshooting.md', matchesIn('src/common/errors.ts', /^export class (\w+)/gm)],
])('%s lists all that it should', (page, names) => {
  expect(names.length).toBeGreaterThan(5);
  expect(names.filter((name) => !read(page).includes(name))).toEqual([]);
});
