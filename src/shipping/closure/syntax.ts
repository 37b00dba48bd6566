// Small helpers for acorn's syntax trees.

import type { AnyNode } from 'acorn';

export type NodeOf<Type extends AnyNode['type']> = Extract<AnyNode, { type: Type }>;

export type ClassNode = NodeOf<'ClassDeclaration' | 'ClassExpression'>;
export type FunctionNode = NodeOf<'FunctionDeclaration' | 'FunctionExpression' | 'ArrowFunctionExpression'>;

/** The types of the nodes that have a `this` of their own. */
export const OWN_THIS = /^(FunctionDeclaration|FunctionExpression|PropertyDefinition|StaticBlock)$/;

export function isNode(value: unknown): value is AnyNode {
  return typeof (value as AnyNode | null)?.type === 'string';
}

export function childrenOf(node: AnyNode): AnyNode[] {
  const children: AnyNode[] = [];
  for (const value of Object.values(node)) {
    if (!Array.isArray(value)) {
      if (isNode(value)) children.push(value);
    } else for (const one of value) if (isNode(one)) children.push(one);
  }
  return children;
}

export function isClass(node: AnyNode): node is ClassNode {
  return node.type === 'ClassDeclaration' || node.type === 'ClassExpression';
}

export function isFunction(node: AnyNode): node is FunctionNode {
  return /^(FunctionDeclaration|FunctionExpression|ArrowFunctionExpression)$/.test(node.type);
}

export function contains(outer: { start: number; end: number }, inner: { start: number; end: number }): boolean {
  return outer.start <= inner.start && inner.end <= outer.end;
}

/** The text of a string literal, or of a template without parts to fill in. */
export function stringOf(node: AnyNode | null | undefined): string | undefined {
  if (node?.type === 'TemplateLiteral' && node.expressions.length === 0)
    return node.quasis[0]?.value.cooked ?? undefined;
  return node?.type === 'Literal' && typeof node.value === 'string' ? node.value : undefined;
}

/** The name of a property, member or export, where the source alone says what it is. */
export function keyOf(key: AnyNode, computed = false): string | undefined {
  if (key.type === 'PrivateIdentifier') return `#${key.name}`;
  return key.type === 'Identifier' && !computed ? key.name : stringOf(key);
}

/** The last name in what a call calls, seen through the `(0, a.b)` that compilers write. */
export function calleeName(node: AnyNode | null | undefined): string | undefined {
  if (node?.type !== 'CallExpression') return undefined;
  const callee = node.callee.type === 'SequenceExpression' ? node.callee.expressions.at(-1) : node.callee;
  if (callee?.type === 'MemberExpression') return keyOf(callee.property, callee.computed);
  return callee?.type === 'Identifier' ? callee.name : undefined;
}

/** The name of the function by which Istanbul's instrumented code reaches its counters. */
export const COVERAGE = /^cov_\w+$/;

/** Whether a node is such as `cov_1x2y().s[0]++`. The counts change as the script runs, and are no part of its code. */
export function isCoverageCounter(node: AnyNode): boolean {
  let root = node.type === 'UpdateExpression' ? node.argument : undefined;
  while (root?.type === 'MemberExpression' && root.object.type !== 'Super') root = root.object;
  return COVERAGE.test(calleeName(root) ?? '');
}
