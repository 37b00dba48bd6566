// Keeps track of the modules and packages that a capture has reached, and of the scripts that may have configured them.
import { isBuiltin } from 'node:module';
import type { Variable } from 'eslint-scope';
import { isNative } from '../bundle/native.js';
import { findPackage, packageNameOf } from '../bundle/packages.js';
import { type Import, importOf, jsonFileOf, type ModuleRequest, packageOf } from './imports.js';
import type { Inspector } from './inspector.js';
import { mayMutateIndirectly, mentionOf, mentionsOf } from './mentions.js';
import { importsOf, ModuleGraph, requestsOf } from './module-graph.js';
import { ModuleWalk } from './module-walk.js';
import type { Script } from './script.js';
import { requireCallsOf } from './settings.js';
import { calleeName } from './syntax.js';
import { ACTS, READS } from './verbs.js';
import type { Writes } from './writes.js';

export class ReachedModules {
  readonly walk: ModuleWalk;
  readonly #graph: ModuleGraph;
  readonly #drivers: ReadonlySet<string>;
  readonly #external: readonly string[];
  readonly #packages = new Set<string>();
  readonly #imported = new Set<Script>();
  readonly #followed = new Set<Script>();
  /** The scripts that code was cut from. */
  readonly #cut = new Set<Script>();

  constructor(inspector: Inspector, writes: Writes, drivers: ReadonlySet<string>, external: readonly string[]) {
    this.#graph = new ModuleGraph(inspector);
    this.#drivers = drivers;
    this.#external = external;
    this.walk = new ModuleWalk(inspector, writes, drivers, (value, source, path, isSetup) =>
      this.follow(() => value, source, path, isSetup),
    );
  }

  /** The user's modules that workers load. */
  get bundled(): Set<Script> {
    if (this.#imported.size + this.walk.scripts.size === 0) return new Set();
    const all = this.#graph.closureOf([...this.#imported, ...this.walk.scripts]);
    return new Set([...all].filter(({ file }) => !this.#drivers.has(file)));
  }

  get packages(): Set<string> {
    return new Set([
      ...this.#packages,
      ...[...this.bundled].flatMap(requestsOf).flatMap((request) => packageOf(request) ?? []),
    ]);
  }

  relativesOf(script: Script): Set<Script> {
    return this.#graph.closureOf([script]);
  }

  hasClients(isClient: (value: unknown) => boolean): boolean {
    return [...this.walk.ways.keys()].some(isClient);
  }

  addCut(script: Script): void {
    this.#cut.add(script);
  }

  /** Code that is cut from a package's file uses that package, though it does not import the file. */
  addRequest(request: ModuleRequest, isImported = true): Script | undefined {
    const name = packageOf(request);
    if (name !== undefined) this.#packages.add(name);
    const script = name === undefined && isImported ? this.#graph.resolve(request) : undefined;
    if (script !== undefined) this.#imported.add(script);
    return script;
  }

  /** Notes an import, and follows its value if it is of the user's own code. `path` are the members that are used. */
  follow(value: () => unknown, source: Import, path: readonly (string | undefined)[], isSetup: boolean): void {
    const script = this.addRequest(source);
    this.walk.mocks.checkImport(value, source, path);
    if (script !== undefined) this.#followed.add(script);
    if (script !== undefined || jsonFileOf(source) !== undefined || this.#isOwnByName(source))
      this.walk.follow(value(), source, path, script, isSetup);
  }

  /**
   * The user's scripts whose top levels workers do not run, and that may have settings. The running scripts come last.
   */
  unbundled(): Script[] {
    const { bundled } = this;
    const texts = [...this.packages].filter((name) => name !== 'fanray');
    const all = new Set([
      ...this.#graph.mentioning([...texts, '.prototype.', 'polyfill', 'global.', 'globalThis.'], this.#drivers),
      ...this.#cut,
    ]);
    const scripts = [...all].filter(
      (script) => (!bundled.has(script) && !packageOf({ specifier: script.file })) || this.#drivers.has(script.file),
    );
    return scripts.sort((a, b) => Number(this.#drivers.has(a.file)) - Number(this.#drivers.has(b.file)));
  }

  /** The modules whose exports another of the user's scripts writes to, or hands to a call that may. */
  changedFromOutside(): Set<Script> {
    const changed = [...this.unbundled(), ...this.bundled].flatMap((script) =>
      importsOf(script).flatMap(({ variable }) => {
        const module = this.moduleOf(script, variable);
        const mayChange =
          module &&
          mentionsOf(script, variable).some((one) => {
            const name = (one.call ? one.path.at(-1) : calleeName(one.outer[0])) ?? '';
            const isStatement = one.outer.slice(1, 3).some(({ type }) => type === 'ExpressionStatement');
            return (
              mayMutateIndirectly(script, one) ||
              (name !== '' && isStatement && !READS.test(name) && !(ACTS.test(name) && !one.call))
            );
          });
        return mayChange ? module : [];
      }),
    );
    return this.#graph.closureOf(changed);
  }

  /** The same for JSON files, by path. */
  changedJson(): Set<string> {
    const changed = [...this.unbundled(), ...this.bundled].flatMap((script) =>
      importsOf(script).flatMap(({ variable, source }) => {
        const file = jsonFileOf(source);
        return file !== undefined && mentionsOf(script, variable).some((one) => mayMutateIndirectly(script, one))
          ? file
          : [];
      }),
    );
    return new Set(changed);
  }

  /** The modules whose functions the script may have called for what they do. */
  calledFromOutside(): Set<Script> {
    const called = this.unbundled().flatMap((script) => [
      ...importsOf(script).flatMap(({ variable }) => {
        const isCalled = mentionsOf(script, variable).some(
          ({ call, outer }) => call && outer.slice(1, 3).some(({ type }) => type === 'ExpressionStatement'),
        );
        return (isCalled && this.moduleOf(script, variable)) || [];
      }),
      ...requireCallsOf(script).flatMap(
        ({ call, request }) => (mentionOf(script, call).call && this.#graph.resolve(request)) || [],
      ),
    ]);
    return this.#graph.closureOf(called);
  }

  /** The modules that shipped code loads as it runs, and so names no value of. */
  get unfollowed(): Script[] {
    return [...this.#imported].filter((script) => !this.#followed.has(script) && !this.#drivers.has(script.file));
  }

  /** The user's module that a variable is an import of. */
  moduleOf(script: Script, variable: Variable): Script | undefined {
    const source = importOf(script, variable);
    return source && packageOf(source) === undefined ? this.#graph.resolve(source) : undefined;
  }

  /** A workspace's package and an alias in `tsconfig` are the user's own too, unless the package is shipped whole. */
  #isOwnByName({ specifier, from, how }: Import): boolean {
    if (how === 'variable') return true;
    const name = packageNameOf(specifier);
    if (name === undefined) return /^[#@~]/.test(specifier);
    const key = `${from} ${name}`;
    if (!ownPackages.has(key)) {
      const found = name === 'fanray' || isBuiltin(specifier) ? null : findPackage(name, from);
      ownPackages.set(
        key,
        found === undefined || (found !== null && !packageOf({ specifier: `${found.dir}/` }) && !isNative(found)),
      );
    }
    return (ownPackages.get(key) as boolean) && !this.#external.includes(name);
  }
}

const ownPackages = new Map<string, boolean>();
