// Refuses functions that could not work on a worker.

import { type AnyNode, parse } from 'acorn';
import { type CapturePath, cannotCopy, cannotShip, NOT_DATA_REMEDY } from './capture-path.js';
import type { Located, Script } from './script.js';
import { childrenOf, isClass, isFunction } from './syntax.js';

const knownStrict = new WeakSet<AnyNode>();

/** Refuses what would fail on every item when called bare, as a map calls its function. */
export function checkMappable({ node, ancestors }: Located, chain: CapturePath): void {
  if (isClass(node)) throw cannotShip(chain, 'is a class', 'Pass a function that makes an instance of it.');
  const parent = ancestors.at(-1);
  const isMethod = parent?.type === 'MethodDefinition' || (parent?.type === 'Property' && parent.method);
  if (!isMethod || !usesThis(node.body)) return;
  throw cannotShip(
    chain,
    'is a method that uses `this`, and would be called without its object',
    'Pass an arrow function that calls it on the object, as in `(x) => object.method(x)`.',
  );
}

function usesThis(node: AnyNode): boolean {
  const hasOwn = isClass(node) || (isFunction(node) && node.type !== 'ArrowFunctionExpression');
  return node.type === 'ThisExpression' || (!hasOwn && childrenOf(node).some(usesThis));
}

/** Shipped code is a module, in which `with`, octal escapes and some names are errors. */
export function checkStrict(script: Script, { node }: Located, chain: CapturePath): void {
  if (script.isModule || isClass(node) || knownStrict.has(node)) return;
  const text = script.textOf(node);
  const isBare = node.type === 'FunctionExpression' && text.startsWith('(');
  const expression = `(${isBare ? `${node.async ? 'async ' : ''}function${node.generator ? '*' : ''}` : ''}${text})`;
  try {
    parse(expression, {
      ecmaVersion: 'latest',
      sourceType: 'module',
      allowSuperOutsideMethod: true,
      checkPrivateFields: false,
    });
  } catch (error) {
    const why = (error as Error).message.replace(/ \(\d+:\d+\)$/, '');
    throw cannotCopy(
      chain,
      `is not valid in strict mode, as shipped code must be (${why})`,
      `Mend that. Or else: ${NOT_DATA_REMEDY}`,
    );
  }
  knownStrict.add(node);
}
