// Follows what a function imports from the user's own modules. A worker loads those afresh, so it must be given what
// the script has changed in them, and the names of their classes.
import { types } from 'node:util';
import { runInThisContext } from 'node:vm';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { isOwnObject, mayHavePrivate } from '../../protocol/shape.js';
import { type ClassLabel, classHooks, classOf } from '../../protocol/values/classes.js';
import { canonicalText } from '../../protocol/values/digest.js';
import { hasEveryClass, lower } from '../../protocol/values/lower.js';
import type { Warning } from '../../protocol/warnings.js';
import { recipeOf } from '../recipe.js';
import { isUsersProxy } from './captured-data.js';
import { reasonNotToRepeat } from './declarations.js';
import { type Import, importOf, initializerOf, isProvided, isReassigned, packageOf } from './imports.js';
import type { AnyFunction, Inspector } from './inspector.js';
import { type Found, findUsersFunction } from './loaded-scripts.js';
import { functionAround, mayMutate, mayMutateIndirectly, mentionOf, mentionsOf } from './mentions.js';
import type { Script } from './script.js';
import { calleeName, childrenOf, contains, isClass, isFunction, keyOf } from './syntax.js';
import { labelOf } from './user-classes.js';
import { DESTROYS } from './verbs.js';
import { isWorthWatching, type Writes } from './writes.js';

/** How far to look into one module's data for functions, instances and objects that the script also holds. */
const MAX_OBJECTS = 5000;

/** Something in a module that the script may have changed. */
interface Holder {
  way: Import;
  value: unknown;
  /** Absent for an export that has no variable, or a class's static fields. */
  declared?: { script: Script; variable: Variable };
  script: Script | undefined;
}

export interface State {
  way: Import;
  value: unknown;
  /** Whether workers write to it too, so that its content says nothing about the results. */
  isCache?: boolean;
}

/** Once a variable has been sent it always is, since a warm worker would otherwise keep the old value. */
const everSent = new WeakSet<Variable>();
const literalTexts = new WeakMap<Variable, string | undefined>();
/** For functions whose variables are all constants, which need not be read again. */
const foundBefore = new WeakMap<AnyFunction, Found | undefined>();

export function wayToVariable(script: Script, variable: Variable): Import {
  return {
    how: 'variable',
    specifier: script.file,
    from: script.dir,
    members: [variable.name],
    isAssignable: isReassigned(variable),
  };
}

/** Hands an import back to the caller, which knows whether it is of the user's own code. */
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
  readonly #inspector: Inspector;
  readonly #writes: Writes;
  readonly #drivers: ReadonlySet<string>;
  readonly #holders = new Map<unknown, Holder>();
  readonly #visited = new Set<unknown>();
  readonly #followImport: FollowImport;
  /** The variables of calls that made closures as a module loaded. No code outside those can set them. */
  readonly #enclosed = new Map<Variable, { script: Script; value: unknown }>();
  #budget = 0;
  #isSetup = false;

  constructor(inspector: Inspector, writes: Writes, drivers: ReadonlySet<string>, followImport: FollowImport) {
    this.#followImport = followImport;
    this.#inspector = inspector;
    this.#writes = writes;
    this.#drivers = drivers;
  }

  /** Follows an imported value. `path` are the members of it that the code uses, and `script` its module, if that is known. */
  follow(
    value: unknown,
    way: Import,
    path: readonly (string | undefined)[],
    script: Script | undefined,
    isSetup: boolean,
  ): void {
    this.#budget = MAX_OBJECTS;
    this.#isSetup = isSetup;
    this.#followPath({ value, way, script }, path);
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

  /** What workers must be given, and what they cannot be. `isChangedOutside` says if other modules write to a module's exports. */
  states(isChangedOutside: (script: Script) => boolean): {
    states: State[];
    checks: (() => boolean)[];
    warnings: Warning[];
  } {
    const found = { states: [] as State[], checks: [] as (() => boolean)[], warnings: [] as Warning[] };
    for (const { way, value, declared, script } of this.#holders.values()) {
      const isOutside = Object(value) === value && script !== undefined && isChangedOutside(script);
      if (declared === undefined) {
        if (isOutside || (script && typeof value === 'function' && changesStatics(script, value.name)))
          found.states.push(...dataIn(way, value));
        continue;
      }
      const { variable } = declared;
      const mentions = mentionsOf(declared.script, variable).filter((one) => functionAround(declared.script, one));
      const isAssigned = mentions.some(({ write, path }) => write && path.length === 0);
      const mayBeChanged =
        isAssigned ||
        isOutside ||
        (Object(value) === value && mentions.some((one) => mayMutateIndirectly(declared.script, one))) ||
        (isUsersInstance(value) && mentions.some(({ call }) => call));
      const [initial, text] = [literalTextOf(declared.script, variable), (): string | undefined => textOfData(value)];
      if (initial !== undefined && !everSent.has(variable) && initial === text()) {
        if (mayBeChanged && Object(value) === value) found.checks.push(() => initial === text());
      } else if (initial === undefined && !mayBeChanged)
        found.warnings.push(...varyingWarning(declared.script, variable, value));
      else if (isData(value)) {
        everSent.add(variable);
        found.states.push({ way, value, isCache: this.#writes.has(variable) });
      } else if (isAssigned || initial !== undefined) {
        if (!this.#writes.has(variable))
          found.warnings.push(stateWarning(declared.script, variable, 'has set to something that is not data'));
      } else found.states.push(...dataIn(way, value));
    }
    for (const [variable, { script, value }] of this.#enclosed) {
      const isChanged = mentionsOf(script, variable).some(
        (one) => mayMutate(one) && functionAround(script, one) !== variable.scope.variableScope.block,
      );
      const isAsAtFirst = isChanged && literalTextOf(script, variable) === (textOfData(value) ?? '');
      if (isChanged && !isAsAtFirst && !this.#writes.has(variable))
        found.warnings.push(stateWarning(script, variable, 'has changed inside a closure'));
    }
    this.hasVariables ||= found.states.some(({ way }) => way.how !== 'variable' || way.members.length > 1);
    return found;
  }

  /** The modules' objects that no shipped code is seen to write to. */
  watched(): { way: Import; name: string; place: string }[] {
    return [...this.#holders.values()].flatMap(({ way, value, declared, script }) => {
      const name =
        declared?.variable.name ?? (typeof value === 'function' ? value.name : (way.members.at(-1) ?? 'exports'));
      const isOwn = typeof value === 'function' ? /\bstatic\b/.test(String(value)) : isOwnObject(value);
      if (!isOwn || !isWorthWatching(value, name) || (declared && this.#writes.has(declared.variable))) return [];
      return {
        way,
        name,
        place:
          script?.placeOf((declared?.variable.identifiers[0] as AnyNode | undefined) ?? { start: 0 }) ?? way.specifier,
      };
    });
  }

  #variable(script: Script, variable: Variable, value: unknown, path: readonly (string | undefined)[]): void {
    this.hasVariables ||= isReassigned(variable);
    const way = wayToVariable(script, variable);
    // The variable says more about a value than an export of it does.
    if (this.#holders.get(value)?.declared === undefined) this.#holders.delete(value);
    if ((typeof value !== 'function' && !isWrapper(value)) || isReassigned(variable))
      this.#holders.set(variable, { way, value, declared: { script, variable }, script });
    if (isWrapper(value)) this.#followWrapped(script, variable, value);
    else this.#followPath({ value, way, script, declared: { script, variable } }, path);
  }

  /** What a bound function or a proxy holds is in the variables that its declaration names. */
  #followWrapped(script: Script, variable: Variable, wrapper: object): void {
    if (this.#visited.has(wrapper)) return;
    this.#visited.add(wrapper);
    this.ways.set(wrapper, wayToVariable(script, variable));
    const [init, internals] = [initializerOf(variable), this.#inspector.internalsOf(wrapper)];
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
    if (key !== undefined && holder.declared === undefined && isExports(value)) {
      const inner = { value: memberOf(value, key), way: { ...way, members: [...way.members, key] }, script };
      const usesThis =
        typeof inner.value === 'function' &&
        !types.isModuleNamespaceObject(value) &&
        /\bthis\b/.test(String(inner.value)) &&
        !/^class\b/.test(String(inner.value));
      if (!usesThis) {
        if (!isLive(value)) this.#noteExport(holder);
        if (!this.#followExported(inner, key, rest)) this.#followPath(inner, rest);
        return;
      }
    }
    if (holder.declared === undefined && !this.#followExported(holder, way.members.at(-1), [key, ...rest]))
      this.#noteExport(holder);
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
    const isKnown = [...this.#holders.values()].some(({ value }) => value === holder.value);
    if (typeof holder.value === 'object' && holder.value !== null && !isKnown && !isLive(holder.value))
      this.#holders.set(holder.value, holder);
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
        ? { value: memberOf(object, key), get: undefined }
        : (Object.getOwnPropertyDescriptor(object, key) as PropertyDescriptor);
      this.#visit(get ?? value, get || !way ? undefined : { ...way, members: [...way.members, key] });
    }
  }

  #visitFunction(fn: AnyFunction, given: Import | undefined): void {
    const recipe = recipeOf(fn);
    if (recipe !== undefined) return void this.#visitAll(recipe.functions, recipe.maker === 'perWorker');
    const found = foundBefore.has(fn) ? foundBefore.get(fn) : findUsersFunction(this.#inspector, fn);
    if (found === undefined || !found.script.hasFile || this.#drivers.has(found.script.file))
      return void foundBefore.set(fn, found);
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
      this.#holders.set(fn, { way, value: fn, script });
    }
    if (isClass(node)) this.#visit(Object.getPrototypeOf(fn), undefined);
    this.#visitMembers(fn, way);
    if (fn.prototype) this.#visitMembers(fn.prototype, undefined);
    let isConstant = true;
    for (const { identifier, resolved } of script.referencesIn(node)) {
      const variable = resolved as Variable | null;
      const scope = facts.scopes.slice(0, -1).find((one) => identifier.name in one);
      if (!variable || !scope || contains(node, variable.scope.block as AnyNode) || isProvided(script, variable))
        continue;
      const [value, mention] = [memberOf(scope, identifier.name), mentionOf(script, identifier as AnyNode)];
      const source = importOf(script, variable);
      isConstant &&=
        value !== undefined &&
        (source
          ? packageOf(source) !== undefined || typeof value === 'function' || isLive(value)
          : !isReassigned(variable));
      if (source !== undefined) this.#followImport(value, source, mention.path, this.#isSetup);
      else {
        this.#writes.note(script, variable, mention, value, this.#isSetup);
        if (script.isTopLevel(variable)) this.#variable(script, variable, value, mention.path);
        else {
          this.#enclosed.set(variable, { script, value });
          this.#visit(value, undefined);
        }
      }
    }
    if (isConstant) foundBefore.set(fn, found);
  }

  #visitAll(functions: readonly unknown[], isSetup: boolean): void {
    const before = this.#isSetup;
    this.#isSetup ||= isSetup;
    for (const fn of functions) this.#visit(fn, undefined);
    this.#isSetup = before;
  }
}

/** A module's top level runs again in every worker, so what it destroys there is destroyed again. */
export function actionWarnings(script: Script): Warning[] {
  const actsIn = (node: AnyNode): AnyNode[] => {
    if (isFunction(node) || isClass(node) || node.type === 'IfStatement') return [];
    const name = calleeName(node) ?? '';
    const text = script.source.slice(node.start, node.end);
    const isFileAction = /^(rm|rmdir|unlink|truncate|writeFile|appendFile|rename)(Sync)?$/.test(name);
    const truncates = name === 'createWriteStream' && !/flags:\s*['"]a/.test(text);
    const isWriteOfData =
      (DESTROYS.test(name) || name === 'query') &&
      /\b(DELETE\s+FROM|INSERT\s+INTO|DROP\s+TABLE|TRUNCATE|UPDATE\s+\w+\s+SET)\b/i.test(text);
    return isFileAction || truncates || isWriteOfData ? [node] : childrenOf(node).flatMap(actsIn);
  };
  return script.topLevel.statements.flatMap(actsIn).map((node) => ({
    code: 'FANRAY_MODULE_ACTION',
    place: script.placeOf(node),
    message:
      `The function imports a module whose top level calls ${calleeName(node)}() (${script.placeOf(node)}). Every worker ` +
      'loads the module, and so does that again. Move the call to the script.',
  }));
}

function stateWarning(script: Script, variable: Variable, how: string): Warning {
  const place = script.placeOf(variable.identifiers[0] as AnyNode);
  return {
    code: 'FANRAY_MODULE_STATE',
    place,
    message:
      `The function uses \`${variable.name}\` (${place}), which the script ${how}. A worker ` +
      'loads the module afresh, and will not have that. Make the call that sets it inside `setup(() => …)`.',
  };
}

function varyingWarning(script: Script, variable: Variable, value: unknown): Warning[] {
  const init = initializerOf(variable);
  if (
    init === undefined ||
    !reasonNotToRepeat(script, init, () => undefined)?.includes('another value') ||
    !isData(value)
  )
    return [];
  const place = script.placeOf(init);
  const message =
    `The function uses \`${variable.name}\` (${place}), which gets another value in each worker, as each loads the module ` +
    "afresh. For the script's value, copy it to a variable in the script and pass that. For one in each worker, use perWorker().";
  return [{ code: 'FANRAY_MODULE_STATE', place, message }];
}

/** The members of an object or a class that are data, where it also holds functions or clients. */
function dataIn(way: Import, holder: unknown, depth = 0): State[] {
  if (typeof holder !== 'function' && isData(holder)) return [{ way, value: holder }];
  const isOwn = (depth === 0 && typeof holder === 'function') || isPlain(holder) || isUsersInstance(holder);
  if (!isOwn || depth > 3) return [];
  const statics =
    typeof holder === 'function' && mayHavePrivate(holder) ? (classHooks.readPrivate?.(holder) ?? []) : [];
  const hidden = statics
    .filter(([, value]) => isData(value))
    .map(([key, value]) => [key, { value, enumerable: true, writable: true }] as const);
  return [...Object.entries(Object.getOwnPropertyDescriptors(holder)), ...hidden]
    .filter(([, { enumerable, writable }]) => enumerable && writable)
    .flatMap(([key, { value }]) =>
      typeof value === 'function' ? [] : dataIn({ ...way, members: [...way.members, key] }, value, depth + 1),
    );
}

function changesStatics(script: Script, name: string): boolean {
  return (
    /\bstatic\b/.test(script.source) &&
    new RegExp(
      `\\b(${name.replace(/\W/g, '.')}|this)\\.#?\\w+(\\s*[-+*?|]*=[^=]|\\+\\+|--|\\[|\\.(set|add|push)\\()`,
    ).test(script.source)
  );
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

/** The text of the value that a variable starts with, if its initializer is only literals. */
function literalTextOf(script: Script, variable: Variable): string | undefined {
  if (!literalTexts.has(variable)) {
    const node = variable.defs[0]?.node as AnyNode | undefined;
    const isAlone =
      node?.type === 'VariableDeclarator' &&
      node.id.type === 'Identifier' &&
      mentionsOf(script, variable).every((one) => !mayMutate(one) || functionAround(script, one));
    const source = !isAlone
      ? undefined
      : !node.init
        ? 'undefined'
        : isLiteral(node.init)
          ? script.source.slice(node.init.start, node.init.end)
          : undefined;
    literalTexts.set(variable, source && textOfData(runInThisContext(`(${source})`)));
  }
  return literalTexts.get(variable);
}

function isLiteral(node: AnyNode): boolean {
  if (node.type === 'Property') return !node.computed && node.kind === 'init' && isLiteral(node.value);
  if (node.type === 'NewExpression')
    return /^(Map|Set)$/.test(keyOf(node.callee) ?? '') && node.arguments.every(isLiteral);
  if (node.type === 'Identifier') return node.name === 'undefined';
  if (node.type === 'Literal') return node.regex === undefined;
  return (
    /^((Array|Object|Unary|Binary)Expression|Template(Literal|Element))$/.test(node.type) &&
    childrenOf(node).every(isLiteral)
  );
}

function textOfData(value: unknown): string | undefined {
  try {
    return canonicalText(lower(value, undefined, hasEveryClass), true);
  } catch {
    return undefined;
  }
}

function isData(value: unknown): boolean {
  try {
    return lower(value, undefined, hasEveryClass).handles.length === 0;
  } catch {
    return false;
  }
}

function isWrapper(value: unknown): value is object {
  return isUsersProxy(value) || (typeof value === 'function' && String(value.name).startsWith('bound '));
}

function isPlain(value: unknown): value is object {
  return typeof value === 'object' && value !== null && [null, Object.prototype].includes(Object.getPrototypeOf(value));
}

function isUsersInstance(value: unknown): value is object {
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
    memberOf(value, Symbol.toStringTag) === 'Module' ||
    (Object.hasOwn(Object(value), '__esModule') &&
      Object.values(Object.getOwnPropertyDescriptors(value)).some(({ get }) => get))
  );
}

function isExports(value: unknown): boolean {
  return isPlain(value) || (typeof value === 'object' && value !== null && isLive(value));
}

/** A variable whose declaration has not run yet throws when it is read. */
function memberOf(holder: unknown, key: PropertyKey): unknown {
  try {
    return Reflect.get(Object(holder), key);
  } catch {
    return undefined;
  }
}
