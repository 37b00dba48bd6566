// Plans what a worker does before its first item: the declarations that it runs again, the script's settings, and the
// functions given to `setup`. The three come in the order in which the script ran them.

import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { ShippingError } from '../../common/errors.js';
import type { Warning } from '../../common/warnings.js';
import type { Expectation } from '../../protocol/worker-global.js';
import { type CapturePath, cannotCopy, cannotShip, whyUncopyable } from './capture-path.js';
import type { Part } from './closure.js';
import {
  type Declaration,
  declarationOf,
  obstacleInDeclaration,
  obstacleInValue,
  perWorkerRemedy,
} from './declarations.js';
import { effectsOf, type RelativesOf } from './effects.js';
import type { Excerpt } from './excerpt.js';
import { expectationOf } from './expectations.js';
import { type Findings, Restart } from './findings.js';
import { initializerOf, type ModuleRequest, packageOf } from './imports.js';
import { isInPackage } from './loaded-scripts.js';
import { functionAround, mayMutate, mentionsOf } from './mentions.js';
import { importsOf, requestsOf } from './module-graph.js';
import type { CallSite } from './running-scripts.js';
import type { Script } from './script.js';
import {
  type Change,
  changesAt,
  changesOf,
  changeWarning,
  globalsOf,
  prototypePatchesOf,
  replacedFunctionsOf,
  requireCallsOf,
} from './settings.js';
import { calleeName, contains, isClass, isFunction } from './syntax.js';
import { CONFIGURES } from './verbs.js';

/** These packages concern only the script, or load variables that workers get by other means. */
const NOT_REPEATED = /^(fanray|dotenv.*|@dotenvx\/.*|tsx|ts-node|vitest|source-map-support)$/;
const POLYFILL = /polyfill|^core-js|^reflect-metadata$|^isomorphic-fetch$/;

export interface PlanHooks {
  /** Cuts a declaration's initializer or a statement out of its script, as the part with this number. */
  cut(script: Script, node: AnyNode, number: number, chain: CapturePath): Excerpt;
  /** Adds a part, which `make` is given the number of. */
  addPart(make: (number: number) => Part): number;
  isShipped(script: Script, node: AnyNode): boolean;
  /** Whether shipped code reads a global in a way that does not copy it. */
  readsGlobal(name: string): boolean;
  /** Whether a variable is an import of one of the user's modules that workers load. */
  isUsedModule(script: Script, variable: Variable): boolean;
  relativesOf: RelativesOf;
}

interface Step {
  number: number;
  script: Script | undefined;
  node: AnyNode | undefined;
}

/** A value that workers make again from its declaration. */
interface Remade {
  declaration: Declaration;
  number: number;
  chain: CapturePath;
  value?: unknown;
}

export class SetupPlan {
  readonly bareImports: ModuleRequest[] = [];
  readonly warnings: Warning[] = [];
  /** Whether a setting is still to come, so that the next call may need another plan. */
  hasLater = false;
  readonly #findings: Findings;
  readonly #hooks: PlanHooks;
  readonly #sites: readonly CallSite[];
  readonly #steps: Step[] = [];
  readonly #remade: Remade[] = [];
  readonly #handled = new Set<unknown>();
  /** For each part that is made again, the first statement that may have changed the original. */
  readonly #doubts = new Map<number, Change>();

  constructor(findings: Findings, sites: readonly CallSite[], hooks: PlanHooks) {
    this.#findings = findings;
    this.#sites = sites;
    this.#hooks = hooks;
  }

  /**
   * Marks a value to be made again from a declaration, or throws why it must not be. `why` says that it cannot be
   * copied.
   */
  mark(value: unknown, declaration: Declaration, why: string): void {
    const obstacle = obstacleInValue(value) ?? obstacleInDeclaration(declaration, this.#hooks.relativesOf);
    if (obstacle !== undefined)
      throw new ShippingError(`${why}. Nor can it be made again there, as ${obstacle.why}. ${obstacle.remedy}`);
    this.#findings.remade.set(value, declaration);
  }

  /**
   * Runs `copy`. If the variable's value cannot be copied and its declaration may do, the capture starts again with
   * that.
   */
  copyOrRemake(
    holder: () => { script: Script; variable: Variable | undefined } | undefined,
    value: unknown,
    copy: () => void,
  ): void {
    try {
      copy();
    } catch (error) {
      const why = whyUncopyable(error);
      const { script, variable } = (why !== undefined && !this.#findings.remade.has(value) && holder()) || {};
      const declaration = script && variable && !isInPackage(script.file) ? declarationOf(script, variable) : undefined;
      if (declaration === undefined || isWrittenOut(declaration.init)) throw error;
      this.mark(value, declaration, why as string);
      throw new Restart();
    }
  }

  /** The part for a value that has been marked, or without one for a variable that V8 has not kept. */
  remade(declaration: Declaration, number: number, chain: CapturePath, original?: { value: unknown }): Part {
    const { script, init, members, name } = declaration;
    this.#checkInputs(script, init, chain);
    const excerpt = this.#hooks.cut(script, init, number, chain);
    this.#steps.push({ number, script, node: init });
    this.#remade.push({ declaration, number, chain, ...original });
    return { kind: 'remade', name, excerpt, members };
  }

  derive(script: Script, variable: Variable, chain: CapturePath): number {
    const node = variable.defs[0]?.node as AnyNode;
    const declaration =
      (isFunction(node) && node.id === variable.identifiers[0]) || isClass(node)
        ? { script, variable, name: variable.name, init: node, members: [] }
        : declarationOf(script, variable);
    const why = declaration && effectsOf(script, declaration.init, this.#hooks.relativesOf)[0];
    if (declaration === undefined || why !== undefined) {
      throw cannotCopy(
        chain,
        'has a value that V8 has not kept',
        'Create what is made from it inside the function, or with perWorker(() => …).',
      );
    }
    return this.#hooks.addPart((number) => this.remade(declaration, number, chain));
  }

  addSetup(part: number, script: Script | undefined, node: AnyNode | undefined): void {
    this.#steps.push({ number: this.#hooks.addPart(() => ({ kind: 'setup', part })), script, node });
  }

  /**
   * Adds the settings that the scripts have made, of the packages that are used and of what is made again. `clientsIn`
   * names the members of an import from the user's modules that are packages' objects, or has `undefined` if it is one.
   * Returns whether any was added, as a setting may bring more packages with it.
   */
  addSettings(
    scripts: Iterable<Script>,
    packages: ReadonlySet<string>,
    clientsIn: (script: Script, variable: Variable) => (string | undefined)[],
    name: string,
  ): boolean {
    const isUsed = (request: ModuleRequest): boolean => {
      const own = packages.size > 0 ? packageOf(request) : undefined;
      return (
        own !== undefined &&
        !NOT_REPEATED.test(own) &&
        [...packages].some((used) => own === used || own.split(/[-/.]/).includes(used) || used.startsWith(`${own}-`))
      );
    };
    const before = this.#steps.length + this.bareImports.length;
    for (const script of scripts) {
      for (const request of requestsOf(script)) {
        const { isBare, specifier } = request;
        const isPlugin = isBare
          ? isUsed(request) || POLYFILL.test(packageOf(request) ?? '')
          : specifier === 'moment-timezone' && packages.has('moment');
        if (isPlugin && this.#isNew(request)) this.bareImports.push(request);
      }
      for (const { variable, source } of importsOf(script)) {
        const isPackage = isUsed(source);
        const keys = isPackage ? [undefined] : clientsIn(script, variable);
        if (keys.length === 0 || !this.#isNew(variable)) continue;
        for (const key of keys)
          for (const change of changesOf(script, variable, isPackage ? 'package' : 'object', this.#sites, key))
            this.#apply(change, name);
      }
      for (const { call, request } of requireCallsOf(script)) {
        if (isUsed(request) && this.#isNew(call))
          for (const change of changesAt(script, call, this.#sites)) this.#apply(change, name);
      }
      if (!this.#isNew(script)) continue;
      for (const change of prototypePatchesOf(script, this.#sites)) this.#apply(change, name, true);
      for (const change of globalsOf(script, this.#sites))
        if (this.#hooks.readsGlobal(change.name)) this.#apply(change, name);
      for (const { variable } of importsOf(script)) {
        const replaced = this.#hooks.isUsedModule(script, variable)
          ? replacedFunctionsOf(script, variable, this.#sites)
          : [];
        for (const change of replaced) this.#apply(change, name);
      }
    }
    for (const remade of this.#remade) if (this.#isNew(remade)) this.#addSettingsOf(remade, name);
    return this.#steps.length + this.bareImports.length > before;
  }

  /**
   * Warns of the settings in those functions of a module that only the script calls, as workers load the module without
   * them.
   */
  checkFunctionsOf(script: Script, isShipped: (node: AnyNode) => boolean, clients: readonly Variable[]): void {
    const packages = importsOf(script).filter(({ source }) => !NOT_REPEATED.test(packageOf(source) ?? 'fanray'));
    const changes = [
      ...packages.flatMap(({ variable }) => changesOf(script, variable, 'package', [])),
      ...clients.flatMap((variable) => changesOf(script, variable, 'object', [])),
    ];
    for (const change of changes) {
      const isInFunction =
        functionAround(script, { outer: script.nodesAround(change.statement).reverse() }) !== undefined;
      const isSetting = change.isLikeSetting && isInFunction && change.kind === 'unknown';
      if (isSetting && !isShipped(change.statement))
        this.warnings.push(changeWarning(change, 'only the script calls the function that it stands in'));
    }
  }

  /** Gives what each value that is made again must look like on a worker. */
  expectations(isOwn: (object: object) => boolean): Expectation[] {
    return this.#remade.flatMap(({ declaration, number, value }) => {
      if (Object(value) !== value || /^(MemberExpression|Identifier)$/.test(declaration.init.type)) return [];
      const doubt = this.#doubts.get(number);
      const place = declaration.script.placeOf(declaration.init);
      const cause = doubt
        ? `The statement at ${doubt.script.placeOf(doubt.statement)} may have changed it. Write that as \`setup(() => { … })\`, which also runs it in every worker.`
        : `If the script's own value matters, keep that as plain data and make the object from it inside the function. ${perWorkerRemedy(declaration)}`;
      return {
        part: number,
        leaves: expectationOf(value, isOwn, doubt !== undefined),
        subject: `\`${declaration.name}\` (${place})`,
        remedy: cause,
      };
    });
  }

  /** The numbers of the steps. `rankOf` orders scripts as their top levels ran. */
  order(rankOf: (script: Script | undefined) => number): number[] {
    const keyOf = ({ script, node }: Step): number[] => {
      const depth =
        script && node
          ? script
              .nodesAround(node)
              .filter((one) => one !== node && isFunction(one) && one.start > script.topLevel.block.start).length
          : 0;
      return [Math.sign(depth), rankOf(script), depth, node?.start ?? 0];
    };
    const keyed = this.#steps.map((step) => ({ number: step.number, key: keyOf(step) }));
    return keyed
      .sort((a, b) => a.key.map((part, at) => part - (b.key[at] as number)).find(Boolean) ?? 0)
      .map(({ number }) => number);
  }

  #addSettingsOf({ declaration, number, chain }: Remade, name: string): void {
    const { script, variable } = declaration;
    for (const change of variable ? changesOf(script, variable, 'object', this.#sites) : []) {
      if (change.isLater || this.#hooks.isShipped(script, change.statement)) this.hasLater ||= change.isLater;
      else if (change.kind === 'preparing') {
        const what = `cannot be copied to a worker. Nor can it be made again there, as the script prepares it at ${script.placeOf(change.statement)}`;
        const { name } = declaration;
        const line = `perWorker(async () => { const ${name} = ${script.originalText(declaration.init)}; ${script.originalText(change.statement).replace(/;?$/, ';')} return ${name}; })`;
        throw cannotShip(
          chain,
          what,
          `To give each worker its own, write \`const ready = ${line};\` and use \`(await ready())\` in the function.`,
        );
      } else {
        if (change.kind === 'unknown' && !this.#doubts.has(number)) this.#doubts.set(number, change);
        this.#apply(change, name);
      }
    }
  }

  #apply(change: Change, name: string, isPatch = false): void {
    const { script, statement, kind, isLater } = change;
    this.hasLater ||= isLater;
    if (
      isLater ||
      this.#findings.leftOut.has(statement) ||
      this.#hooks.isShipped(script, statement) ||
      !this.#isNew(statement)
    )
      return;
    const isAllowed = (call: AnyNode): boolean => CONFIGURES.test(calleeName(call) ?? '');
    if (kind !== 'setting') {
      if (!isPatch) this.warnings.push(changeWarning(change));
      return;
    }
    try {
      const why = effectsOf(script, statement, this.#hooks.relativesOf, isAllowed)[0]?.what;
      if (why !== undefined) return void this.warnings.push(changeWarning(change, `it ${why}`));
      const chain = [name, change.name];
      this.#checkInputs(script, statement, chain);
      const number = this.#hooks.addPart((number) => ({
        kind: 'setting',
        excerpt: this.#hooks.cut(script, statement, number, chain),
      }));
      this.#steps.push({ number, script, node: statement });
    } catch (error) {
      if (!(error instanceof ShippingError)) throw error;
      this.#findings.leftOut.add(statement);
      this.#findings.warnings.push(changeWarning(change, `it cannot be sent (${error.message.split('. ')[0]})`));
      throw new Restart();
    }
  }

  /** Only the value that a variable has now can be seen, which must be the one that the code ran with. */
  #checkInputs(script: Script, node: AnyNode, chain: CapturePath): void {
    for (const { resolved, identifier, from } of script.referencesIn(node)) {
      const isRunLater = from.variableScope.type === 'function' && contains(node, from.variableScope.block as AnyNode);
      if (!resolved || isRunLater || resolved.identifiers.some((one) => contains(node, one as AnyNode))) continue;
      const isData = /^(Object|Array)Expression$/.test(initializerOf(resolved)?.type ?? '');
      const around = functionAround(script, { outer: script.nodesAround(node).reverse() });
      const isLater = mentionsOf(script, resolved).some(
        (one) =>
          (isData ? mayMutate(one) : one.write && one.path.length === 0) &&
          one.identifier.start > node.end &&
          functionAround(script, one) === around,
      );
      if (isLater)
        throw cannotCopy(
          [...chain, identifier.name],
          'has been changed since',
          'Give each declaration a value of its own.',
        );
    }
  }

  #isNew(key: unknown): boolean {
    return !this.#handled.has(key) && Boolean(this.#handled.add(key));
  }
}

/** A function that is written out in its declaration would be cut from the same text, with the same result. */
function isWrittenOut(init: AnyNode): boolean {
  return isFunction(init) || isClass(init) || calleeName(init) === '__name';
}
