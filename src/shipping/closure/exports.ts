// Finds out whether a module exports a function, so that a worker can import it.

import { createRequire } from 'node:module';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { isWrapped, wrapperSpecOf } from '../wrapper-spec.js';
import { type Import, isReassigned } from './imports.js';
import type { AnyFunction } from './inspector.js';
import type { Located, Script } from './script.js';
import { calleeName, childrenOf, keyOf, type NodeOf, stringOf } from './syntax.js';

/** How a worker can import a function from the module that defines it, if that module exports it. */
export function exportOf(fn: AnyFunction, script: Script, located: Located): Import | undefined {
  if (!script.hasFile) return undefined;
  const request = { specifier: script.file, from: script.dir };
  const name = declaredExport(fn, script, located);
  if (name !== undefined) return { ...request, how: 'import', members: [name] };
  const exports: unknown = createRequire(script.file).cache[script.file]?.exports;
  if (exports === fn) return { ...request, how: 'require', members: [] };
  const member = memberThatIs(exports, fn);
  return member === undefined ? undefined : { ...request, how: 'require', members: [member] };
}

export function memberThatIs(exports: unknown, fn: AnyFunction): string | undefined {
  return Object.getOwnPropertyNames(Object(exports)).find((name) => {
    try {
      const member = (exports as Record<string, unknown>)[name];
      return member === fn || wrapperSpecOf(member)?.functions[0] === fn;
    } catch {
      return false;
    }
  });
}

/** The variable that is given what some calls make of a function, as in `const add = remote(fn).options(o)`. */
export function variableGiven({ ancestors }: Located): string | undefined {
  const holder = ancestors.findLast(({ type }) => type !== 'CallExpression' && type !== 'MemberExpression');
  const isStarted = ancestors.slice(ancestors.indexOf(holder as AnyNode)).some(isUse);
  return holder?.type === 'VariableDeclarator' && holder.id.type === 'Identifier' && !isStarted
    ? holder.id.name
    : undefined;
}

/** What follows such a member is a ref or a result, so its variable does not name the function. */
function isUse(node: AnyNode): boolean {
  return (
    node.type === 'MemberExpression' &&
    /^(remote|map|imap)$/.test(keyOf(node.property, node.computed) ?? '') &&
    node.object.type === 'CallExpression'
  );
}

/** An ES module's exports cannot be listed without awaiting, so they are read from its source. */
function declaredExport(fn: AnyFunction, script: Script, { node, ancestors }: Located): string | undefined {
  let value: AnyNode = node;
  const above = ancestors.toReversed();
  // A remote function can be called as the plain one, so its export serves for that too.
  for (const wrapper of ['__name', 'remote']) {
    const isArgument =
      calleeName(above[0]) === wrapper && (above[0] as NodeOf<'CallExpression'>).arguments[0] === value;
    if (isArgument && (wrapper === '__name' || isWrapped(fn))) value = above.shift() as AnyNode;
  }
  const [parent] = above;
  if (parent?.type === 'ExportDefaultDeclaration') return 'default';
  const declared = node.type.endsWith('Declaration') ? node.id : undefined;
  const id = parent?.type === 'VariableDeclarator' && parent.init === value ? parent.id : declared;
  if (id?.type !== 'Identifier') return undefined;
  for (const statement of script.topLevel.statements) {
    for (const [name, local] of exportsIn(statement)) {
      const variable: Variable | undefined = script.variable(local);
      if (variable?.identifiers.includes(id as never) && !isReassigned(variable)) return name;
    }
  }
  return undefined;
}

/** Each name that a statement exports, with the identifier of what it stands for. */
function exportsIn(statement: AnyNode): [name: string, local: AnyNode][] {
  if (statement.type === 'ExportDefaultDeclaration') return [['default', statement.declaration]];
  if (statement.type === 'ExportNamedDeclaration' && !statement.source) {
    const { declaration, specifiers } = statement;
    if (!declaration) return specifiers.map(({ exported, local }) => [keyOf(exported) as string, local]);
    const ids =
      declaration.type === 'VariableDeclaration' ? declaration.declarations.map(({ id }) => id) : [declaration.id];
    return ids.flatMap((id) => (id.type === 'Identifier' ? [[id.name, id]] : []));
  }
  // Vite turns each export into a call that has its name, and a getter that returns it.
  const call = statement.type === 'ExpressionStatement' ? statement.expression : undefined;
  if (call?.type !== 'CallExpression') return [];
  const [first, second] = call.arguments;
  const isOnExports = first?.type === 'Identifier' && first.name === '__vite_ssr_exports__';
  const name = stringOf(calleeName(call) === '__vite_ssr_exportName__' ? first : isOnExports ? second : undefined);
  const local = name === undefined ? undefined : returnedIn(call);
  return local === undefined ? [] : [[name as string, local]];
}

function returnedIn(node: AnyNode): AnyNode | undefined {
  if (node.type === 'ReturnStatement') return node.argument ?? undefined;
  return childrenOf(node).map(returnedIn).find(Boolean);
}
