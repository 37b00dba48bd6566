/**
 * Reads a member of a module, or a variable of a scope that the inspector gave. One whose declaration has not run yet
 * reads as undefined, though V8 throws for it: in a module always, and in a scope on versions after Node 20.
 */
export function readMember(holder: unknown, key: PropertyKey): unknown {
  try {
    return Reflect.get(Object(holder), key);
  } catch {
    return undefined;
  }
}
