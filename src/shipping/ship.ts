import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Machine } from '../backends/ports.js';
import { sha256 } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import { quote, ShippingError } from '../protocol/errors.js';
import { buildProgram } from './bundle/program.js';
import { capture } from './closure/capture.js';
import type { Closure } from './closure/closure.js';
import { fingerprint } from './closure/fingerprint.js';
import { generateModule } from './closure/generate.js';
import type { AnyFunction } from './closure/inspector.js';
import { runningScripts } from './closure/running-scripts.js';
import { isModuleFunction, type ModuleFunction } from './from-module.js';
import { portablePath } from './paths.js';

/** Raise this with any change to what a code's identity is made from, and keep computing the earlier ones beside it. */
const IDENTITY_VERSION = 1;

export interface ShippingOptions {
  env?: Readonly<Record<string, string | undefined>>;
  include?: readonly string[];
  external?: readonly string[];
  /** Only a checkpoint needs the code's identity. */
  checkpoint?: string;
}

/** Finishes shipping, once it is known what the workers run on. `library` has the paths of fanray's entry points. */
export type Shipment = (machine: Machine, library: readonly string[]) => Promise<Code & { id: string }>;

/** Takes the copy of all that a function refers to, now. What cannot go is reported by the shipment. */
export function prepareShipment(fn: AnyFunction | ModuleFunction<unknown>, options: ShippingOptions): Shipment {
  try {
    return prepare(fn, options);
  } catch (error) {
    return () => Promise.reject(error);
  }
}

function prepare(fn: AnyFunction | ModuleFunction<unknown>, options: ShippingOptions): Shipment {
  const name = nameOf(fn);
  const isIdentified = options.checkpoint !== undefined;
  const drivers = isModuleFunction(fn) ? new Set<string>() : runningScripts();
  const { closure, data } = isModuleFunction(fn)
    ? { closure: closureOf(fn), data: undefined }
    : capture(fn, name, drivers);
  const captured = data?.seal(name, isIdentified);
  const { root, isNativeModule } = closure;
  const [env, include, external] = [
    JSON.parse(JSON.stringify(options.env ?? {})),
    [...(options.include ?? [])],
    [...(options.external ?? [])],
  ];
  const cwd = process.cwd();
  return async (machine, library) => {
    const module = generateModule(closure);
    const request = { name, module, root, isNativeModule, drivers, library, include, external, cwd, machine };
    const { archives, contentsId } = await buildProgram(request);
    const identity = isIdentified ? sha256(JSON.stringify([fingerprint(closure), captured?.text, contentsId])) : '';
    return {
      name,
      id: `${IDENTITY_VERSION}:${identity}`,
      program: { archives: archives.map(({ hash }) => hash), root, cwd: portablePath(root, cwd), env },
      captured: captured?.blob.hash,
      blobs: captured === undefined ? archives : [...archives, captured.blob],
    };
  };
}

function nameOf(fn: AnyFunction | ModuleFunction<unknown>): string {
  if (isModuleFunction(fn)) return `The export ${quote(fn.exportName)} of ${fn.path}`;
  return typeof fn.name === 'string' && fn.name !== '' ? `${quote(fn.name).slice(1, -1)}()` : 'The function';
}

function closureOf({ path, exportName }: ModuleFunction<unknown>): Closure {
  const root = dirname(path);
  if (!existsSync(root)) {
    throw new ShippingError(
      `fromModule() names ${quote(path)}, which does not exist. A path is relative to the working folder.`,
    );
  }
  const source = { specifier: path, from: root, how: 'import' as const, members: [exportName] };
  return { parts: [{ kind: 'import', source }], order: [0], cells: [], root, isNativeModule: false };
}
