// Gives an object the content of another, where the object itself must stay in its place.
import { isDeepStrictEqual, types } from 'node:util';
import { sharedInspector } from '../common/object-inspector.js';
import { mayHavePrivate } from '../protocol/shape.js';

export function refill(target: unknown, value: unknown): void {
  if (types.isMap(target) || types.isSet(target)) refillEntries(target, value);
  else if (types.isDate(target)) target.setTime(Number(value));
  else if (types.isTypedArray(target)) return void target.set(value as never);
  if (typeof target !== 'object' || target === null) return;
  const fields = value as Record<string, unknown>;
  for (const key of Object.keys(target)) if (!Object.hasOwn(fields, key)) Reflect.deleteProperty(target, key);
  for (const key of Object.getOwnPropertyNames(fields)) {
    if (!Object.hasOwn(target, key) || !isDeepStrictEqual(Reflect.get(target, key), fields[key]))
      Reflect.defineProperty(target, key, Object.getOwnPropertyDescriptor(fields, key) as PropertyDescriptor);
  }
  const hidden = mayHavePrivate(target) ? sharedInspector().privateFieldsOf(fields) : undefined;
  if (hidden !== undefined) sharedInspector().setPrivateFields(target, hidden);
}

/** For a `Map` or a `Set`. A subclass may override their methods. */
export function refillEntries(target: object, value: unknown): void {
  Reflect.apply((types.isMap(target) ? Map : Set).prototype.clear, target, []);
  if (types.isMap(target))
    for (const [key, member] of value as Map<unknown, unknown>) Map.prototype.set.call(target, key, member);
  else for (const member of value as Set<unknown>) Set.prototype.add.call(target, member);
}
