// Bundles the executor for Lambda.

import { isBuiltin } from 'node:module';
import { type BuildOptions, build, type Plugin } from 'esbuild';
import { packageFile } from '../runtime/package-files.js';

const PACKAGES_FILE = 'runner-packages.cjs';

/**
 * The files of the Lambda function, by name. The SDK is bundled, so that every runtime and emulator has the same one.
 */
export async function bundleExecutor(): Promise<Record<string, Uint8Array>> {
  const entry = (name: string): BuildOptions => ({ entryPoints: [packageFile(`dist/functions/${name}.cjs`)] });
  const packages = new Set<string>();
  const [executor, runner, parquet, secrets] = await Promise.all([
    bundle(entry('executor')),
    bundle({ ...entry('runner'), plugins: [keepPackagesApart(packages)] }),
    bundle(entry('parquet')),
    bundle(entry('secrets')),
  ]);
  const loaders = [...packages].sort().map((name) => `exports['${name}'] = () => require('${name}');`);
  return {
    // Not every emulator looks for a handler in a `.cjs` file.
    'executor.js': executor,
    'package.json': Buffer.from('{ "type": "commonjs" }\n'),
    'runner.cjs': runner,
    [PACKAGES_FILE]: await bundle({ stdin: { contents: loaders.join('\n'), resolveDir: packageFile('dist') } }),
    'parquet.cjs': parquet,
    'secrets.cjs': secrets,
  };
}

async function bundle(options: BuildOptions): Promise<Uint8Array> {
  const { outputFiles } = await build({
    ...options,
    external: ['./parquet.cjs', `./${PACKAGES_FILE}`],
    write: false,
    bundle: true,
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    minify: true,
    keepNames: true,
    logLevel: 'silent',
  });
  return outputFiles[0]?.contents as Uint8Array;
}

/**
 * Few runners use the SDK or the parser, and merely reading those would take a third of each one's start. So the packages
 * are loaded from a file of their own. Their names are added to `names`.
 */
function keepPackagesApart(names: Set<string>): Plugin {
  return {
    name: 'packages in a file of their own',
    setup({ onResolve, onLoad }) {
      onResolve({ filter: /^[^.]/ }, ({ path, kind }) =>
        kind === 'entry-point' || isBuiltin(path) ? undefined : { path, namespace: 'package' },
      );
      onLoad({ filter: /./, namespace: 'package' }, ({ path }) => {
        names.add(path);
        return { contents: `module.exports = require('./${PACKAGES_FILE}')['${path}']();` };
      });
    },
  };
}
