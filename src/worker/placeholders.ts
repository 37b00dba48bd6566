// Finds where some objects stand inside freshly read data, so that others can be put in their places.

import { type PrivateField, sharedInspector } from '../common/object-inspector.js';
import { mayHavePrivate } from '../protocol/shape.js';

export class Placeholders {
  /** The containers that hold a placeholder. They are found once, so that what replaces one is never searched. */
  readonly #holders: object[] = [];
  readonly #withPrivate: boolean;

  /** Private fields are slow to read, so they are searched only `withPrivate`. */
  constructor(roots: readonly object[], placeholders: ReadonlySet<unknown>, withPrivate = false) {
    this.#withPrivate = withPrivate;
    const containers = new Set<object>(placeholders.size > 0 ? roots : []);
    for (const container of containers) {
      const entries =
        container instanceof Map
          ? [...Map.prototype.entries.call(container)].flat()
          : container instanceof Set
            ? [...Set.prototype.values.call(container)]
            : [];
      const members = [...entries, ...Object.getOwnPropertyNames(container).map((key) => Reflect.get(container, key))];
      for (const [, member] of this.#privateFieldsOf(container)) members.push(member);
      for (const member of members)
        if (typeof member === 'object' && member !== null && !ArrayBuffer.isView(member)) containers.add(member);
      if (members.some((member) => placeholders.has(member))) this.#holders.push(container);
    }
  }

  replace(real: ReadonlyMap<unknown, unknown>): void {
    const replaced = (value: unknown): unknown => (real.has(value) ? real.get(value) : value);
    for (const holder of real.size > 0 ? this.#holders : []) {
      // A subclass may override the methods of a collection.
      if (holder instanceof Map) {
        const entries = [...Map.prototype.entries.call(holder)];
        Map.prototype.clear.call(holder);
        for (const [key, value] of entries) Map.prototype.set.call(holder, replaced(key), replaced(value));
      } else if (holder instanceof Set) {
        const members = [...Set.prototype.values.call(holder)];
        Set.prototype.clear.call(holder);
        for (const member of members) Set.prototype.add.call(holder, replaced(member));
      }
      for (const key of Object.getOwnPropertyNames(holder)) {
        const before = Reflect.get(holder, key);
        if (real.has(before)) Object.defineProperty(holder, key, { value: real.get(before) });
      }
      const hidden = this.#privateFieldsOf(holder).filter(([, value]) => real.has(value));
      if (hidden.length > 0)
        sharedInspector().setPrivateFields(
          holder,
          hidden.map(([name, value]) => [name, real.get(value)]),
        );
    }
  }

  #privateFieldsOf(object: object): PrivateField[] {
    return this.#withPrivate && mayHavePrivate(object) ? sharedInspector().privateFieldsOf(object) : [];
  }
}
