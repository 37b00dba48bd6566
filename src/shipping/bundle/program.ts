// Builds and caches a program: the bundle, the included files and the external packages.

import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { LRUCache } from 'lru-cache';
import type { Machine } from '../../backends/ports.js';
import { quote, ShippingError } from '../../common/errors.js';
import { sha256 } from '../../protocol/addresses.js';
import { type ArchivedFile, BUNDLE_FILE, type CodeBlob, encodeArchive } from '../../protocol/archive.js';
import { lengthOf } from '../../protocol/blob.js';
import { EVALUATE } from '../../protocol/worker-global.js';
import { portablePath } from '../paths.js';
import { mentionsArguments, type Reads, readsOf } from '../surroundings.js';
import { type Bundle, type BundleRequest, bundle } from './bundler.js';
import { layOutPackages, loadable } from './externals.js';
import { FileSet } from './file-set.js';
import { mayStartWork } from './nesting.js';
import { findPackage, type Package } from './packages.js';

const CACHE_BYTES = 128 * 2 ** 20;

/** This is appended after bundling, because an `eval` would keep the bundler from leaving anything out. */
const EVALUATOR = `\nexport const ${EVALUATE} = ($fanrayCode) => eval($fanrayCode);\n`;
const USES_FANRAY = /\]\.(library|makers)\b/;

export interface ProgramRequest extends BundleRequest {
  include: readonly string[];
  cwd: string;
  machine: Machine;
  /** Whether it is built only to find the identity that format 1 gave it. */
  isFormat1: boolean;
}

export interface BuiltProgram {
  archives: CodeBlob[];
  /** Identifies the modules, files and packages, whatever their folder and the workers' machine. */
  contentsId: string;
  /** What the user's own code reads of its process. */
  reads: Reads;
  /** Whether any code, a package's too, may read the arguments. */
  readsArguments: boolean;
  mayStartWork: boolean;
  mayAskForPause: boolean;
}

interface Cached {
  files: FileSet;
  built: Promise<BuiltProgram>;
}

const programs = new LRUCache<string, Cached>({ max: 32, maxSize: CACHE_BYTES });

/** The archives that a worker needs. They are built again only when a file that went into them has changed. */
export function buildProgram(request: ProgramRequest): Promise<BuiltProgram> {
  const { module, include, external, cwd, machine, isNativeModule } = request;
  const key = sha256(JSON.stringify([module.key, include, external, cwd, machine, isNativeModule, request.isFormat1]));
  const cached = programs.get(key);
  if (cached?.files.isCurrent) return cached.built;
  const files = new FileSet();
  const built = build(request, files);
  programs.set(key, { files, built }, { size: 1 });
  built.then(
    ({ archives }) => {
      // The program that was built last is kept, however large it is.
      const size = Math.min(CACHE_BYTES, lengthOf(archives.map(({ blob }) => blob)));
      if (programs.peek(key)?.built === built) programs.set(key, { files, built }, { size });
    },
    () => programs.delete(key),
  );
  return built;
}

async function build(request: ProgramRequest, files: FileSet): Promise<BuiltProgram> {
  const { module, root, machine } = request;
  const { code, sourceMap, addons, contents, ownTexts, incomplete, ...made } =
    module.requests.length > 0 ? await bundle(request, files) : alone(request);
  const missed = [...incomplete, ...logTransports(request, ownTexts)].filter(
    (name) => !request.isFormat1 && !request.external.includes(name),
  );
  if (missed.length > 0) return build({ ...request, external: [...request.external, ...missed] }, files);
  const packages = [...made.packages, ...unimported(request, made.packages)];
  const included = request.include.flatMap((path) => readIncluded(path, request, files));
  const ownAddons = addons.flatMap((path) => loadable(path, files.read(path, portablePath(root, path)), machine));
  const bundled = [
    { path: BUNDLE_FILE, content: Buffer.from(USES_FANRAY.test(code) ? code + EVALUATOR : code) },
    { path: `${BUNDLE_FILE}.map`, content: Buffer.from(sourceMap) },
  ];
  // On this machine such packages are found where they are installed.
  const wanted = machine.isOwn ? [] : made.required.filter(({ name }) => !packages.some((one) => one.name === name));
  // The function may never need them, so one that cannot go fails only if it is loaded.
  const canGo = (one: Package): Promise<Package[]> =>
    layOutPackages([one], machine, new FileSet()).then(
      () => [one],
      () => [],
    );
  const required = (await Promise.all(wanted.map(canGo))).flat();
  // The groups are separate archives, so that editing the function uploads neither data nor packages again.
  const groups = [
    bundled,
    [...included, ...ownAddons],
    await layOutPackages([...packages, ...required], machine, files),
  ];
  const identity = [
    contents,
    included.map(({ path, content }) => [path, sha256(content)]),
    packages.map(({ name, manifest }) => `${name}@${manifest.version}`).sort(),
  ];
  return {
    archives: groups.filter(({ length }) => length > 0).map(encodeArchive),
    contentsId: sha256(JSON.stringify(identity)),
    reads: readsOf([module.code, ...ownTexts]),
    readsArguments: packages.length > 0 || mentionsArguments(code),
    mayStartWork: mayStartWork([module.code, ...ownTexts]),
    mayAskForPause: [module.code, ...ownTexts].some((text) => text.includes('RetryLater')),
  };
}

/** pino loads a transport in a thread, from its own files and by the name of its package. */
function logTransports({ module, root }: ProgramRequest, ownTexts: readonly string[]): string[] {
  const importsPino = module.requests.some(({ specifier }) => specifier === 'pino');
  const texts = [importsPino ? module.code : '', ...ownTexts.filter((text) => /['"]pino['"]/.test(text))];
  const targets = Array.from(
    texts.join().matchAll(/\btarget:\s*['"]([@\w][\w./-]*)['"]/g),
    ([, name]) => name as string,
  );
  return [...new Set(targets.length > 0 ? ['pino', ...targets] : [])].filter((name) => findPackage(name, root));
}

/** A function that imports nothing needs no bundler, and starts sooner without. */
function alone({ module }: ProgramRequest): Bundle {
  const code = `${module.code}//# sourceMappingURL=${BUNDLE_FILE}.map\n`;
  return {
    code,
    sourceMap: module.sourceMap(),
    packages: [],
    required: [],
    addons: [],
    contents: [],
    ownTexts: [],
    incomplete: [],
  };
}

/** The packages in `external` that no import leads to. The function may load them by a name that it computes. */
function unimported({ external, root, cwd }: ProgramRequest, imported: readonly Package[]): Package[] {
  const missing = external.filter((name) => !imported.some((one) => one.name === name));
  return missing.map((name) => {
    const found = findPackage(name, root) ?? findPackage(name, cwd);
    if (found !== undefined) return found;
    throw new ShippingError(
      `The option \`external\` names ${quote(name)}, which is not installed. Install it, or check the name.`,
    );
  });
}

function readIncluded(path: string, { root, cwd }: ProgramRequest, files: FileSet): ArchivedFile[] {
  const absolute = resolve(cwd, path);
  if (existsSync(absolute)) return files.read(absolute, portablePath(root, absolute), { names: /^\.(git|fanray)$/ });
  throw new ShippingError(
    `The option \`include\` names ${quote(path)}, but there is no ${quote(absolute)}. Name a file or a folder, ` +
      'relative to the working folder. Patterns are not expanded.',
  );
}
