// Follows what a function imports from the user's own modules, to find the variables, classes and objects that it uses.

import { types } from 'node:util';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { readMember } from '../../common/read-member.js';
import { type ClassLabel, classOf } from '../../protocol/values/classes.js';
import { isObjectPrototype } from '../../protocol/values/realms.js';
import { wrapperSpecOf } from '../wrapper-spec.js';
import { isUsersProxy } from './captured-data.js';
import { type Import, importOf, initializerOf, isProvided, isReassigned, jsonFileOf } from './imports.js';
import type { AnyFunction, Inspector } from './inspector.js';
import { findUsersFunction } from './loaded-scripts.js';
import { mentionOf, noteIfCompared } from './mentions.js';
import { Mocks } from './mocks.js';
import type { Script } from './script.js';
import { COVERAGE, contains, isClass } from './syntax.js';
import { labelOf } from './user-classes.js';
import type { Writes } from './writes.js';

/** How far to look into one module's data for functions, instances and objects that the script also holds. */
const MAX_OBJECTS = 5000;

/** Something in a module that the script may have changed. */
interface Holder {
  way: Import;
  value: unknown;
  /** Absent for an export that has no variable, or a class's static fields. */
  declared?: { script: Script; variable: Variable };
  script: Script | undefined;
  /** The file, for the content of a JSON module. */
  json?: string;
}

export function wayToVariable(script: Script, variable: Variable): Import {
  return {
    how: 'variable',
    specifier: script.file,
    from: script.dir,
    members: [variable.name],
    isAssignable: isReassigned(variable),
  };
}

/** Passes an import to the caller, which knows whether it is of the user's own code. */
type FollowImport = (value: unknown, source: Import, path: readonly (string | undefined)[], isSetup: boolean) => void;

export class ModuleWalk {
  /** The modules whose functions were reached. */
  readonly scripts = new Set<Script>();
  /** How a worker finds each object, function and symbol that was reached. */
  readonly ways = new Map<unknown, Import>();
  readonly classes = new Map<unknown, ClassLabel>();
  /** The nodes of the functions that were reached. */
  readonly functions = new Map<AnyNode, Script>();
  /** Whether a variable was reached that could be assigned another value. */
  hasVariables = false;
  readonly mocks: Mocks;
  readonly #inspector: Inspector;
  readonly #writes: Writes;
  readonly #drivers: ReadonlySet<string>;
  readonly holders = new Map<unknown, Holder>();
  readonly #visited = new Set<unknown>();
  readonly #followImport: FollowImport;
  /** The variables of calls that made closures as a module loaded. No code outside those can set them. */
  readonly enclosed = new Map<Variable, { script: Script; value: unknown }>();
  #budget = 0;
  #isSetup = false;

  constructor(inspector: Inspector, writes: Writes, drivers: ReadonlySet<string>, followImport: FollowImport) {
    this.#followImport = followImport;
    this.#inspector = inspector;
    this.mocks = new Mocks(inspector);
    this.#writes = writes;
    this.#drivers = drivers;
  }

  /**
   * Follows an imported value. `path` are the members of it that the code uses, and `script` its module, if that is
   * known.
   */
  follow(
    value: unknown,
    way: Import,
    path: readonly (string | undefined)[],
    script: Script | undefined,
    isSetup: boolean,
  ): void {
    this.#budget = MAX_OBJECTS;
    this.#isSetup = isSetup;
    const json = jsonFileOf(way);
    if (json === undefined) this.#followPath({ value, way, script }, path);
    else if (Object(value) === value && !this.holders.has(value)) this.holders.set(value, { value, way, script, json });
  }

  followVariable(
    script: Script,
    variable: Variable,
    value: unknown,
    path: readonly (string | undefined)[],
    isSetup: boolean,
  ): void {
    this.#budget = MAX_OBJECTS;
    this.#isSetup = isSetup;
    this.#variable(script, variable, value, path);
  }

  #variable(script: Script, variable: Variable, value: unknown, path: readonly (string | undefined)[]): void {
    this.hasVariables ||= isReassigned(variable);
    const way = wayToVariable(script, variable);
    // The variable says more about a value than an export of it does.
    if (typeof value !== 'function') this.holders.delete(value);
    if ((typeof value !== 'function' && !isWrapper(value)) || isReassigned(variable))
      this.holders.set(variable, { way, value, declared: { script, variable }, script });
    if (isWrapper(value)) this.#followWrapped(script, variable, value);
    else this.#followPath({ value, way, script, declared: { script, variable } }, path);
  }

  /** What a bound function or a proxy holds is in the variables that its declaration names. */
  #followWrapped(script: Script, variable: Variable, wrapper: object): void {
    if (this.#visited.has(wrapper)) return;
    this.#visited.add(wrapper);
    this.ways.set(wrapper, wayToVariable(script, variable));
    const init = initializerOf(variable);
    const internals = this.#inspector.internalsOf(wrapper);
    const inner = types.isProxy(wrapper) ? ['[[Target]]', '[[Handler]]'] : ['[[BoundThis]]'];
    for (const [at, value] of inner.map((name) => internals.get(name)).entries()) {
      const given = init && 'arguments' in init ? script.variable(init.arguments[at] as AnyNode) : undefined;
      if (given && script.isTopLevel(given) && !importOf(script, given)) this.#variable(script, given, value, []);
      else this.#visit(value, undefined);
    }
    this.#visit(internals.get('[[TargetFunction]]'), undefined);
  }

  /** Of a module's exports, only the one that is named is followed. */
  #followPath(holder: Holder, [key, ...rest]: readonly (string | undefined)[]): void {
    const { value, way, script } = holder;
    if (holder.declared === undefined && this.#followExported(holder, way.members.at(-1), [key, ...rest])) return;
    if (key !== undefined && holder.declared === undefined && isExports(value)) {
      const inner = { value: readMember(value, key), way: { ...way, members: [...way.members, key] }, script };
      const usesThis =
        typeof inner.value === 'function' &&
        !types.isModuleNamespaceObject(value) &&
        /\bthis\b/.test(String(inner.value)) &&
        !/^class\b/.test(String(inner.value));
      if (!usesThis) {
        if (!isLive(value)) this.#noteExport(holder);
        this.#followPath(inner, rest);
        return;
      }
    }
    if (holder.declared === undefined) this.#noteExport(holder);
    this.#visit(value, way);
  }

  /** Follows an export as the variable of the same name, if its module has one. */
  #followExported({ value, script }: Holder, name: string | undefined, path: readonly (string | undefined)[]): boolean {
    const variable =
      script && name !== undefined && (typeof value !== 'function' || isWrapper(value))
        ? script.variableAt(name, script.topLevel.block.end - 1)
        : undefined;
    if (
      !script ||
      !variable ||
      !script.isTopLevel(variable) ||
      importOf(script, variable) ||
      !isExported(script, variable)
    )
      return false;
    this.#variable(script, variable, value, path);
    return true;
  }

  #noteExport(holder: Holder): void {
    const isKnown = [...this.holders.values()].some(({ value }) => value === holder.value);
    if (typeof holder.value === 'object' && holder.value !== null && !isKnown && !isLive(holder.value))
      this.holders.set(holder.value, holder);
  }

  #visit(value: unknown, way: Import | undefined): void {
    if (Object(value) !== value && typeof value !== 'symbol') return;
    if (way !== undefined && !this.ways.has(value)) this.ways.set(value, way);
    if (this.#visited.has(value) || typeof value === 'symbol' || types.isProxy(value)) return;
    this.#visited.add(value);
    if (typeof value === 'function') this.#visitFunction(value as AnyFunction, way);
    else if (this.#budget-- > 0) this.#visitObject(value as object, way);
  }

  #visitObject(object: object, way: Import | undefined): void {
    const prototype = Object.getPrototypeOf(object);
    if (isUsersInstance(object))
      this.#visit(prototype.constructor, way && { ...way, members: [...way.members, 'constructor'] });
    else if (types.isMap(object) || types.isSet(object))
      for (const member of (object as Set<unknown>).values()) this.#visit(member, undefined);
    else if (!isPlain(object) && !Array.isArray(object)) return;
    this.#visitMembers(object, way);
  }

  #visitMembers(object: object, way: Import | undefined): void {
    if (Array.isArray(object) && object.length > MAX_OBJECTS) return;
    for (const key of Object.keys(object)) {
      const { value, get } = isLive(object)
        ? { value: readMember(object, key), get: undefined }
        : (Object.getOwnPropertyDescriptor(object, key) as PropertyDescriptor);
      this.#visit(get ?? value, get || !way ? undefined : { ...way, members: [...way.members, key] });
    }
  }

  #visitFunction(fn: AnyFunction, given: Import | undefined): void {
    const wrapperSpec = wrapperSpecOf(fn);
    if (wrapperSpec !== undefined) return void this.#visitAll(wrapperSpec.functions, wrapperSpec.maker === 'perWorker');
    const found = findUsersFunction(this.#inspector, fn);
    if (found === undefined || !found.script.hasFile || this.#drivers.has(found.script.file)) return;
    const { script, located, facts } = found;
    const { node } = located;
    const own =
      node.type.endsWith('Declaration') && node.id ? script.variableAt(node.id.name, node.start - 1) : undefined;
    const way = given ?? (own && script.isTopLevel(own) ? wayToVariable(script, own) : undefined);
    if (way !== undefined && !this.ways.has(fn)) this.ways.set(fn, way);
    this.scripts.add(script);
    this.functions.set(node, script);
    const label = labelOf(fn);
    if (label !== undefined && way !== undefined) {
      this.classes.set(fn, label);
      this.holders.set(fn, { way, value: fn, script });
    }
    if (isClass(node)) this.#visit(Object.getPrototypeOf(fn), undefined);
    this.#visitMembers(fn, way);
    if (fn.prototype) this.#visitMembers(fn.prototype, undefined);
    for (const { identifier, resolved } of script.referencesIn(node)) {
      const variable = resolved as Variable | null;
      if (!variable) this.mocks.checkGlobal(identifier.name);
      const scope = facts.scopes.slice(0, -1).find((one) => identifier.name in one);
      if (
        !variable ||
        !scope ||
        COVERAGE.test(variable.name) ||
        contains(node, variable.scope.block as AnyNode) ||
        isProvided(script, variable)
      )
        continue;
      const value = readMember(scope, identifier.name);
      const mention = mentionOf(script, identifier as AnyNode);
      noteIfCompared(script, mention, () => value);
      // A primitive that was taken from a `require` is this module's own, and stays as it was then.
      const isTaken = Object(value) !== value && typeof value !== 'symbol' && variable.defs[0]?.type === 'Variable';
      const source = isTaken ? undefined : importOf(script, variable);
      // To the bundler, JSON that is imported with attributes is another module than the same without.
      if (source !== undefined && jsonFileOf(source) && variable.defs[0]?.type === 'ImportBinding')
        this.holders.set(value, {
          value,
          way: wayToVariable(script, variable),
          script: undefined,
          json: jsonFileOf(source),
        });
      else if (source !== undefined) this.#followImport(value, source, mention.path, this.#isSetup);
      else {
        this.#writes.note(script, variable, mention, value, this.#isSetup);
        if (script.isTopLevel(variable)) this.#variable(script, variable, value, mention.path);
        else {
          this.enclosed.set(variable, { script, value });
          this.#visit(value, undefined);
        }
      }
    }
  }

  #visitAll(functions: readonly unknown[], isSetup: boolean): void {
    const before = this.#isSetup;
    this.#isSetup ||= isSetup;
    for (const fn of functions) this.#visit(fn, undefined);
    this.#isSetup = before;
  }
}

function isExported(script: Script, variable: Variable): boolean {
  const [declared] = variable.identifiers;
  const isInExport = (node: AnyNode): boolean =>
    node.type === 'ExportNamedDeclaration' ||
    (node.type === 'ExpressionStatement' && /export/.test(script.source.slice(node.start, node.start + 40)));
  const holders = script.topLevel.statements.filter(isInExport);
  return [declared, ...variable.references.map(({ identifier }) => identifier)].some((one) =>
    holders.some((node) => contains(node, one as AnyNode)),
  );
}

function isWrapper(value: unknown): value is object {
  return isUsersProxy(value) || (typeof value === 'function' && String(value.name).startsWith('bound '));
}

export function isPlain(value: unknown): value is object {
  return (
    typeof value === 'object' && value !== null && isObjectPrototype(Object.getPrototypeOf(value) ?? Object.prototype)
  );
}

export function isUsersInstance(value: unknown): value is object {
  return (
    typeof value === 'object' &&
    value !== null &&
    !isPlain(value) &&
    typeof classOf(Object.getPrototypeOf(value)) === 'object'
  );
}

/** Whether an object shows a module's variables as they are now, as a namespace and what compilers make of one do. */
function isLive(value: unknown): boolean {
  return (
    types.isModuleNamespaceObject(value) ||
    readMember(value, Symbol.toStringTag) === 'Module' ||
    (Object.hasOwn(Object(value), '__esModule') &&
      Object.values(Object.getOwnPropertyDescriptors(value)).some(({ get }) => get))
  );
}

function isExports(value: unknown): boolean {
  return isPlain(value) || (typeof value === 'object' && value !== null && isLive(value));
}
