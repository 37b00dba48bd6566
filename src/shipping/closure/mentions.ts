// Reads what the source does with a variable at one mention of it: which members it follows, and whether it writes.

import type { AnyNode } from 'acorn';
import type { Reference, Variable } from 'eslint-scope';
import { getOrInsert } from '../../common/collections.js';
import { noteCompared } from '../../protocol/values/compared.js';
import type { Script } from './script.js';
import { calleeName, childrenOf, contains, isFunction, keyOf, type NodeOf } from './syntax.js';
import { MUTATES } from './verbs.js';

/** One mention of a variable, such as that of `axios` in `axios.defaults.timeout = 5`. */
export interface Mention {
  identifier: AnyNode;
  /** The keys of the members that follow. A computed one is `undefined`. */
  path: (string | undefined)[];
  /** The identifier with those members. */
  target: AnyNode;
  /** The nodes around the target, from the innermost out. */
  outer: AnyNode[];
  /** The assignment, `++` or `delete` that changes the target. */
  write: AnyNode | undefined;
  /** The call of the target. */
  call: NodeOf<'CallExpression'> | undefined;
}

const mentions = new WeakMap<AnyNode, Mention>();

export function mentionOf(script: Script, identifier: AnyNode): Mention {
  return getOrInsert(mentions, identifier, () => read(script, identifier));
}

/** Every mention of a variable but its declaration. */
export function mentionsOf(script: Script, variable: Variable): Mention[] {
  return variable.references
    .filter(({ init }: Reference) => !init)
    .map(({ identifier }) => mentionOf(script, identifier as AnyNode));
}

function read(script: Script, identifier: AnyNode): Mention {
  const outer = script.nodesAround(identifier).reverse();
  let target = outer.shift() as AnyNode;
  const path: Mention['path'] = [];
  for (let [parent] = outer; parent !== undefined; [parent] = outer) {
    if (parent.type === 'MemberExpression' && parent.object === target)
      path.push(keyOf(parent.property, parent.computed));
    else if (parent.type !== 'ChainExpression' && !isIndirect(parent, target)) break;
    target = outer.shift() as AnyNode;
  }
  const [parent] = outer;
  const holder = outer.find(({ type }) => !/Pattern$|^(Property|RestElement)$/.test(type));
  const isAssigned =
    (holder?.type === 'AssignmentExpression' ||
      holder?.type === 'ForOfStatement' ||
      holder?.type === 'ForInStatement') &&
    contains(holder.left, target);
  const isChanged =
    parent?.type === 'UpdateExpression' || (parent?.type === 'UnaryExpression' && parent.operator === 'delete');
  const isMerged = calleeName(parent) === 'assign' && (parent as NodeOf<'CallExpression'>).arguments[0] === target;
  const call = parent?.type === 'CallExpression' && parent.callee === target ? parent : undefined;
  const write = isAssigned ? holder : isChanged || isMerged ? parent : undefined;
  return { identifier, path: isMerged ? [...path, undefined] : path, target, outer, write, call };
}

/** Compilers write `(0, a.b)()` for a call of an import. */
function isIndirect(parent: AnyNode, target: AnyNode): boolean {
  return (
    parent.type === 'SequenceExpression' &&
    parent.expressions.length === 2 &&
    parent.expressions[0]?.type === 'Literal' &&
    parent.expressions[1] === target
  );
}

/** Whether the mention may change the variable, or what it holds. */
export function mayMutate({ write, call, path }: Mention): boolean {
  return write !== undefined || (call !== undefined && MUTATES.test(path.at(-1) ?? ''));
}

/** The function that the mention stands in, if it is not at the top of its script. */
export function functionAround(script: Script, { outer }: Pick<Mention, 'outer'>): AnyNode | undefined {
  const around = outer.find(isFunction);
  return around && !contains(around, script.topLevel.block) ? around : undefined;
}

/**
 * Whether the mention may change the variable's content, also through another name, as in `for (const row of rows)
 * row.n = 0`.
 */
export function mayMutateIndirectly(script: Script, mention: Mention, depth = 0): boolean {
  if (mayMutate(mention)) return depth === 0 || mention.path.length > 0;
  const holder = mention.outer.find(({ type }) => !/^(Call|Member|Chain|Logical|Conditional)Expression$/.test(type));
  const declared =
    holder?.type === 'VariableDeclarator' ? [holder.id] : holder?.type === 'ForOfStatement' ? [holder.left] : [];
  const callbacks = (mention.call?.arguments as AnyNode[] | undefined)?.filter(isFunction) ?? [];
  const callee =
    mention.outer[0]?.type === 'CallExpression' && !mention.call
      ? (script.variable(mention.outer[0].callee)?.defs[0]?.node as AnyNode | undefined)
      : undefined;
  const helper = callee?.type === 'VariableDeclarator' ? callee.init : callee;
  const parameters = [...callbacks, ...(helper && isFunction(helper) ? [helper] : [])].flatMap(({ params }) => params);
  const namesIn = (node: AnyNode): Variable[] =>
    node.type === 'Identifier' ? [script.variable(node) ?? []].flat() : childrenOf(node).flatMap(namesIn);
  const aliases = depth < 2 ? [...declared, ...parameters].flatMap(namesIn) : [];
  return aliases.some((alias) => mentionsOf(script, alias).some((one) => mayMutateIndirectly(script, one, depth + 1)));
}

/** Notes the object that a mention stands for, if the code compares it by identity. `value` reads the variable. */
export function noteIfCompared(script: Script, { target, path, outer: [parent] }: Mention, value: () => unknown): void {
  const isComparison = parent?.type === 'BinaryExpression' && /^[!=]==?$/.test(parent.operator);
  const other = isComparison ? (parent.left === target ? parent.right : parent.left) : undefined;
  const isWithPrimitive =
    other?.type === 'Literal' ||
    other?.type === 'UnaryExpression' ||
    (other?.type === 'Identifier' && other.name === 'undefined');
  if (isComparison ? isWithPrimitive : parent?.type !== 'SwitchCase') return;
  const values = [value()];
  for (const key of path) values.push(Object.getOwnPropertyDescriptor(Object(values.at(-1)), key ?? '')?.value);
  const object = values.pop();
  // An instance that is a static field of its class arrives as that very field.
  const isStatic = typeof values.at(-1) === 'function' && Object(object).constructor === values.at(-1);
  if (typeof object === 'object' && object !== null && !isStatic)
    noteCompared(object, script.originalText(target), script.placeOf(target));
}
