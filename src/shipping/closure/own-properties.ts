// Finds the properties of a function or a class that its source does not show.

import type { AnyNode } from 'acorn';
import type { CopiedProperty } from '../../protocol/worker-global.js';
import { builtInOf } from './built-ins.js';
import type { AnyFunction } from './inspector.js';
import type { Script } from './script.js';
import type { NodeOf } from './syntax.js';

const INNATE = new Set<PropertyKey>(['length', 'name', 'prototype', 'arguments', 'caller']);

export function textOf(fn: AnyFunction): string {
  return Function.prototype.toString.call(fn);
}

export function ownProperties(
  holder: object,
  onPrototype: boolean,
): { onPrototype: boolean; key: string | symbol; descriptor: PropertyDescriptor }[] {
  return Reflect.ownKeys(holder).map((key) => ({
    onPrototype,
    key,
    descriptor: Object.getOwnPropertyDescriptor(holder, key) as PropertyDescriptor,
  }));
}

/**
 * What a function has that its text alone would not give it: static fields, whatever was added to it or to its
 * prototype, and the prototype that `util.inherits` or its like gave it. `initialized` are fields that the text sets.
 */
export function addedProperties(fn: AnyFunction, initialized: ReadonlySet<unknown>): Omit<CopiedProperty, 'part'>[] {
  const text = textOf(fn);
  const isClass = /^class\b/.test(text);
  const isDeclared = ({ value, get, set, enumerable }: PropertyDescriptor): boolean =>
    isClass &&
    !enumerable &&
    [value ?? get ?? set].every((one) => typeof one === 'function' && text.includes(textOf(one)));
  const added = (holder: object, onPrototype: boolean): Omit<CopiedProperty, 'part'>[] =>
    ownProperties(holder, onPrototype).filter(({ key, descriptor }) => {
      const isInnate = onPrototype ? descriptor.value === fn : INNATE.has(key) || initialized.has(key);
      return !isInnate && !isDeclared(descriptor);
    });
  const properties = added(fn, false);
  const { prototype } = fn as { prototype?: unknown };
  if (typeof prototype !== 'object' || prototype === null) return properties;
  const above = Object.getPrototypeOf(prototype);
  const inherits = isClass || builtInOf(above)?.members[0] === 'Object' ? undefined : above?.constructor;
  const inheritance = typeof inherits === 'function' ? [{ onPrototype: true, inherits }] : [];
  return [...properties, ...added(prototype, true), ...inheritance];
}

/** The key that a method with a computed name got when its class was defined. */
export function keyOfMethod(
  type: AnyFunction,
  script: Script,
  member: NodeOf<'MethodDefinition'>,
): string | symbol | undefined {
  const text = script.source.slice(member.key.start, member.end);
  const holder = member.static ? type : type.prototype;
  const keys = ownProperties(holder, false).filter(({ descriptor: { value, get, set } }) =>
    [value, get, set].some((one) => typeof one === 'function' && one !== type && textOf(one).endsWith(text)),
  );
  return keys.length === 1 ? keys[0]?.key : undefined;
}

/** Changes when a property is added to one of the functions, or to its prototype. */
export function countKeys(functions: readonly AnyFunction[]): number {
  return functions.reduce(
    (sum, fn) => sum + Reflect.ownKeys(fn).length + Reflect.ownKeys(Object(fn.prototype)).length,
    0,
  );
}

/** Whether a field still holds the function that its initializer made, which may use the class as its `this`. */
export function isOwnFunction(script: Script, initializer: AnyNode, value: unknown): boolean {
  return typeof value === 'function' && script.textOf(initializer).includes(textOf(value as AnyFunction));
}

/**
 * A package may give its functions methods by way of a prototype. An old constructor inherits statics so, and is
 * copied.
 */
export function hasOwnPrototypeChain(fn: AnyFunction): boolean {
  const above = Object.getPrototypeOf(fn);
  return (
    above === null ||
    (!Object.hasOwn(above, 'constructor') && typeof fn.prototype !== 'object') ||
    !String(above.constructor?.name).endsWith('Function')
  );
}
