// Recognizes imports in source, in the forms that people and loaders write.

import { existsSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { quote, ShippingError } from '../../common/errors.js';
import { fromUrlPath } from '../../common/platform.js';
import { packageNameOf } from '../bundle/packages.js';
import type { ModuleFunction } from '../from-module.js';
import type { Script } from './script.js';
import { calleeName, contains, keyOf, type NodeOf, stringOf } from './syntax.js';
import { vitestState } from './vitest.js';

/** A module, as some script asked for it. */
export interface ModuleRequest {
  specifier: string;
  /** The folder that it is resolved from. */
  from: string;
  /**
   * With `name`, the specifier is an expression in the scope of the bundle that is running. With `variable`, it is a
   * file of the user's, and the first member is one of its top-level variables, exported or not.
   */
  how: 'import' | 'require' | 'name' | 'variable';
}

/** A value that a worker can get by loading a module, and then following `members`. */
export interface Import extends ModuleRequest {
  members: string[];
  /** For a `variable`: whether code assigns to it. */
  isAssignable?: boolean;
}

/** What compilers wrap around a `require` to make it look like a namespace. */
const INTEROP = /^(__toESM|__importStar|__importDefault|_interop_?[rR]equire_?([dD]efault|[wW]ildcard))$/;

/** The import that a variable is nothing but a name for, in any of the forms that loaders and people write. */
export function importOf(script: Script, variable: Variable): Import | undefined {
  const [definition] = variable.defs;
  if (definition === undefined) return undefined;
  const node = definition.node as AnyNode;
  if (definition.type === 'ImportBinding') {
    const specifier = (definition.parent as unknown as NodeOf<'ImportDeclaration'>).source.value as string;
    const named = node.type === 'ImportSpecifier' ? keyOf(node.imported) : 'default';
    const members = node.type === 'ImportNamespaceSpecifier' ? [] : [named as string];
    return { specifier, from: script.dir, how: 'import', members };
  }
  const init = initializerOf(variable);
  const whole = init && importIn(script, init);
  const members = whole && destructuredMembers(variable);
  return whole && members && { ...whole, members: [...whole.members, ...members] };
}

/** The member of a package that a variable is declared as, such as `Pool` in `const { Pool } = pg`. */
export function aliasOf(script: Script, variable: Variable): Import | undefined {
  const path: string[] = [];
  let node = initializerOf(variable);
  for (; node?.type === 'MemberExpression' && !node.computed; node = node.object)
    path.unshift(keyOf(node.property) as string);
  const root = node?.type === 'Identifier' ? script.variable(node) : undefined;
  const whole = root && root !== variable ? importOf(script, root) : undefined;
  const members = whole && destructuredMembers(variable);
  return whole && members && packageOf(whole)
    ? { ...whole, members: [...whole.members, ...path, ...members] }
    : undefined;
}

/** The way from the value of a variable's initializer to the variable's own. */
export function destructuredMembers({ defs: [definition] }: Variable): string[] | undefined {
  return definition && membersIn((definition.node as NodeOf<'VariableDeclarator'>).id, definition.name as AnyNode);
}

/** The installed package that a specifier or a path leads into. */
export function packageOf({ specifier }: Pick<ModuleRequest, 'specifier'>): string | undefined {
  if (isBuiltin(specifier)) return undefined;
  return packageNameOf(specifier.replace(/^.*[\\/]node_modules[\\/]/s, '').replaceAll('\\', '/'));
}

export function moduleImport({ path, exportName }: ModuleFunction<unknown>): Import {
  if (!existsSync(dirname(path))) {
    throw new ShippingError(
      `fromModule() names ${quote(path)}, which does not exist. A path is relative to the working folder.`,
    );
  }
  return { specifier: path, from: dirname(path), how: 'import', members: [exportName] };
}

/** What a variable was declared with, if nothing assigns it anything else. */
export function initializerOf(variable: Variable): AnyNode | undefined {
  const node = variable.defs[0]?.node as AnyNode | undefined;
  if (node?.type !== 'VariableDeclarator' || variable.defs.length > 1 || isReassigned(variable)) return undefined;
  return node.init ?? undefined;
}

export function isReassigned(variable: Variable): boolean {
  return variable.references.some((reference) => reference.isWrite() && !reference.init);
}

/** Whether an identifier is CommonJS's `require`, or one made by `createRequire`. */
export function isRequire(script: Script, node: AnyNode): boolean {
  if (node.type !== 'Identifier') return false;
  const variable = script.variable(node);
  if (isProvided(script, variable)) return node.name === 'require';
  return calleeName(initializerOf(variable as Variable)) === 'createRequire';
}

/** Whether a name comes from Node or a loader, rather than from a declaration of the user's. */
export function isProvided(script: Script, variable: Variable | undefined): boolean {
  if (variable === undefined) return true;
  const { block } = variable.scope;
  return variable.defs[0]?.type === 'Parameter' && contains(block as AnyNode, script.topLevel.block);
}

/**
 * The way to one of a CommonJS script's own exports, such as `exports.K`, which is what tsc makes of `export const K`.
 */
export function ownExportIn(script: Script, node: AnyNode): string | undefined {
  if (script.isModule || node.type !== 'MemberExpression' || node.computed || node.optional) return undefined;
  const isGiven = (one: AnyNode, name: string): boolean =>
    one.type === 'Identifier' && one.name === name && script.variable(one) === undefined;
  const { object, property } = node;
  if (property.type !== 'Identifier') return undefined;
  if (isGiven(object, 'exports')) return `exports.${property.name}`;
  const isOfModule =
    object.type === 'MemberExpression' &&
    isGiven(object.object, 'module') &&
    keyOf(object.property, object.computed) === 'exports';
  return isOfModule ? `module.exports.${property.name}` : undefined;
}

/** The module that an expression loads, where the source alone says which. */
export function requestIn(script: Script, node: AnyNode): ModuleRequest | undefined {
  const from = script.dir;
  const specifier = stringOf(
    node.type === 'ImportExpression' ? node.source : node.type === 'CallExpression' ? node.arguments[0] : undefined,
  );
  if (specifier === undefined) return undefined;
  if (node.type !== 'CallExpression') return { specifier, from, how: 'import' };
  if (isRequire(script, node.callee)) return { specifier, from, how: 'require' };
  const isVites = /^__vite_ssr_(dynamic_)?import__$/.test(calleeName(node) ?? '');
  return isVites ? { specifier: fromViteId(specifier), from, how: 'import' } : undefined;
}

function importIn(script: Script, node: AnyNode): Import | undefined {
  if (node.type === 'MemberExpression') {
    const member = keyOf(node.property, node.computed);
    const whole = importIn(script, node.object);
    return whole && member !== undefined ? { ...whole, members: [...whole.members, member] } : undefined;
  }
  if (node.type === 'CallExpression' && INTEROP.test(calleeName(node) ?? '') && node.arguments[0] !== undefined) {
    const whole = importIn(script, node.arguments[0]);
    return whole && { ...whole, how: 'import' };
  }
  const isAwaited = node.type === 'AwaitExpression';
  const request = requestIn(script, isAwaited ? withoutInterop(node.argument) : node);
  return request && (isAwaited || request.how === 'require') ? { ...request, members: [] } : undefined;
}

/** tsx follows each `import()` with a `then` that unwraps a CommonJS module's default. */
function withoutInterop(node: AnyNode): AnyNode {
  if (calleeName(node) !== 'then') return node;
  const { callee, arguments: args } = node as NodeOf<'CallExpression'>;
  return callee.type === 'MemberExpression' && JSON.stringify(args).includes('__esModule') ? callee.object : node;
}

/** The way from a destructured value to one of its names. A default or a rest makes the name more than an import. */
export function membersIn(pattern: AnyNode, name: AnyNode): string[] | undefined {
  if (pattern.type === 'Identifier') return [];
  const property = pattern.type === 'ObjectPattern' ? pattern.properties.find((one) => contains(one, name)) : undefined;
  if (property?.type !== 'Property') return undefined;
  const key = keyOf(property.key, property.computed);
  const rest = membersIn(property.value, name);
  return key === undefined || rest === undefined ? undefined : [key, ...rest];
}

/** Vite has resolved each import to a path from its root, or to one under `/@fs`. */
function fromViteId(id: string): string {
  const path = id.replace(/\?.*/, '');
  if (path.startsWith('/@fs/')) return fromUrlPath(path.slice(4));
  if (path.startsWith('/@id/')) return path.slice(5);
  if (!path.startsWith('/')) return path;
  const underRoot = join(vitestState()?.config?.root ?? process.cwd(), path);
  return existsSync(underRoot) ? underRoot : path;
}

/** The JSON file of the user's that a request names by its path. */
export function jsonFileOf({ specifier, from }: ModuleRequest): string | undefined {
  return /^[./].*\.json$/.test(specifier) && packageOf({ specifier }) === undefined
    ? resolve(from, specifier)
    : undefined;
}
