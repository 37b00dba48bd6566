// Ships a function from a script. Its snapshot is taken at the call, and bundled once the workers' machine is known.
import { debuglog, types } from 'node:util';
import type { Machine } from '../backends/ports.js';
import { snapshotEnvironment, variablesOf, watchVariables } from '../common/environment.js';
import { ShippingError } from '../common/errors.js';
import { checkHost } from '../common/process.js';
import { warn } from '../common/warnings.js';
import { sha256 } from '../protocol/addresses.js';
import type { Code, Identity } from '../protocol/archive.js';
import type { Handle } from '../protocol/values/handles.js';
import { type BuiltProgram, buildProgram } from './bundle/program.js';
import { capture } from './closure/capture.js';
import { type Closure, excerptsOf, isStep, type Part } from './closure/closure.js';
import { fingerprint } from './closure/fingerprint.js';
import { generateModule } from './closure/generate.js';
import { moduleImport } from './closure/imports.js';
import { scriptOrigin } from './closure/origin.js';
import { callStack, runningScripts } from './closure/running-scripts.js';
import type { ClosureSnapshot } from './closure-snapshot.js';
import { describeSnapshot } from './describe.js';
import { isModuleFunction, type Shippable } from './from-module.js';
import { nameOf } from './names.js';
import { portablePath } from './paths.js';
import { currentExtras, extrasCount } from './setup.js';
import {
  findWorkingFolder,
  hashSurroundings,
  hashValues,
  importConditions,
  likelyVariables,
  readsOf,
  surroundingsOf,
} from './surroundings.js';

/** Raise this with any change to what a code's identity is made from, and keep computing the earlier ones beside it. */
const IDENTITY_VERSION = 2;

const debug = debuglog('fanray:shipping');

export interface ShippingOptions {
  env?: Readonly<Record<string, string | null | undefined>>;
  include?: readonly string[];
  external?: readonly string[];
  /** Only a checkpoint needs the code's identity. */
  checkpoint?: string;
}

/** Finishes shipping, once it is known what the workers run on. `library` has the paths of fanray's entry points. */
export interface Shipment {
  (machine: Machine, library: readonly string[]): Promise<Code & Identity>;
  /** The refs that the function has captured. */
  holds?: readonly Handle[];
}

type Classes = readonly { name: string }[];

/**
 * Takes the snapshot of a function now. If it cannot be shipped, the shipment rejects. `classes` are those of the
 * items.
 */
export function prepareShipment(
  fn: Shippable,
  options: ShippingOptions,
  classes: Classes = [],
  items?: unknown,
): Shipment {
  try {
    const copy = snapshotInScript(fn, options, classes);
    checkItemIdentity(copy, items);
    return shipSnapshot(copy, options, options.checkpoint === undefined ? undefined : snapshotAsFormat1(fn, copy));
  } catch (error) {
    return () => Promise.reject(error);
  }
}

export function snapshotInScript(
  fn: Shippable,
  { external }: ShippingOptions = {},
  classes: Classes = [],
): ClosureSnapshot {
  if (isModuleFunction(fn)) {
    const source = moduleImport(fn);
    const parts: Part[] = [{ kind: 'import', source }];
    const closure = {
      parts,
      order: [0],
      cells: [],
      root: source.from,
      isNativeModule: false,
      include: [],
      external: [],
    };
    return {
      name: nameOf(fn),
      closure,
      captured: undefined,
      drivers: new Set(),
      warnings: [],
      unidentified: [],
      searched: [],
      isCurrent: () => true,
    };
  }
  checkHost('reads a function through the inspector of Node.js');
  const sites = callStack();
  const count = extrasCount();
  const copy = capture(fn, {
    ...scriptOrigin(runningScripts(sites)),
    repeatsSetup: true,
    sites,
    external,
    extras: currentExtras(classes),
  });
  return { ...copy, isCurrent: () => extrasCount() === count && copy.isCurrent() };
}

/** A loop finds an item in a collection that holds the same object, and a worker has a separate copy of each. */
function checkItemIdentity({ name, searched }: ClosureSnapshot, items: unknown): void {
  if (searched.length === 0 || !Array.isArray(items) || typeof items[0] !== 'object') return;
  for (const { name: variable, value } of searched) {
    const members = Array.isArray(value)
      ? new Set(value)
      : types.isMap(value) || types.isSet(value)
        ? value
        : undefined;
    if (members === undefined || !items.some((item) => Object(item) === item && members.has(item))) continue;
    const message =
      `${name} looks for something in \`${variable}\`, which holds some of the items themselves. A worker has separate ` +
      'copies of the two, and would not find an item there. Keep ids in it, and look for the id.';
    warn({ code: 'FANRAY_ITEM_COPIED', message });
  }
}

/** A function that format 1 could not ship can have no checkpoint of that format. */
function snapshotAsFormat1(fn: Shippable, copy: ClosureSnapshot): ClosureSnapshot | undefined {
  try {
    return isModuleFunction(fn) ? copy : capture(fn, { ...scriptOrigin(copy.drivers), isFormat1: true });
  } catch {
    return undefined;
  }
}

/** `former` is the snapshot that format 1 would have taken. */
export function shipSnapshot(copy: ClosureSnapshot, options: ShippingOptions, former?: ClosureSnapshot): Shipment {
  const { name, closure, captured, drivers } = copy;
  const isIdentified = options.checkpoint !== undefined;
  if (isIdentified && captured?.holds.length) {
    throw new ShippingError(
      `${name} uses an object ref, which ends with its driver, so no later run could resume its checkpoint. ` +
        'Let it use the value itself, which is also uploaded only once.',
    );
  }
  if (debug.enabled) for (const line of describeSnapshot(copy)) debug('%s', line);
  for (const warning of copy.warnings) warn(warning);
  const text = isIdentified ? captured?.text() : undefined;
  const formerText = former?.captured?.text();
  const states = isIdentified ? hashValues(copy.unidentified) : {};
  const blob = captured?.blob();
  const given = variablesOf(options.env);
  const cwd = process.cwd();
  const conditions = importConditions();
  // A script that its own function is imported from would take the path of the script for a sign to start again.
  const snapshot = {
    environment: snapshotEnvironment(),
    argv: [drivers.size > 0 ? (process.argv[1] ?? '') : '', ...process.argv.slice(2)],
    workingFolder: findWorkingFolder(),
  };
  const own = readsOf(excerptsOf(closure.parts).map(({ script, node }) => script.textOf(node)));
  watchVariables(likelyVariables(own));
  const finish: Shipment = async (machine, library) => {
    const build = (of: Closure, isFormat1: boolean): Promise<BuiltProgram> => {
      const { root, isNativeModule } = of;
      return buildProgram({
        name,
        module: generateModule(of),
        root,
        isNativeModule,
        drivers,
        library,
        cwd,
        machine,
        isFormat1,
        conditions: isFormat1 ? [] : conditions,
        ...filesOf(of, options),
      });
    };
    const { archives, contentsId, reads, readsArguments, mayStartWork, mayAskForPause } = await build(closure, false);
    const { root, labels, moduleClasses = [], bareImports = [] } = closure;
    watchVariables(likelyVariables(reads));
    const surroundings = surroundingsOf(snapshot, { ...reads, argv: readsArguments }, given, machine);
    const idOf = (version: number, of: Closure, text: string | undefined, contents: string): string =>
      `${version}:${sha256(JSON.stringify([fingerprint(of), text || undefined, contents]))}`;
    return {
      name,
      id: isIdentified ? idOf(IDENTITY_VERSION, closure, text, contentsId) : '',
      formerId: async () =>
        former && idOf(1, former.closure, formerText, (await build(former.closure, true)).contentsId),
      surroundings: isIdentified ? { ...hashSurroundings(snapshot, reads, given), ...states } : undefined,
      hasSetup: closure.parts.some(isStep) || bareImports.length > 0 || copy.unidentified.length > 0,
      program: {
        archives: archives.map(({ hash }) => hash),
        root,
        cwd: portablePath(root, cwd),
        ...surroundings,
        ...(conditions.length > 0 && { conditions }),
      },
      startsWork: mayStartWork ? 'likely' : undefined,
      mayAskForPause: mayAskForPause || undefined,
      captured: blob?.hash,
      blobs: blob === undefined ? archives : [...archives, blob],
      files: Object.values(filesOf(closure, options)).flat(),
      classes: new Set([...(labels?.values() ?? []), ...moduleClasses.map(({ label }) => label)].map(({ id }) => id)),
    };
  };
  return Object.assign(finish, { holds: captured?.holds });
}

/** What the call names, and then what the remote functions inside the closure do. */
function filesOf(closure: Closure, options: ShippingOptions): { include: string[]; external: string[] } {
  const merge = (more: string[], own: readonly string[] = []): string[] => [
    ...own,
    ...new Set(more.filter((path) => !own.includes(path))),
  ];
  return { include: merge(closure.include, options.include), external: merge(closure.external, options.external) };
}
