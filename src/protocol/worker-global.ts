// The interface between a runner and the bundle that it loads. Stored bundles rely on it.

/** The name of the global symbol under which a runner offers a bundle what it cannot hold itself. */
export const WORKER_GLOBAL = 'fanray.worker';

/** A property or a parent to set on one of a bundle's functions, or on its prototype. */
export interface CopiedProperty {
  part: number;
  onPrototype: boolean;
  key?: string | symbol;
  descriptor?: PropertyDescriptor;
  inherits?: { prototype: object };
}

/** What a value must look like after a worker has made it again from its declaration. */
export interface Expectation {
  part: number;
  /** Each path, with the digest of what the script has there, and whether a worker must have the path at all. */
  leaves: [path: string, digest: string, isRequired: boolean][];
  /** How a message names it, and the way out. */
  subject: string;
  remedy: string;
}

/** The same for a constant of one of the user's modules. */
export interface ConstantExpectation extends Pick<Expectation, 'leaves'> {
  name: string;
  place: string;
}

/** What goes with the captured data, and is no part of the code's identity. */
export interface Circumstances {
  /** The values that the script has given to variables of its modules. */
  states: unknown[];
  shapes: Expectation[];
  constants: ConstantExpectation[];
}

/** The data that a function captured. Wherever it held a function, it holds one of `standIns`. */
export type Captured = [
  values: unknown[],
  properties: CopiedProperty[],
  standIns: { part: number }[],
  circumstances?: Circumstances,
];

/** The export by which a bundle that uses fanray runs code in its own top-level scope. */
export const EVALUATE = '$fanrayEvaluate';

export interface BundleModule {
  /** Makes the function. */
  default(captured: Captured): unknown;
  [EVALUATE]?(code: string): unknown;
}

/** What `import.meta`, `__dirname` and `require` are for one of the user's files. */
export interface ModulePlace {
  url: string;
  filename: string;
  dirname: string;
  require: NodeJS.Require;
  resolve(specifier: string): string;
}

export interface WorkerGlobal {
  /** What `import 'fanray'` gives. */
  library: object;
  /** The functions that rebuild each kind of wrapper, such as a remote function or a `perWorker`. */
  makers: object;
  /** `path` is relative to the program's root. */
  place(path: string): ModulePlace;
  requireFrom(url: string): NodeJS.Require;
  /** By path, the accessors that a user's module has offered for its top-level variables. */
  variables: Record<string, object>;
  /**
   * Gives the linker, which joins a bundle's functions and its data. A definition reuses the classes that the bundle
   * has.
   */
  linker(captured: Captured, parts: unknown[], isDefinition: boolean): object;
  /** Once the script's set-up has run: the parts that it ran with, and the numbers of those that it made again. */
  setUp?: { parts: unknown[]; remade: number[] };
  /** All of linking at once, as the stored bundles of format 1 call it. */
  link(captured: Captured, parts: unknown[]): void;
}
