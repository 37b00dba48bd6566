// Recognizes native addons, and checks that they suit the workers' machine.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Machine } from '../../backends/ports.js';
import { ShippingError } from '../../common/errors.js';
import type { Manifest, Package } from './packages.js';

const ADDON_LOADERS = /^(bindings|node-gyp-build(-optional-packages)?|prebuild-install|(@mapbox\/)?node-pre-gyp)$/;
const PLATFORM_PACKAGE = /(^|[-/])(linux|darwin|win32)[a-z]*-(x64|arm64)/;
const BUILT_PATHS = ['binding.gyp', 'bin/napi-v3', 'bin/napi-v6'];
const LIBRARY = /\.(dylib|dll|so(\.\d+)*)$/;

/** Lambda has no GPU, and these libraries of ONNX Runtime would fill its disk. */
const FOR_A_GPU = /providers_(cuda|tensorrt)/;

const ELF_MACHINES: Readonly<Record<number, string>> = { 62: 'x64', 183: 'arm64' };
const MACH_O_CPUS: Readonly<Record<number, string>> = { 7: 'x64', 12: 'arm64' };
const PE_MACHINES: Readonly<Record<number, string>> = { 34404: 'x64', 43620: 'arm64' };

/** Whether a package loads a binary from beside its own files, so that bundling it could not work. */
export function isNative({ dir, manifest }: Package): boolean {
  return (
    manifest.gypfile === true ||
    manifest.napi !== undefined ||
    Object.keys(manifest.dependencies ?? {}).some((name) => ADDON_LOADERS.test(name)) ||
    Object.keys(manifest.optionalDependencies ?? {}).some(isPlatformPackage) ||
    BUILT_PATHS.some((path) => existsSync(join(dir, path)))
  );
}

/** Whether a package's name says that it holds the binary for one platform. */
export function isPlatformPackage(name: string): boolean {
  return PLATFORM_PACKAGE.test(name);
}

/** Whether npm would install a package on the machine. */
export function suits({ os, cpu, libc }: Manifest, machine: Machine): boolean {
  const allows = (list: string[] | undefined, value: string): boolean =>
    list === undefined || list.includes(value) || (list.every((one) => one[0] === '!') && !list.includes(`!${value}`));
  return (
    allows(os, machine.platform) && allows(cpu, machine.architecture) && (!machine.libc || allows(libc, machine.libc))
  );
}

/** Whether the machine can load an addon, going by its header. */
export function canLoad(addon: Buffer, machine: Machine): boolean {
  if (!isBuiltFor(addon, machine)) return false;
  // An addon that does not use Node-API works only in the major version of Node that it was built for.
  const majorOf = (version: string): string | undefined => version.split('.')[0];
  return addon.includes('napi_') || majorOf(machine.nodeVersion) === majorOf(process.version);
}

/** Whether a file is a shared library that the machine has no use for. Some packages hold those of every platform. */
export function isForeignLibrary(path: string, content: Buffer, machine: Machine): boolean {
  if (!LIBRARY.test(path) || builtFor(content) === undefined) return false;
  // A library for .NET looks like one for Windows, but runs anywhere.
  if (path.endsWith('.dll') && content.includes('mscoree.dll')) return false;
  return !isBuiltFor(content, machine) || (!machine.isOwn && FOR_A_GPU.test(path));
}

function isBuiltFor(binary: Buffer, { platform, architecture }: Machine): boolean {
  const built = builtFor(binary);
  return built?.platform === platform && (built.architecture ?? architecture) === architecture;
}

function builtFor(addon: Buffer): { platform: string; architecture?: string } | undefined {
  if (addon.length < 64) return undefined;
  const magic = addon.toString('hex', 0, 4);
  if (magic === '7f454c46') return { platform: 'linux', architecture: ELF_MACHINES[addon.readUInt16LE(18)] ?? 'other' };
  if (magic === 'cffaedfe') return { platform: 'darwin', architecture: MACH_O_CPUS[addon[4] as number] ?? 'other' };
  if (magic === 'cafebabe') return { platform: 'darwin' };
  const header = magic.startsWith('4d5a') ? addon.readUInt32LE(60) : addon.length;
  if (header + 6 > addon.length) return undefined;
  return { platform: 'win32', architecture: PE_MACHINES[addon.readUInt16LE(header + 4)] ?? 'other' };
}

export function noBinary(
  name: string,
  { platform, architecture, nodeVersion }: Machine,
  remedy = 'Run the script on a machine like theirs, or deploy the stack with another `architecture`',
): ShippingError {
  return new ShippingError(
    `${name} has a native addon, but none is installed for the workers, which run ${platform} ${architecture} with ` +
      `Node ${nodeVersion}. ${remedy}.`,
  );
}
