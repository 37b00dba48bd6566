// The part of a capture that concerns the script around the function: what it has made, configured and changed.

import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { ShippingError } from '../../common/errors.js';
import { isOwnObject } from '../../protocol/shape.js';
import { classOf } from '../../protocol/values/classes.js';
import { isObjectPrototype } from '../../protocol/values/realms.js';
import type { ClosureSnapshot } from '../closure-snapshot.js';
import { classesOf, fieldDeclaration } from './borrowed.js';
import { builtInOf } from './built-ins.js';
import type { CapturePath } from './capture-path.js';
import type { CapturedData } from './captured-data.js';
import type { CellHooks, Use } from './cells.js';
import type { Cell, Closure, Part } from './closure.js';
import { obstacleInDeclaration, obstacleInValue } from './declarations.js';
import { type Findings, Restart } from './findings.js';
import { type Import, importOf, isReassigned, type ModuleRequest } from './imports.js';
import type { AnyFunction, Inspector } from './inspector.js';
import { findUsersFunction, isInPackage } from './loaded-scripts.js';
import type { Lookup } from './lookup.js';
import { mayMutate, mentionOf, noteIfCompared } from './mentions.js';
import { actionWarnings, statesOf, unseenStateWarning, watchedVariablesOf } from './module-state.js';
import { wayToVariable } from './module-walk.js';
import type { Origin } from './origin.js';
import { ReachedModules } from './reached-modules.js';
import type { Script } from './script.js';
import { readsGlobal } from './settings.js';
import { type PlanHooks, SetupPlan } from './setup-plan.js';
import { contains } from './syntax.js';
import { isClassWithStatics, isWorthWatching, Writes } from './writes.js';

export interface ContextParts extends Pick<PlanHooks, 'cut' | 'addPart'> {
  inspector: Inspector;
  origin: Origin;
  findings: Findings;
  lookup: Lookup;
  data: CapturedData;
  partOf(value: unknown, chain: CapturePath): number;
}

export interface Finished extends Pick<ClosureSnapshot, 'warnings' | 'isCurrent' | 'unidentified' | 'searched'> {
  /** The numbers of the set-up's parts, in order. */
  steps: number[];
  closure: Partial<Closure>;
}

/** What a declaration or a statement was found to have run with. A later call may no longer be able to see it. */
const inputsSeen = new WeakMap<object, Map<Variable, unknown>>();

export class ScriptContext implements CellHooks {
  readonly partOf: ContextParts['partOf'];
  /** Whether fanray itself calls the methods of some class, as it does those of an actor. */
  callsEveryMethod = false;
  readonly #parts: ContextParts;
  readonly #writes = new Writes();
  readonly #modules: ReachedModules;
  readonly #plan: SetupPlan;
  readonly #shipped = new Map<Script, AnyNode[]>();
  /** The scripts whose top-level variables have been copied. */
  readonly #copiedFrom = new Set<Script>();
  readonly #watched = new Map<Cell, { name: string; place: string; variable?: Variable }>();
  readonly #copied = new Set<Variable>();
  /** The collections in which the code looks for something. */
  readonly #searched: { name: string; value: unknown }[] = [];
  readonly #isImported = new Set<unknown>();
  /** The value whose declaration is being cut. */
  #remaking: object | undefined;
  #isSetup = false;
  #hasSetup = false;

  constructor(parts: ContextParts) {
    const { inspector, origin, findings, addPart } = parts;
    this.#parts = parts;
    this.partOf = parts.partOf;
    this.#modules = new ReachedModules(inspector, this.#writes, origin.drivers, origin.external ?? []);
    this.#plan = new SetupPlan(findings, origin.sites ?? [], {
      addPart,
      cut: (script, node, number, chain) =>
        this.#with(/Statement$/.test(node.type), () => parts.cut(script, node, number, chain)),
      isShipped: (script, node) => this.#isShipped(script, node),
      relativesOf: (script) => this.#modules.relativesOf(script),
      readsGlobal: (name) => readsGlobal(name, this.#shipped, this.#modules.bundled),
      isUsedModule: (script, variable) => this.#modules.bundled.has(this.#modules.moduleOf(script, variable) as Script),
    });
  }

  find({ script, variable }: Use): { value: unknown } | undefined {
    const seen = this.#remaking && (inputsSeen.get(this.#remaking) ?? new Map<Variable, unknown>());
    if (seen?.has(variable as Variable)) return { value: seen.get(variable as Variable) };
    const found = this.#parts.lookup.valueOf(script, variable as Variable);
    const isConstant = !isReassigned(variable as Variable);
    if (found && seen && isConstant)
      inputsSeen.set(this.#remaking as object, seen.set(variable as Variable, found.value));
    return found;
  }

  derive({ script, variable }: Use, chain: CapturePath): number {
    return this.#plan.derive(script, variable as Variable, chain);
  }

  inModule({ script, variable, name }: Use): Import | undefined {
    if (variable === undefined || !script.isTopLevel(variable) || variable.defs.length === 0) return undefined;
    this.#copiedFrom.add(script);
    return this.#parts.findings.bundled.has(script) && !name.startsWith('__')
      ? wayToVariable(script, variable)
      : undefined;
  }

  copyOrRemake(use: Use, value: unknown, copy: () => void): void {
    if (this.#parts.origin.repeatsSetup) this.#plan.copyOrRemake(() => use, value, copy);
    else copy();
  }

  /** The same for a value that the code does not name, such as `this`. A running call may have it in a variable. */
  copyUnnamed(value: unknown, copy: () => void): void {
    const { origin, lookup } = this.#parts;
    if (origin.repeatsSetup) this.#plan.copyOrRemake(() => lookup.findVariable((one) => one === value), value, copy);
    else copy();
  }

  onUse({ script, variable, identifier, name }: Use, cell: Cell | undefined, value: () => unknown): void {
    if (variable === undefined) this.#modules.walk.mocks.checkGlobal(name);
    if (this.#parts.origin.isFormat1 || variable === undefined || cell?.kind === 'namer') return;
    const mention = mentionOf(script, identifier);
    const isModules = cell?.kind === 'import' && cell.source.how === 'variable';
    if (cell?.kind === 'import' && this.#parts.origin.repeatsSetup) {
      if (isModules) this.#modules.walk.followVariable(script, variable, value(), mention.path, this.#isSetup);
      else this.#modules.follow(value, cell.source, mention.path, this.#isSetup);
    }
    const isCopied = cell?.kind !== 'import' && !this.#parts.findings.remade.has(value());
    if (isInPackage(script.file) && !this.#parts.origin.drivers.has(script.file)) return;
    noteIfCompared(script, mention, value);
    // What is written to a module's own export is not seen by the script either.
    const isUsers =
      isCopied || isModules || (mayMutate(mention) && this.#modules.moduleOf(script, variable) !== undefined);
    if (isCopied) this.#copied.add(variable);
    if (isCopied && /^(has|get|includes|indexOf)$/.test(mention.path.at(-1) ?? ''))
      this.#searched.push({
        name,
        value: mention.path
          .slice(0, -1)
          .reduce((holder, key) => Object.getOwnPropertyDescriptor(Object(holder), key ?? '')?.value, value()),
      });
    if (isUsers) this.#writes.note(script, variable, mention, value(), this.#isSetup);
    if (isCopied && (typeof value() === 'object' || isClassWithStatics(value())))
      this.watch(
        cell,
        value(),
        name,
        script.placeOf((variable.identifiers[0] as AnyNode | undefined) ?? identifier),
        variable,
      );
  }

  /**
   * Has workers look whether a copied object changes in some way that the source does not show, as through a helper.
   */
  watch(cell: Cell | undefined, value: unknown, name: string, place: string, variable?: Variable): void {
    const isData =
      cell?.kind === 'value' ||
      (cell?.kind === 'part' && (isClassWithStatics(value) || (isOwnObject(value) && !builtInOf(value))));
    if (isData && isWorthWatching(value, name)) this.#watched.set(cell, { name, place, variable });
  }

  addCut(script: Script, node: AnyNode): void {
    this.#shipped.set(script, [...(this.#shipped.get(script) ?? []), node]);
    if (!this.#parts.origin.repeatsSetup) return;
    this.#modules.addCut(script);
    this.#modules.addRequest({ specifier: script.file, from: script.dir, how: 'import' }, false);
  }

  addRequest(request: ModuleRequest): void {
    if (this.#parts.origin.repeatsSetup) this.#modules.addRequest(request);
  }

  imported(value: unknown, source: Import): Part {
    if (this.#parts.origin.repeatsSetup) this.#modules.follow(() => value, source, [], this.#isSetup);
    this.#isImported.add(value);
    return { kind: 'import', source };
  }

  /** The part for a value that is made again, or that a module holds. */
  partFor(value: unknown, number: number, chain: CapturePath): Part | undefined {
    const { remade, aliases } = this.#parts.findings;
    const declaration = remade.get(value);
    const way = aliases.get(value);
    const outer = this.#remaking;
    if (declaration === undefined) return way && this.imported(value, way);
    this.#remaking = value as object;
    try {
      return this.#plan.remade(declaration, number, chain, { value });
    } finally {
      this.#remaking = outer;
    }
  }

  /** Marks the clients in an instance's fields to be made again, where its class declares them. */
  markFields(object: object): void {
    const { origin, inspector, data, findings, lookup } = this.#parts;
    if (!origin.repeatsSetup || typeof classOf(Object.getPrototypeOf(object) ?? {}) !== 'object') return;
    const hasPrivate = (classOf(Object.getPrototypeOf(object)) as { hasPrivate: boolean }).hasPrivate;
    for (const [key, value] of [...Object.entries(object), ...(hasPrivate ? inspector.privateFieldsOf(object) : [])]) {
      const isPlain =
        typeof value !== 'object' ||
        value === null ||
        Array.isArray(value) ||
        isObjectPrototype(Object.getPrototypeOf(value));
      if (isPlain || data.kindOf(value) !== 'foreign' || obstacleInValue(value)) continue;
      for (const found of classesOf(object).flatMap((type) => findUsersFunction(inspector, type) ?? [])) {
        const declaration = fieldDeclaration(found, key);
        lookup.add(found);
        if (declaration && !obstacleInDeclaration(declaration, (script) => this.#modules.relativesOf(script)))
          findings.remade.set(value, declaration);
      }
    }
  }

  /** Runs `add` for code that runs once in each worker before its items, and so may write to the script's variables. */
  asSetup(add: () => unknown): void {
    this.#hasSetup = true;
    this.#with(true, add);
  }

  /** Runs `add` for something that the function may do without. If that cannot go, the capture starts again without. */
  ifPossible(key: unknown, add: () => unknown): void {
    const { leftOut } = this.#parts.findings;
    try {
      if (!leftOut.has(key)) add();
    } catch (error) {
      if (!(error instanceof ShippingError)) throw error;
      leftOut.add(key);
      throw new Restart();
    }
  }

  /** Adds all that goes with any function of this script. `parts` has the values that have become parts. */
  finish(name: string, parts: ReadonlyMap<unknown, number>): Finished {
    const { origin, findings, data } = this.#parts;
    const { walk } = this.#modules;
    if (origin.repeatsSetup) this.#addSetup(name);
    const cut = [...this.#shipped].flatMap(([script, nodes]) => nodes.map((node) => [node, script] as const));
    if (!this.callsEveryMethod) this.#writes.keepCalled([...cut, ...walk.functions]);
    let changed: Set<Script | string> | undefined;
    const isChangedOutside = (module: Script | string): boolean => {
      changed ??= new Set<Script | string>([...this.#modules.changedFromOutside(), ...this.#modules.changedJson()]);
      return changed.has(module);
    };
    const { states, constants, checks, warnings } = statesOf(walk, this.#writes, isChangedOutside);
    data.circumstances.constants = constants.map(({ expectation }) => expectation);
    const bundled = origin.repeatsSetup ? [...this.#modules.bundled] : [];
    const called = bundled.length > 0 ? this.#modules.calledFromOutside() : undefined;
    const mayHaveChanged = (script: Script): boolean => called?.has(script) || isChangedOutside(script);
    warnings.push(...this.#modules.unfollowed.filter(mayHaveChanged).map(unseenStateWarning));
    if (origin.repeatsSetup)
      this.#restartIfModulesWereCopied(
        states.map(({ value }) => value),
        parts,
      );
    // An instance in a module's state must get that module's own class, and no copy of it.
    if (origin.repeatsSetup)
      findings.aliases = new Map([...findings.aliases, ...[...walk.ways].filter(([value]) => walk.classes.has(value))]);
    for (const { way, value } of states) data.addState(value, [name, way.members.at(-1) ?? 'exports']);
    data.circumstances.shapes = this.#plan.expectations(isOwnObject);
    const copies = [...this.#watched].flatMap(([cell, { variable, ...where }]) =>
      variable && this.#writes.has(variable) ? [] : { cell, ...where },
    );
    // Set-up may change any object, so then none is watched. The state of an actor or a step may still link to them.
    const objects =
      this.#hasSetup && !this.callsEveryMethod ? [] : [...copies, ...watchedVariablesOf(walk, this.#writes)];
    const watched = this.#hasSetup ? objects.map((one) => ({ ...one, place: '' })) : objects;
    let scripts: Script[] | undefined;
    const rankOf = (script: Script | undefined): number => {
      scripts ??= this.#modules.unbundled();
      return scripts.indexOf(script as Script);
    };
    const isShipped = (script: Script, node: AnyNode): boolean =>
      this.#isShipped(script, node) ||
      (walk.scripts.has(script) && script.nodesAround(node).some((one) => walk.functions.has(one)));
    for (const script of bundled.filter(mayHaveChanged)) {
      const clients = [...walk.holders.values()].flatMap(({ value, declared }) =>
        declared?.script === script && Object(value) === value && !isOwnObject(value) ? declared.variable : [],
      );
      this.#plan.checkFunctionsOf(script, (node) => isShipped(script, node), clients);
    }
    const moduleClasses = [...walk.classes].flatMap(([type, label]) =>
      parts.has(type) ? [] : { way: walk.ways.get(type) as Import, label },
    );
    return {
      steps: this.#plan.order(rankOf),
      closure: {
        watched,
        constants: constants.map(({ way }) => way),
        moduleClasses,
        states: states.map(({ way }) => way),
        bareImports: this.#plan.bareImports,
      },
      warnings: [
        ...findings.warnings,
        ...this.#plan.warnings,
        ...walk.mocks.warnings,
        ...warnings,
        ...bundled.flatMap((script) => actionWarnings(script, (one) => this.#modules.relativesOf(one))),
        ...this.#writes.warnings(isShipped),
      ],
      searched: this.#searched,
      unidentified: states.flatMap(({ way, value, isCache }) =>
        isCache ? [] : { name: way.members.join('.'), value },
      ),
      isCurrent: () => !this.#plan.hasLater && !walk.hasVariables && checks.every((check) => check()),
    };
  }

  #addSetup(name: string): void {
    const { origin, inspector, partOf } = this.#parts;
    const { setups = [], registered = [], classes = [] } = origin.extras ?? {};
    for (const fn of registered) partOf(fn, [name, 'registerClass']);
    for (const type of classes) this.ifPossible(type, () => partOf(type, [name, type.name]));
    const isClient = (value: unknown): boolean => {
      const isPackages =
        typeof value === 'function'
          ? Object.keys(value).length > 0 && !findUsersFunction(inspector, value as AnyFunction)
          : typeof value === 'object' && !isOwnObject(value);
      return isPackages && this.#modules.walk.ways.has(value);
    };
    const clientsIn = (script: Script, variable: Variable): (string | undefined)[] => {
      const value =
        this.#modules.hasClients(isClient) &&
        this.#modules.moduleOf(script, variable) &&
        this.#parts.lookup.valueOf(script, variable)?.value;
      if (!value || isClient(value)) return value ? [undefined] : [];
      return importOf(script, variable)?.members.length === 0
        ? Object.keys(value).filter((key) => isClient(Reflect.get(value, key)))
        : [];
    };
    this.#writes.isInSetupCall = true;
    for (const fn of setups) {
      const found = findUsersFunction(inspector, fn);
      const isBundled =
        found && (this.#parts.findings.bundled.has(found.script) || this.#modules.bundled.has(found.script));
      // A module that workers load calls `setup` there by itself.
      if (isBundled && !origin.extras?.isFromScript(fn)) continue;
      this.asSetup(() =>
        this.#plan.addSetup(partOf(fn, ['The function given to setup()']), found?.script, found?.located.node),
      );
    }
    this.#writes.isInSetupCall = false;
    this.#checkSetupWrites();
    this.#parts.data.endIdentity();
    while (this.#plan.addSettings(this.#modules.unbundled(), this.#modules.packages, clientsIn, name));
  }

  /** What a module holds must be one thing on a worker, however the function reaches it. */
  #restartIfModulesWereCopied(states: readonly unknown[], parts: ReadonlyMap<unknown, number>): void {
    const { findings, data } = this.#parts;
    const { bundled, walk } = this.#modules;
    if (bundled.size === 0 && walk.ways.size === 0) return;
    const isFirst = findings.bundled.size === 0 && findings.aliases.size === 0;
    const isSplit = [...this.#copiedFrom].some((script) => bundled.has(script) && !findings.bundled.has(script));
    const mayHoldAlias =
      isFirst &&
      walk.ways.size > 0 &&
      (data.hasObjects || [...parts.keys()].some((value) => walk.ways.has(value) && !this.#isImported.has(value)));
    if (!isSplit && !mayHoldAlias) return;
    const sent = states.flatMap((value) => (walk.ways.has(value) ? (walk.ways.get(value) as Import) : []));
    const isSent = ({ specifier, members }: Import): boolean =>
      sent.some((way) => way.specifier === specifier && way.members.every((key, at) => key === members[at]));
    findings.bundled = new Set([...findings.bundled, ...bundled]);
    findings.aliases = new Map([...walk.ways].filter(([value, way]) => typeof value !== 'object' || !isSent(way)));
    throw new Restart();
  }

  /** A copy has what the script's own call of the function added, and each worker's call would add that again. */
  #checkSetupWrites(): void {
    const copied = [...this.#writes.changedBySetup].find((variable) => this.#copied.has(variable));
    if (copied === undefined) return;
    throw new ShippingError(
      `A function given to setup() adds to \`${copied.name}\`, of which workers get a copy that has the addition already. ` +
        'Take that statement out of setup(), which is only for what cannot be copied.',
    );
  }

  #isShipped(script: Script, node: AnyNode): boolean {
    return this.#shipped.get(script)?.some((one) => contains(one, node)) ?? false;
  }

  #with<Result>(isSetup: boolean, run: () => Result): Result {
    const before = this.#isSetup;
    this.#isSetup ||= isSetup;
    try {
      return run();
    } finally {
      this.#isSetup = before;
    }
  }
}
