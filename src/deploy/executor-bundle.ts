// Bundles the executor for Lambda.

import { readFile } from 'node:fs/promises';
import { isBuiltin } from 'node:module';
import { type BuildOptions, build } from 'esbuild';
import { packageFile } from '../runtime/package-files.js';

type Files = Record<string, Uint8Array>;

const REQUIRED_PACKAGE = /\brequire\("([@a-z][^"]*)"\)/g;

/**
 * The files of the Lambda function, by name. The SDK is bundled, so that every runtime and emulator has the same one.
 */
export async function bundleExecutor(): Promise<Files> {
  const [executor, runner, parquet, secrets] = await Promise.all([
    // Not every emulator looks for a handler in a `.cjs` file.
    withPackagesApart('executor', 'executor.js'),
    withPackagesApart('runner', 'runner.cjs'),
    readFile(scriptPath('parquet')),
    bundle({ entryPoints: [scriptPath('secrets')] }),
  ]);
  return {
    ...executor,
    ...runner,
    'package.json': Buffer.from('{ "type": "commonjs" }\n'),
    'parquet.cjs': parquet,
    'secrets.cjs': secrets,
  };
}

function scriptPath(name: string): string {
  return packageFile(`dist/functions/${name}.cjs`);
}

/**
 * Gives one of fanray's scripts, and a second file with the packages that it loads. Few runners use the SDK or the parser,
 * and merely reading those would take a third of each one's start. The script itself does not go through esbuild again.
 * That would rename its classes, or with `keepNames` slow every closure that it makes.
 */
async function withPackagesApart(name: string, file: string): Promise<Files> {
  const packagesFile = `${name}-packages.cjs`;
  const packages = new Set<string>();
  const script = (await readFile(scriptPath(name), 'utf8')).replace(REQUIRED_PACKAGE, (call, required: string) => {
    if (isBuiltin(required)) return call;
    packages.add(required);
    return `require("./${packagesFile}")["${required}"]()`;
  });
  const loaders = [...packages].sort().map((required) => `exports['${required}'] = () => require('${required}');`);
  const stdin = { contents: loaders.join('\n'), resolveDir: packageFile('dist') };
  return { [file]: Buffer.from(script), [packagesFile]: await bundle({ stdin }) };
}

async function bundle(options: BuildOptions): Promise<Uint8Array> {
  const { outputFiles } = await build({
    ...options,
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
