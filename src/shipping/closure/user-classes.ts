// Decides which classes are the user's own, and whether their instances can be copied field by field.

import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import {
  addClass,
  type ClassLabel,
  type Constructor,
  classById,
  classOf,
  type KnownClass,
  knownClassOf,
  versionOf,
} from '../../protocol/values/classes.js';
import { isBuiltIn } from '../../protocol/values/realms.js';
import { ERROR_CLASSES } from '../../protocol/values/tree.js';
import { importOf, packageOf } from './imports.js';
import { type AnyFunction, withInspector } from './inspector.js';
import { type Found, findUsersFunction } from './loaded-scripts.js';
import { textOf } from './own-properties.js';
import { calleeName, childrenOf, isClass, isFunction, keyOf } from './syntax.js';

const COPIED_BASES = ['Array', 'Map', 'Set', 'Date'];

/** How compilers, and people before them, keep private state in a WeakMap. */
const KEEPS_STATE_OUTSIDE = /\.(set|add)\(this\s*[,)]|__privateAdd\(|__classPrivateField/;

/** Calls that a constructor may make, and still do nothing but fill its own fields. */
const PURE_CALLS =
  /^(__name|__publicField|Map|Set|Array|Date|RegExp|\w*Error|Number|String|Boolean|BigInt|is[A-Z]\w*|from|freeze|assign|round|floor|ceil|abs|min|max|slice|trim|to[A-Z]\w*|structuredClone|fill|map|now|random\w*)$/;

const refused = new WeakMap<object, string | undefined>();

/** The label under which a function travels as a class, if it is one whose instances can. */
export function labelOf(fn: AnyFunction): ClassLabel | undefined {
  const mayBeClass =
    typeof fn.prototype === 'object' &&
    fn.prototype !== null &&
    (/^[A-Z]/.test(String(fn.name)) || knownClassOf(fn.prototype) !== undefined || textOf(fn).startsWith('class'));
  const known = mayBeClass ? classOf(fn.prototype) : undefined;
  return typeof known === 'object' ? { id: known.id, version: known.version, hasPrivate: known.hasPrivate } : undefined;
}

export function discoverClass(type: Constructor): KnownClass | string | undefined {
  if (refused.has(type)) return refused.get(type);
  const outcome = examine(type);
  if (typeof outcome === 'object') addClass(outcome);
  else refused.set(type, outcome);
  return outcome;
}

function examine(type: Constructor): KnownClass | string | undefined {
  const chain: Found[] = [];
  const texts: string[] = [];
  let base: Constructor | undefined = type;
  withInspector((inspector) => {
    for (
      ;
      base !== undefined && !isBuiltIn(base, 'Object');
      base = Object.getPrototypeOf(base.prototype)?.constructor
    ) {
      const found = findUsersFunction(inspector, base as unknown as AnyFunction);
      if (found === undefined) break;
      chain.push(found);
      texts.push(textOf(base as unknown as AnyFunction));
    }
  });
  if (chain.length === 0) return undefined;
  const isPlain = base === undefined || isBuiltIn(base, 'Object');
  if (base !== undefined && !isPlain && !isBuiltIn(base, ...COPIED_BASES) && !ERROR_CLASSES.has(base.name))
    return `whose base class ${base.name} is not your own`;
  if (texts.some((text) => KEEPS_STATE_OUTSIDE.test(text))) return 'which keeps state in a WeakMap or a WeakSet';
  const names = chain.flatMap(({ located }) => [...new Set(privateNamesIn(located.node))]);
  const hasPrivate = names.length > 0;
  if (
    hasPrivate &&
    (!isPlain ||
      new Set(names).size < names.length ||
      !chain.every(({ script, located }) => onlyFillsFields(script, located.node)))
  ) {
    return 'whose private members only its constructor can give, and that does more than fill its fields';
  }
  const version = versionOf(texts);
  let id = `${type.name}#${version}`;
  for (let nth = 2; classById(id) !== undefined; nth++) id = `${type.name}#${version}-${nth}`;
  return { id, version, hasPrivate, type };
}

function privateNamesIn(node: AnyNode): string[] {
  if (!isClass(node)) return [];
  return node.body.body.flatMap((member) =>
    'key' in member && member.key.type === 'PrivateIdentifier' && !member.static ? (keyOf(member.key) as string) : [],
  );
}

/** Whether making one more instance, to be given other fields, would go unnoticed. */
function onlyFillsFields(
  script: Found['script'],
  root: Found['located']['node'],
  within: readonly AnyNode[] = [],
): boolean {
  const isHarmless = (node: AnyNode): boolean => {
    if (isFunction(node)) return true;
    if (node.type === 'CallExpression' || node.type === 'NewExpression') {
      const isPure =
        node.callee.type === 'Super' ||
        PURE_CALLS.test(calleeName({ ...node, type: 'CallExpression', optional: false }) ?? '');
      // A spare client that is never used does no harm. The user's own classes may count their instances.
      const variable = script.referencesIn(node.callee)[0]?.resolved as Variable | null | undefined;
      const isOthers =
        node.type === 'NewExpression' &&
        (!variable || packageOf(importOf(script, variable) ?? { specifier: '.' }) !== undefined) &&
        !/Worker|Socket|Server/.test(script.originalText(node.callee));
      const own = variable?.defs[0]?.node as AnyNode | undefined;
      const isHarmlessOwn =
        own?.type === 'ClassDeclaration' &&
        !own.superClass &&
        !within.includes(own) &&
        onlyFillsFields(script, own, [...within, root]);
      if (!isPure && !isOthers && !isHarmlessOwn) return false;
    }
    let target =
      node.type === 'AssignmentExpression' ? node.left : node.type === 'UpdateExpression' ? node.argument : undefined;
    if (target?.type === 'MemberExpression') target = target.object.type === 'ThisExpression' ? undefined : target;
    const scope = target && script.variable(target)?.scope.block;
    return (
      (target === undefined ||
        (scope !== undefined && (scope as AnyNode).start > root.start && (scope as AnyNode).end <= root.end)) &&
      childrenOf(node).every(isHarmless)
    );
  };
  if (!isClass(root)) return isHarmless(root.body);
  return root.body.body.every((member) => {
    if (member.type === 'PropertyDefinition') return member.static || !member.value || isHarmless(member.value);
    return (
      member.type !== 'MethodDefinition' || member.kind !== 'constructor' || childrenOf(member.value).every(isHarmless)
    );
  });
}
