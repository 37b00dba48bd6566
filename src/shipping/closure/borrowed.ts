// Finds what a function borrows from the class around it: its `this`, and the declarations of that object's fields.
import type { AnyNode } from 'acorn';
import type { Declaration } from './declarations.js';
import type { AnyFunction } from './inspector.js';
import type { Found } from './loaded-scripts.js';
import type { Lookup } from './lookup.js';
import { textOf } from './own-properties.js';
import { calleeName, childrenOf, contains, isClass, keyOf, OWN_THIS } from './syntax.js';

/** An arrow function's `this` never changes, and can be seen only while the method that made it is running. */
const selves = new WeakMap<object, object>();
const holders = new WeakMap<object, object>();

/** Remembers that an object's fields hold these functions, so that their `this` can be found. */
export function noteHolder(object: object): void {
  for (const { value } of Object.values(Object.getOwnPropertyDescriptors(object)))
    if (typeof value === 'function') holders.set(value, object);
}

/** The `this` of an arrow function, if it can be found. */
export function selfOf(fn: AnyFunction, { script, located }: Found, lookup: Lookup): object | undefined {
  const { ancestors } = located;
  const ownerIn = (nodes: readonly AnyNode[]): AnyNode | undefined => nodes.findLast(({ type }) => OWN_THIS.test(type));
  const owner = ownerIn(ancestors);
  const parent = ancestors.findLast((node) => calleeName(node) !== '__name');
  const isField =
    parent?.type === 'PropertyDefinition' ||
    (parent?.type === 'AssignmentExpression' &&
      parent.left.type === 'MemberExpression' &&
      parent.left.object.type === 'ThisExpression');
  if (selves.has(fn) || owner === undefined) return selves.get(fn);
  const holds = (value: unknown): boolean =>
    typeof value === 'object' &&
    value !== null &&
    Object.values(Object.getOwnPropertyDescriptors(value)).some((one) => one.value === fn);
  // An arrow function that was returned or stored may come from another call than the one that is running.
  const isLocal = parent?.type === 'CallExpression' || parent?.type === 'VariableDeclarator';
  const running = (): unknown =>
    lookup.selfIn(script, owner, (offset) => ownerIn(script.nodesAround({ start: offset, end: offset + 1 })));
  const self = isField
    ? (holders.get(fn) ?? lookup.findSelf(holds) ?? lookup.findVariable(holds)?.value)
    : isLocal
      ? running()
      : undefined;
  const around = ancestors.findLast(isClass);
  if (
    Object(self) !== self ||
    (isField && around && !classesOf(self as object).some((type) => textOf(type) === script.textOf(around)))
  )
    return undefined;
  selves.set(fn, self as object);
  return self as object;
}

/** The class of an instance and its bases, or those of a class itself. */
export function classesOf(self: object): AnyFunction[] {
  const classes: AnyFunction[] = [];
  for (
    let link = typeof self === 'function' ? self.prototype : Object.getPrototypeOf(self);
    link;
    link = Object.getPrototypeOf(link)
  ) {
    if (Object.hasOwn(link, 'constructor') && typeof link.constructor === 'function') classes.push(link.constructor);
  }
  return classes;
}

/** The one place where a class sets a field, if that uses neither `this` nor a parameter of the constructor. */
export function fieldDeclaration({ script, located: { node: root } }: Found, key: string): Declaration | undefined {
  const valuesIn = (node: AnyNode): AnyNode[] => {
    const isField = node.type === 'PropertyDefinition' && !node.static && keyOf(node.key, node.computed) === key;
    const isAssigned =
      node.type === 'AssignmentExpression' &&
      node.left.type === 'MemberExpression' &&
      node.left.object.type === 'ThisExpression' &&
      keyOf(node.left.property, node.left.computed) === key;
    return isField ? (node.value ? [node.value] : []) : isAssigned ? [node.right] : childrenOf(node).flatMap(valuesIn);
  };
  const usesThis = (node: AnyNode): boolean => node.type === 'ThisExpression' || childrenOf(node).some(usesThis);
  const [init, another] = valuesIn(root);
  if (init === undefined || another !== undefined || usesThis(init)) return undefined;
  const isOuter = script
    .referencesIn(init)
    .every(
      ({ resolved }) =>
        !resolved ||
        contains(init, resolved.scope.block as AnyNode) ||
        !contains(root, resolved.scope.block as AnyNode),
    );
  return isOuter ? { script, name: key, init, members: [] } : undefined;
}
