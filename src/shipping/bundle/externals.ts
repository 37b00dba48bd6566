// Ships packages whole, where they cannot be bundled.

import type { Machine } from '../../backends/ports.js';
import { ShippingError } from '../../common/errors.js';
import type { ArchivedFile } from '../../protocol/archive.js';
import { fetchBinaries } from './binaries.js';
import type { FileSet } from './file-set.js';
import { canLoad, isForeignLibrary, isPlatformPackage, noBinary, suits } from './native.js';
import { findPackage, type Package } from './packages.js';

/** A package's dependencies are found through its manifest, and nothing at run time reads the rest. */
const NOT_SHIPPED = /^(node_modules|\.git|\.fanray)$|\.d\.[cm]?ts$/;

/** Lays packages out under `node_modules`, each with all that it depends on, for the workers' machine. */
export async function layOutPackages(
  packages: readonly Package[],
  machine: Machine,
  files: FileSet,
): Promise<ArchivedFile[]> {
  const placed = new Map<string, Package>();
  for (const one of packages) {
    const other = placed.get(`node_modules/${one.name}`);
    if (other !== undefined && other.dir !== one.dir) {
      throw new ShippingError(
        `Two copies of ${one.name} would have to be shipped whole, from ${other.dir} and ${one.dir}. ` +
          'Run `npm dedupe`, or add the packages that import it to `external`.',
      );
    }
    placed.set(`node_modules/${one.name}`, one);
  }
  const archived: ArchivedFile[] = [];
  const skipped = {
    names: NOT_SHIPPED,
    file: (path: string, content: Buffer) => isForeignLibrary(path, content, machine),
  };
  // A map's iterator also visits what is added while it runs.
  for (const [path, one] of placed) {
    archived.push(...loadable(one.name, files.read(one.dir, path, skipped), machine));
    for (const dependency of await dependenciesOf(one, machine)) {
      const visible = visibleFrom(path, dependency.name).find((candidate) => placed.has(candidate));
      if (visible !== undefined && placed.get(visible)?.dir === dependency.dir) continue;
      placed.set(`${visible === undefined ? '' : `${path}/`}node_modules/${dependency.name}`, dependency);
    }
  }
  return archived;
}

/** Leaves out the addons of other machines, and refuses if that leaves none. */
export function loadable(name: string, files: ArchivedFile[], machine: Machine): ArchivedFile[] {
  const addons = files.filter(({ path }) => path.endsWith('.node'));
  const foreign = addons.filter(({ content }) => !canLoad(content as Buffer, machine));
  if (addons.length > 0 && foreign.length === addons.length) throw noBinary(name, machine);
  return files.filter((file) => !foreign.includes(file));
}

async function dependenciesOf(owner: Package, machine: Machine): Promise<Package[]> {
  const { name, dir, manifest } = owner;
  const { dependencies, optionalDependencies = {}, peerDependencies } = manifest;
  const names = Object.keys({ ...peerDependencies, ...dependencies, ...optionalDependencies });
  const found = names
    .flatMap((dependency) => findPackage(dependency, dir) ?? [])
    .filter((one) => suits(one.manifest, machine));
  const offersBinaries = Object.keys(optionalDependencies).some(isPlatformPackage);
  if (!suits(manifest, machine)) throw noBinary(name, machine);
  if (!offersBinaries || found.some((one) => isPlatformPackage(one.name))) return found;
  if (machine.isOwn) throw noBinary(name, machine, 'Run `npm install` again, with optional dependencies');
  const fetched = await fetchBinaries(owner, machine);
  if (fetched.length === 0) throw noBinary(name, machine);
  return [...found, ...fetched];
}

/** Where Node looks for `name` from a package, nearest first. */
function visibleFrom(path: string, name: string): string[] {
  const above = Array.from(path.matchAll(/(?<=^|\/)node_modules\//g), ({ index }) => path.slice(0, index));
  return [`${path}/`, ...above.reverse()].map((dir) => `${dir}node_modules/${name}`);
}
