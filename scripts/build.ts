// Builds dist/. The library is one CommonJS file with an ESM face, so that both kinds of caller share one runtime.
import { copyFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { build } from 'esbuild';
import { runStep } from '../src/emulation/processes.js';
import { BUNDLED_PACKAGES, bundle } from './bundle.js';

const require = createRequire(import.meta.url);

rmSync('dist', { recursive: true, force: true });
const declaring = runStep(process.execPath, [
  require.resolve('typescript/bin/tsc'),
  '-p',
  'scripts/tsconfig.types.json',
]);
await bundle({
  outdir: 'dist',
  entryPoints: {
    index: 'src/index.ts',
    cli: 'src/cli/main.ts',
    'code-cache': 'src/common/code-cache.ts',
    'functions/executor': 'functions/executor.ts',
    'functions/hide-files': 'functions/hide-files.ts',
    'functions/launch': 'functions/launch.ts',
    'functions/parquet': 'src/files/parquet/library.ts',
    'functions/secrets': 'functions/secrets.ts',
    'functions/local-executor': 'functions/local-executor.ts',
    'functions/local-actor': 'functions/local-actor.ts',
    'functions/local-job': 'functions/local-job.ts',
  },
});
await bundle({
  outdir: 'dist',
  entryPoints: { 'functions/runner': 'functions/runner.ts' },
  plugins: [
    {
      name: "the runner's session in place of the script's",
      setup: ({ onResolve }) =>
        onResolve({ filter: /process-session\.js$/ }, () => ({ path: resolve('functions/runner.ts') })),
    },
  ],
});
await bundle({
  outdir: 'dist',
  entryPoints: { serverless: 'src/deploy/serverless-plugin.ts' },
  footer: { js: 'module.exports = module.exports.default;' },
});
await bundle({
  outdir: 'dist',
  entryPoints: { tune: 'src/tune/index.ts' },
  plugins: [
    {
      name: 'the library stays outside',
      setup: ({ onResolve }) => onResolve({ filter: /^\.\.\/index\.js$/ }, () => ({ path: 'fanray', external: true })),
    },
  ],
});
await build({
  entryPoints: ['src/cli/timeline/browser/page.ts', 'src/cli/timeline/browser/page.css'],
  bundle: true,
  minify: true,
  target: 'es2023',
  outdir: 'dist/timeline',
});

writeFileSync('dist/parquet.cjs', "module.exports = require('./functions/parquet.cjs');\n");

const licences = BUNDLED_PACKAGES.map((name) => {
  const file = readdirSync(`node_modules/${name}`).find((one) => one.startsWith('LICENSE'));
  return `${name}\n\n${readFileSync(`node_modules/${name}/${file}`, 'utf8')}`;
});
writeFileSync('dist/BUNDLED-LICENSES.txt', licences.join('\n\n'));

// It also keeps Node from scanning the whole library for the names that it exports, which takes long.
copyFileSync('scripts/bridge.cjs', 'dist/bridge.cjs');
for (const [face, file, types] of [
  ['index', 'bridge', 'index'],
  ['tune', 'tune', 'tune/index'],
]) {
  const names = Object.keys(require(`../dist/${face}.cjs`));
  writeFileSync(
    `dist/${face}.js`,
    `import library from './${file}.cjs';\n\nexport const { ${names.join(', ')} } = library;\n`,
  );
  writeFileSync(`dist/${face}.d.ts`, `export * from './types/${types}.js';\n`);
}

await declaring;
writeFileSync('dist/types/package.json', '{ "type": "commonjs" }\n');
