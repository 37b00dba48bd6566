// The state of an actor or a step is restored from a copy. This keeps the copy's links to the script's constants, so
// that `this.mode === IDLE` stays true, and warns of what a copy cannot keep.

import { isDeepStrictEqual, types } from 'node:util';
import type { Warning } from '../common/warnings.js';
import { isOwnObject } from '../protocol/shape.js';
import { ACTOR_ADDRESS } from '../protocol/values/handles.js';
import { isObjectPrototype } from '../protocol/values/realms.js';
import { Placeholders } from './placeholders.js';

/** The objects in some state that were constants when it was saved. This is part of the stored format. */
export type ConstantLinks = [name: string, copy: object][];

const MAX_CONSTANTS = 10_000;

/** The objects that a runner's function has captured or imported, with the objects inside them. */
export class Constants {
  /** The instances that are steps of a stream. They are captured too, but are meant to change. */
  readonly steps = new WeakSet<object>();
  readonly #roots: readonly { name: string; value: unknown }[];
  #index: { names: Map<object, string>; objects: Map<string, object> } | undefined;

  constructor(roots: readonly { name: string; value: unknown }[] = []) {
    this.#roots = roots;
  }

  /**
   * Returns a function to call with each object of some state as it is encoded, and the links that it finds. Encode the
   * links in the same value, after the state.
   */
  findLinks(): { links: ConstantLinks; visit(value: unknown): void } {
    const { names } = this.#indexed();
    const links: ConstantLinks = [];
    const seen = new Set<unknown>();
    const visit = (value: unknown): void => {
      const name = names.get(value as object);
      if (name !== undefined && !seen.has(value)) links.push([name, value as object]);
      if (name !== undefined) seen.add(value);
    };
    return { links, visit };
  }

  /** Puts the constants back in decoded state. A copy that differs from its constant has been changed, and stays. */
  relink(state: object, links: ConstantLinks = []): void {
    const { objects } = this.#indexed();
    const real = new Map(links.map(([name, copy]) => [copy, objects.get(name)]));
    for (const [copy, constant] of real) if (!isDeepStrictEqual(copy, constant)) real.delete(copy);
    new Placeholders([state], new Set(real.keys()), true).replace(real);
  }

  #indexed(): { names: Map<object, string>; objects: Map<string, object> } {
    if (this.#index !== undefined) return this.#index;
    const names = new Map<object, string>();
    const queue = this.#roots
      .filter(({ name }) => name !== 'this')
      .map(({ name, value }): [string, unknown] => [name, value]);
    for (const [name, value] of queue) {
      if (!isOwnObject(value) || types.isProxy(value) || names.has(value as object)) continue;
      names.set(value as object, name);
      for (const key of Object.keys(value as object).slice(0, Math.max(0, MAX_CONSTANTS - queue.length))) {
        const member: unknown = Object.getOwnPropertyDescriptor(value, key)?.value;
        if (typeof member === 'object') queue.push([`${name}.${key}`, member]);
      }
    }
    this.#index = { names, objects: new Map(Array.from(names, ([object, name]) => [name, object])) };
    return this.#index;
  }
}

/** Names the behaviour that a copy of this object would lose, if it has any. */
export function lostInCopy(value: unknown): string | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  if (types.isProxy(value)) return Object.hasOwn(value, ACTOR_ADDRESS) ? undefined : 'a Proxy';
  if (Array.isArray(value) || !isObjectPrototype(Object.getPrototypeOf(value) ?? Object.prototype)) return undefined;
  const key = Object.getOwnPropertyNames(value).find(
    (one) => !('value' in (Object.getOwnPropertyDescriptor(value, one) ?? {})),
  );
  return key === undefined ? undefined : `an object with the getter or setter \`${key}\``;
}

export function copyWarning(owner: object, lost: string): Warning {
  return {
    code: 'FANRAY_STATE_COPIED',
    message:
      `The state of ${owner.constructor?.name || 'a class'} holds ${lost}. Saving keeps only its present values, so it will be a plain ` +
      'object once the state is restored. Make it an instance of a class, or let saveState() return only its data.',
  };
}
