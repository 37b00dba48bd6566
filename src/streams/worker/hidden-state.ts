// Notices state that a step keeps inside a function or an iterator. Such state cannot be saved, and is made afresh in
// each epoch.

import { types } from 'node:util';
import { sharedInspector } from '../../common/object-inspector.js';
import { readMember } from '../../common/read-member.js';
import type { Warning } from '../../common/warnings.js';
import { isOwnObject, shapeOf } from '../../protocol/shape.js';

/** How many objects of a step are searched for functions, and how many leaves of each variable are compared. */
const LIMIT = 200;

interface Scope {
  description: string;
  object: Record<string, unknown>;
}

export class HiddenState {
  readonly #step: object;
  /** The functions and iterators in the step's fields, by path, each with a description of what it holds. */
  readonly #before: Map<string, { value: object; held: string }>;

  /** `fields` are the step's fields at the start of an epoch. */
  constructor(step: object, fields: ReadonlyMap<string, unknown>) {
    this.#step = step;
    this.#before = new Map(
      Array.from(this.#find(fields), ([path, value]) => [path, { value, held: this.#heldBy(value) }]),
    );
  }

  /** `fields` are the step's fields at the end of the epoch. */
  warnings(fields: ReadonlyMap<string, unknown>): Warning[] {
    const after = this.#before.size > 0 ? this.#find(fields) : undefined;
    return [...this.#before].flatMap(([path, { value, held }]) => {
      const isReplaced = (after?.get(path) ?? value) !== value;
      if (typeof value === 'function' && !isReplaced && this.#heldBy(value) === held) return [];
      const what =
        typeof value !== 'function'
          ? 'is an iterator'
          : isReplaced
            ? 'was given another function'
            : 'is a function whose own variables have changed';
      return {
        code: 'FANRAY_STEP_REOPENED',
        message:
          `The field \`${path}\` of ${this.#step.constructor?.name || 'a step'} ${what}. That cannot be saved, so it starts ` +
          "afresh in each epoch of its stream. Keep the state in fields that are data, and use them from the class's methods.",
      };
    });
  }

  #find(fields: ReadonlyMap<string, unknown>): Map<string, object> {
    const found = new Map<string, object>();
    const queue = [...fields];
    for (const [path, value] of queue) {
      if (Object(value) !== value || value === this.#step || types.isProxy(value)) continue;
      const object = value as object;
      if (typeof value === 'function' || isIterator(object)) found.set(path, object);
      else if (isOwnObject(object) && !(Array.isArray(object) && object.length > LIMIT)) {
        for (const key of Object.keys(object).slice(0, Math.max(0, LIMIT - queue.length)))
          queue.push([`${path}.${key}`, Object.getOwnPropertyDescriptor(object, key)?.value]);
      }
    }
    return found;
  }

  /** Describes what a function is bound to, and the variables that it uses of the calls that made it. */
  #heldBy(fn: object): string {
    if (typeof fn !== 'function') return '';
    const internals = sharedInspector().internalsOf(fn);
    const words = new Set(Function.prototype.toString.call(fn).match(/[\w$]+/g));
    const variables = this.#ownScopes(internals).flatMap(({ object }) =>
      Object.keys(object).flatMap((name) =>
        words.has(name) && !/cache|memo/i.test(name) ? [readMember(object, name)] : [],
      ),
    );
    const values = [
      ...variables,
      internals.get('[[BoundThis]]'),
      ...Array.from((internals.get('[[BoundArgs]]') ?? []) as unknown[]),
    ];
    const leaves = values.flatMap((value) =>
      value === this.#step ? [] : [...shapeOf(value, LIMIT, isOwnObject).leaves.values()],
    );
    return leaves.flatMap(({ text, isForeign }) => (isForeign ? [] : text)).join();
  }

  /** The scopes that the step's class can see too belong to the script, and not to the step. */
  #ownScopes(internals: ReadonlyMap<string, unknown>): Scope[] {
    const scopesIn = (of: ReadonlyMap<string, unknown>): Scope[] =>
      Array.from((of.get('[[Scopes]]') ?? []) as ArrayLike<Scope>).filter(
        ({ description }) => !/^(Module|Script|Global)$/.test(description),
      );
    const namesIn = ({ object }: Scope): string => Object.keys(object).join();
    const type: unknown = this.#step.constructor;
    const shared = typeof type === 'function' ? scopesIn(sharedInspector().internalsOf(type)).map(namesIn) : [];
    return scopesIn(internals).filter((scope) => !shared.includes(namesIn(scope)));
  }
}

function isIterator(object: object): boolean {
  return types.isGeneratorObject(object) || /Iterator( Helper)?\]$/.test(Object.prototype.toString.call(object));
}
