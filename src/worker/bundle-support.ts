import { createRequire, isBuiltin } from 'node:module';
import { dirname, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { ModulePlace, WorkerGlobal } from '../protocol/worker-global.js';
import { Linker } from './linker.js';

/** What a bundle finds under the worker's global symbol. `root` stands for the program's root. */
export function bundleSupport(library: object, makers: object, root: string): WorkerGlobal {
  const support: WorkerGlobal = {
    library,
    makers: { ...makers, bound },
    place: (path) => placeOf(resolve(root, path)),
    requireFrom: createRequire,
    variables: {},
    linker: (captured, parts, isDefinition) =>
      new Linker(captured, parts, isDefinition, (remade) => {
        support.setUp = { parts, remade };
      }),
    link: (captured, parts) => new Linker(captured, parts, false, () => {}).link(),
  };
  return support;
}

/** The list is read at each call, as it is linked only after this returns. A method of a package's object goes by its name. */
function bound(binding: [target: string | ((...args: unknown[]) => unknown), self: unknown, args: unknown[]]): object {
  return (...more: unknown[]) => {
    const [target, self, args] = binding;
    return Reflect.apply(typeof target === 'string' ? Reflect.get(self as object, target) : target, self, [
      ...args,
      ...more,
    ]);
  };
}

function placeOf(filename: string): ModulePlace {
  const url = pathToFileURL(filename).href;
  const require = createRequire(filename);
  const resolveUrl = (specifier: string): string => {
    if (/^(\.{0,2}\/|\w+:)/.test(specifier)) return new URL(specifier, url).href;
    return isBuiltin(specifier) ? `node:${specifier}` : pathToFileURL(require.resolve(specifier)).href;
  };
  return { url, filename, dirname: dirname(filename), require, resolve: resolveUrl };
}
