// A test runner's sandbox has built-ins of its own, which are not the ones that fanray may have been loaded with.

/** Whether it is the language's own class of one of these names, in any realm. */
export function isBuiltIn(type: unknown, ...names: string[]): boolean {
  return (
    typeof type === 'function' &&
    names.includes(type.name) &&
    Function.prototype.toString.call(type).endsWith('{ [native code] }')
  );
}

/** Whether it is the `prototype` of such a class. */
export function isBuiltInPrototype(prototype: unknown, ...names: string[]): boolean {
  const type: unknown = Object.getOwnPropertyDescriptor(Object(prototype), 'constructor')?.value;
  return isBuiltIn(type, ...names) && (type as { prototype: unknown }).prototype === prototype;
}

export function isObjectPrototype(prototype: unknown): boolean {
  return prototype === Object.prototype || isBuiltInPrototype(prototype, 'Object');
}
