// Bundles a generated module with esbuild.

import { readFileSync } from 'node:fs';
import { createRequire, isBuiltin } from 'node:module';
import { basename, dirname, isAbsolute, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type {
  BuildFailure,
  Message,
  Metafile,
  OnLoadResult,
  OnResolveArgs,
  OnResolveResult,
  PluginBuild,
} from 'esbuild';
import { ShippingError } from '../../common/errors.js';
import { loadPackage } from '../../common/process.js';
import { sha256 } from '../../protocol/addresses.js';
import { BUNDLE_FILE } from '../../protocol/archive.js';
import { type GeneratedModule, type ImportRequest, REQUEST_PREFIX, WORKER } from '../closure/generate.js';
import { isInPackage } from '../closure/loaded-scripts.js';
import { portablePath } from '../paths.js';
import type { FileSet } from './file-set.js';
import { isNative } from './native.js';
import { findPackage, type Package, packageHolding, packageNameOf } from './packages.js';
import { declareSloppyGlobals } from './sloppy-globals.js';

export interface BundleRequest {
  /** How messages call the function. */
  name: string;
  module: GeneratedModule;
  root: string;
  isNativeModule: boolean;
  external: readonly string[];
  conditions: readonly string[];
  /** Files that must not be bundled, as their top level is what drives the call. */
  drivers: ReadonlySet<string>;
  /** The entry points of this copy of fanray, by whatever path they are reached. */
  library: readonly string[];
}

export interface Bundle {
  code: string;
  sourceMap: string;
  /** The packages and addons that the bundle loads from beside itself. */
  packages: Package[];
  addons: string[];
  /** The native packages that bundled packages load through `createRequire`, which the bundler cannot follow. */
  required: Package[];
  /** What each of the module's requests led to, and then every file bundled, by content and not by path. */
  contents: string[];
  /** The text of each of the user's own modules. */
  ownTexts: string[];
  /**
   * The bundled packages that have loaded files of their own by a computed name in this process, as moment does its
   * locales.
   */
  incomplete: string[];
}

const PLACE = '$fanrayPlace';
const USES_PLACE = /import\.meta|__dirname|__filename/;
const SOURCE_FILE = /\.[cm]?[jt]sx?$/;

/** Bundles a generated module with all that it imports. */
export async function bundle(request: BundleRequest, files: FileSet): Promise<Bundle> {
  const { build } = loadPackage<typeof import('esbuild')>('esbuild');
  const { module, root } = request;
  const plugin = new Resolver(request, files);
  const inlineMap = `//# sourceMappingURL=data:application/json;base64,${Buffer.from(module.sourceMap()).toString('base64')}`;
  const sourcefile = request.isNativeModule ? 'fanray-entry.mjs' : 'fanray-entry.js';
  const { outputFiles, metafile } = await build({
    stdin: { contents: module.code + inlineMap, resolveDir: root, sourcefile },
    absWorkingDir: root,
    outfile: join(root, BUNDLE_FILE),
    write: false,
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20.19',
    // Naming any conditions takes away the bundler's own default.
    conditions: request.conditions.length > 0 ? ['module', ...request.conditions] : undefined,
    keepNames: true,
    sourcemap: 'linked',
    sourcesContent: false,
    metafile: true,
    logLevel: 'silent',
    banner: { js: `const require = ${WORKER}.requireFrom(import.meta.url);` },
    define: { 'import.meta': PLACE, __dirname: `${PLACE}.dirname`, __filename: `${PLACE}.filename` },
    plugins: [{ name: 'fanray', setup: (build) => plugin.setup(build) }],
  }).catch((error: BuildFailure) => {
    throw error.errors?.[0] === undefined ? error : explain(request, error.errors[0]);
  });
  const textOf = (name: string): string => outputFiles.find(({ path }) => basename(path) === name)?.text as string;
  return { code: textOf(BUNDLE_FILE), sourceMap: textOf(`${BUNDLE_FILE}.map`), ...plugin.finish(metafile) };
}

class Resolver {
  readonly #request: BundleRequest;
  readonly #files: FileSet;
  readonly #packages = new Map<string, Package>();
  readonly #required = new Map<string, Package>();
  readonly #addons = new Set<string>();
  readonly #hashes = new Map<string, string>();
  /** What each request was resolved to. */
  readonly #resolved: string[] = [];
  readonly #ownTexts: string[] = [];

  constructor(request: BundleRequest, files: FileSet) {
    this.#request = request;
    this.#files = files;
  }

  setup(build: PluginBuild): void {
    build.onResolve({ filter: new RegExp(`^${REQUEST_PREFIX}`) }, (args) => this.#resolveRequest(build, args));
    build.onResolve({ filter: /^[^.]|\.node$/ }, (args) => this.#resolve(args));
    build.onLoad({ filter: /.*/, namespace: 'fanray' }, () => ({ contents: `module.exports = ${WORKER}.library;` }));
    build.onLoad({ filter: /.*/, namespace: 'file' }, ({ path }) => this.#load(path));
  }

  finish(metafile: Metafile): Omit<Bundle, 'code' | 'sourceMap'> {
    // A module that was read and then left out whole, as unused, is no part of the code.
    const used = Object.values(metafile.outputs).flatMap(({ inputs }) => Object.keys(inputs));
    const bundled = used.flatMap((path) => this.#hashes.get(join(this.#request.root, path)) ?? []);
    const requested = this.#resolved.flatMap((path) => this.#hashes.get(path) ?? path.replace(/^node:/, ''));
    const byName = (a: Package, b: Package): number => (a.name < b.name ? -1 : 1);
    const packages = [...this.#packages.values()].sort(byName);
    return {
      packages,
      required: [...this.#required.values()].sort(byName),
      addons: [...this.#addons].sort(),
      contents: [...requested, ...bundled.sort()],
      ownTexts: this.#ownTexts,
      incomplete: this.#incomplete(),
    };
  }

  #incomplete(): string[] {
    const { cache } = createRequire(join(this.#request.root, BUNDLE_FILE));
    const names = [...this.#hashes.keys()].filter(isInPackage).flatMap((path) => {
      const missing =
        cache[path]?.children.filter(({ filename }) => !this.#hashes.has(filename) && /\.c?js$/.test(filename)) ?? [];
      const name = missing.length > 0 ? packageHolding(path)?.name : undefined;
      return missing.some(({ filename }) => packageHolding(filename)?.name === name) ? (name ?? []) : [];
    });
    return [...new Set(names)];
  }

  async #resolveRequest(build: PluginBuild, { path, kind }: OnResolveArgs): Promise<OnResolveResult> {
    const number = Number.parseInt(path.slice(REQUEST_PREFIX.length), 10);
    const { specifier, from, isBare, isAside } = this.#request.module.requests[number] as ImportRequest;
    const wanted = specifier.startsWith('file:') ? fileURLToPath(specifier) : specifier;
    const { errors, ...resolved } = await build.resolve(wanted, { resolveDir: from, kind });
    if (!isAside) this.#resolved[number] = resolved.path;
    if (isBare) resolved.sideEffects = true;
    return errors.length > 0 ? { errors: [{ text: `Could not resolve "${specifier}" from ${from}` }] } : resolved;
  }

  #resolve({ path, resolveDir, importer, kind }: OnResolveArgs): OnResolveResult | undefined {
    const { root, external, library } = this.#request;
    if (path === 'fanray' || library.includes(path)) return { path: 'fanray', namespace: 'fanray' };
    if (isBuiltin(path)) return { path, external: true };
    const name = packageNameOf(path);
    const found = isAbsolute(path) ? packageHolding(path) : name && findPackage(name, resolveDir);
    // A package may load one of several drivers by choice. One that is not installed fails only if it is chosen.
    const isOptional =
      name !== undefined &&
      !found &&
      isInPackage(importer) &&
      kind !== 'import-statement' &&
      packageHolding(importer)?.name !== name;
    if (isOptional && !path.startsWith('#')) return { path, external: true };
    if (found && (external.includes(found.name) || isNative(found))) {
      this.#packages.set(found.dir, found);
      return {
        path: name === undefined ? `./node_modules/${found.name}/${portablePath(found.dir, path)}` : path,
        external: true,
      };
    }
    if (!path.endsWith('.node') || name !== undefined) return undefined;
    const file = isAbsolute(path) ? path : join(resolveDir, path);
    this.#addons.add(file);
    return { path: `./${portablePath(root, file)}`, external: true };
  }

  #load(path: string): OnLoadResult | undefined {
    const { name, root, drivers, library } = this.#request;
    if (drivers.has(path)) {
      throw new ShippingError(
        `${name} needs a module that imports ${path}, the running script, whose top level must not run again on a ` +
          'worker. Move what that module imports from the script into a module of its own.',
      );
    }
    this.#files.watch(path);
    const text = readFileSync(path, 'utf8');
    // Another version of fanray is no change to the code, and `fanray/tune` is bundled as other packages are.
    const isOwn = basename(path).startsWith('tune.') && library.some((entry) => dirname(entry) === dirname(path));
    this.#hashes.set(path, isOwn ? basename(path) : sha256(text.replace(/^\uFEFF/, '').replaceAll('\r\n', '\n')));
    const usesPlace = SOURCE_FILE.test(path) && USES_PLACE.test(text);
    const place = usesPlace ? `var ${PLACE} = ${WORKER}.place(${JSON.stringify(portablePath(root, path))});` : '';
    const prelude = place + declareSloppyGlobals(path, text);
    if (!isInPackage(path)) this.#ownTexts.push(text);
    else if (text.includes('createRequire'))
      for (const one of nativeNamedIn(path, text)) this.#required.set(one.name, one);
    const ending = expose(portablePath(root, path), this.#request.module.exposed[path]);
    if (prelude + ending === '') return undefined;
    // On the first line, after any hashbang, so that every line keeps its number.
    return { contents: text.replace(/^\uFEFF?(#!.*\r?\n)?/, (start) => start + prelude) + ending, loader: 'default' };
  }
}

/** The native packages among the dependencies of a file's package, whose names stand in that file as strings. */
function nativeNamedIn(path: string, text: string): Package[] {
  const { dir = path, manifest } = packageHolding(path) ?? {};
  return Object.keys(manifest?.dependencies ?? {})
    .filter((name) => text.includes(`("${name}")`) || text.includes(`('${name}')`))
    .flatMap((name) => findPackage(name, dir) ?? [])
    .filter(isNative);
}

/** A statement for the end of a module, which gives shipped code a way to some of its top-level variables. */
function expose(path: string, variables: GeneratedModule['exposed'][string] = []): string {
  const accessors = variables.map(
    ([name, isAssignable]) =>
      `get ${name}() { return ${name}; }${isAssignable ? `, set ${name}($fanrayValue) { ${name} = $fanrayValue; }` : ''}`,
  );
  return variables.length === 0
    ? ''
    : `\n;${WORKER}.variables[${JSON.stringify(path)}] = { ${accessors.join(', ')} };\n`;
}

function explain({ name }: BundleRequest, { text, location, detail }: Message): ShippingError {
  if (detail instanceof ShippingError) return detail;
  const where =
    location === null || location.file.includes('fanray-entry') ? '' : ` (${location.file}:${location.line})`;
  const remedy = /Could not resolve|No loader/.test(text)
    ? 'Check the path or install the package. A package that cannot be bundled can be shipped whole with `external`.'
    : 'Mend that, or ship the package that has it whole with `external`.';
  const said = text.replace(/No matching export in "(.*)" for import "(.*)"/, '$1 has no export named "$2"');
  return new ShippingError(`${name} could not be bundled: ${said}${where}. ${remedy}`);
}
