// Bundles the project's TypeScript for Node, in the way that starts and runs quickest.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { type AnyNode, parse } from 'acorn';
import { type BuildOptions, build, type Plugin } from 'esbuild';
import { childrenOf } from '../src/shipping/closure/syntax.js';

export const BUNDLED_PACKAGES = [
  // Every process loads these. Finding and loading them as packages would take a third of a runner's start.
  ...['lru-cache', 'msgpackr', 'tinyqueue'],
  // These run only when they are first needed. Some come only as ES modules, which not every test runner can load.
  ...['papaparse', 'picomatch', 'hyparquet', 'hyparquet-compressors', 'hyparquet-writer', 'fzstd', 'hysnappy'],
];

/** The libraries for Parquet are large, so each bundle loads them from a file beside it. */
const parquetStaysOutside: Plugin = {
  name: 'Parquet stays outside',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /\/library\.js$/ }, () => ({ path: 'library', namespace: 'parquet' }));
    onResolve({ filter: /^\.\/parquet\.cjs$/ }, () => ({ external: true }));
    onLoad({ filter: /./, namespace: 'parquet' }, () => ({ contents: "module.exports = require('./parquet.cjs');" }));
  },
};

const otherPackagesStayOutside: Plugin = {
  name: 'other packages stay outside',
  setup: ({ onResolve }) =>
    onResolve({ filter: /^[@a-z]/ }, ({ path, kind }) =>
      kind === 'entry-point' || BUNDLED_PACKAGES.includes(path.split('/')[0] as string) || path === 'fanray'
        ? undefined
        : { external: true },
    ),
};

export async function bundle({ plugins = [], ...options }: BuildOptions): Promise<void> {
  const { outputFiles } = await build({
    bundle: true,
    platform: 'node',
    format: 'cjs',
    target: 'node20.19',
    outExtension: { '.js': '.cjs' },
    define: { 'import.meta.dirname': '__dirname', 'import.meta.url': '__filename' },
    ...options,
    plugins: [otherPackagesStayOutside, parquetStaysOutside, ...plugins],
    write: false,
  });
  for (const { path, text } of outputFiles) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, withSharedShapes(withClassNames(text)), { mode: text.startsWith('#!') ? 0o755 : 0o644 });
  }
}

/**
 * esbuild writes a class that refers to itself as `A = class _A`, and users would see that name. Its `keepNames` mends
 * this, but it also names each closure as that is made, which halves the speed of the engine.
 */
function withClassNames(code: string): string {
  const names = Array.from(code.matchAll(/\b(\w+) = class _\1\b/g), ([, name]) => name);
  return names.length === 0 ? code : code.replace(new RegExp(`\\b_(${names.join('|')})\\b`, 'g'), '$1');
}

/**
 * In Node 20, each object that `{ ...a, b }` makes has a hidden class of its own, which slows every later use of it.
 * `{ ...null, ...a, b }` makes the same object without that fault.
 */
export function withSharedShapes(code: string, sourceType: 'script' | 'module' = 'script'): string {
  const starts: number[] = [];
  const visit = (node: AnyNode): void => {
    const [first, second] = node.type === 'ObjectExpression' ? node.properties : [];
    if (first?.type === 'SpreadElement' && second !== undefined) starts.push(first.start);
    for (const child of childrenOf(node)) visit(child);
  };
  visit(parse(code, { ecmaVersion: 'latest', sourceType }));
  const cuts = [0, ...starts.sort((a, b) => a - b)];
  return cuts.map((from, at) => code.slice(from, cuts[at + 1])).join('...null, ');
}
