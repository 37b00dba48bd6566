// Bundles the executor for Lambda.

import { basename } from 'node:path';
import { build } from 'esbuild';
import { packageFile } from '../runtime/package-files.js';

/**
 * The files of the Lambda function, by name. The SDK is bundled, so that every runtime and emulator has the same one.
 */
export async function bundleExecutor(): Promise<Record<string, Uint8Array>> {
  const { outputFiles } = await build({
    entryPoints: ['executor', 'runner', 'secrets', 'parquet'].map((name) => packageFile(`dist/functions/${name}.cjs`)),
    outdir: 'lambda',
    external: ['./parquet.cjs'],
    write: false,
    bundle: true,
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    minify: true,
    keepNames: true,
    logLevel: 'silent',
  });
  const contentOf = (name: string): Uint8Array =>
    outputFiles.find(({ path }) => basename(path) === name)?.contents as Uint8Array;
  return {
    // Not every emulator looks for a handler in a `.cjs` file.
    'executor.js': contentOf('executor.js'),
    'package.json': Buffer.from('{ "type": "commonjs" }\n'),
    'runner.cjs': contentOf('runner.js'),
    'parquet.cjs': contentOf('parquet.js'),
    'secrets.cjs': contentOf('secrets.js'),
  };
}
