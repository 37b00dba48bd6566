// Gathers the data that a closure captures. Each function inside it is replaced by a stand-in until it is linked.

import { types } from 'node:util';
import { type CodeBlob, encodeCode } from '../../protocol/archive.js';
import type { KnownClass } from '../../protocol/values/classes.js';
import { canonicalText } from '../../protocol/values/digest.js';
import { entryOfTree } from '../../protocol/values/entry-writer.js';
import { ACTOR_ADDRESS, type Handle } from '../../protocol/values/handles.js';
import { isObjectPrototype } from '../../protocol/values/realms.js';
import { hasEveryClass, type StandIn, toTree, type ValueTree } from '../../protocol/values/to-tree.js';
import { Tag } from '../../protocol/values/tree.js';
import { UnserializableError } from '../../protocol/values/unserializable.js';
import type { Captured, Circumstances, CopiedProperty } from '../../protocol/worker-global.js';
import { builtInOf } from './built-ins.js';
import { type CapturePath, cannotCopy, cannotShip, NOT_DATA_REMEDY } from './capture-path.js';
import { obstacleInValue } from './declarations.js';

/** A copy of what a closure captures. */
export interface DataSnapshot {
  entry: Buffer;
  /** The refs inside it. */
  holds: readonly Handle[];
  blob(): CodeBlob;
  /** Gives a text that identifies the data. It reads captured binary data, so call it before that can change. */
  text(): string;
}

export interface DataHooks {
  partOf(value: unknown, chain: CapturePath): number;
  /** Whether an object that could be copied, or could not, is made on the worker in some other way. */
  isMadeOtherwise(object: object): boolean;
  /** Called for each object that is neither plain nor a part, before its fields are read. */
  onInstance(object: object): void;
  onClass(known: KnownClass, chain: CapturePath): void;
}

/** An actor's handle is a proxy too, and travels as its address. */
export function isUsersProxy(value: unknown): value is object {
  return types.isProxy(value) && !Object.hasOwn(value as object, ACTOR_ADDRESS);
}

/** Whether it is a plain object that copying its fields would change. */
function hasMoreThanFields(object: object): boolean {
  const prototype = Object.getPrototypeOf(object);
  if (prototype !== null && !isObjectPrototype(prototype)) return false;
  return Reflect.ownKeys(object).some((key) => {
    const descriptor = Object.getOwnPropertyDescriptor(object, key) as PropertyDescriptor;
    return typeof key === 'symbol' || !descriptor.enumerable || !('value' in descriptor);
  });
}

function capturedToTree(value: unknown, standIn: StandIn): ValueTree {
  return toTree(value, Object.assign(standIn, { copiesClasses: true }), hasEveryClass);
}

export class CapturedData {
  readonly circumstances: Circumstances = { states: [], shapes: [], constants: [] };
  readonly #values: unknown[] = [];
  readonly #properties: CopiedProperty[] = [];
  readonly #standIns = new Map<unknown, { part: number }>();
  readonly #hooks: DataHooks;
  #identified: number | undefined;

  constructor(hooks: DataHooks) {
    this.#hooks = hooks;
  }

  get isEmpty(): boolean {
    return this.#values.length + this.#properties.length === 0;
  }

  get hasObjects(): boolean {
    return this.#properties.length > 0 || this.#values.some((value) => Object(value) === value);
  }

  /** Whether a value is shipped as a part of the code, rather than copied. */
  isPart(value: unknown): boolean {
    if (typeof value !== 'object' || value === null) return typeof value === 'function' || typeof value === 'symbol';
    return this.#hooks.isMadeOtherwise(value) || builtInOf(value) !== undefined || hasMoreThanFields(value);
  }

  /**
   * Classifies a value as plain `data`, as an instance of the user's `own` class that can be copied whole, as such an
   * instance that holds something else (`mixed`), or as `foreign`.
   */
  kindOf(value: unknown): 'data' | 'own' | 'mixed' | 'foreign' {
    const attempt = (isShallow: boolean): ValueTree | undefined => {
      try {
        return capturedToTree(value, (inner) =>
          (isShallow && inner !== value) || this.isPart(inner) ? {} : undefined,
        );
      } catch {
        return undefined;
      }
    };
    const root = attempt(true)?.tree;
    if (root === undefined) return 'foreign';
    const isOwn = Array.isArray(root) && root[0] === Tag.instance && !types.isNativeError(value);
    return !isOwn ? 'data' : attempt(false) ? 'own' : 'mixed';
  }

  /** Returns the value's number. */
  addValue(value: unknown, chain: CapturePath): number {
    this.#check(value, chain);
    return this.#values.push(value) - 1;
  }

  /**
   * Leaves the values that are added from now on out of the code's identity. Only the script's settings use them, and a
   * new token in a header must not keep a checkpoint from resuming.
   */
  endIdentity(): void {
    this.#identified ??= this.#values.length;
  }

  /** The values that were added after `endIdentity`, by number. */
  get unidentified(): Map<number, unknown> {
    return new Map([...this.#values.entries()].slice(this.#identified ?? this.#values.length));
  }

  addState(value: unknown, chain: CapturePath): void {
    this.#check(value, chain);
    this.circumstances.states.push(value);
  }

  addProperty(property: CopiedProperty, chain: CapturePath): void {
    const { key, descriptor, inherits } = property;
    for (const value of [key, descriptor?.value, descriptor?.get, descriptor?.set, inherits]) this.#check(value, chain);
    this.#properties.push(property);
  }

  /** Encodes all the values at once, so that objects which variables share stay shared. */
  snapshot(name: string): DataSnapshot | undefined {
    const hasCircumstances = Object.values(this.circumstances).some(({ length }) => length > 0);
    if (this.isEmpty && !hasCircumstances) return undefined;
    try {
      const { tree, entry } = this.#encode(hasCircumstances);
      let blob: CodeBlob | undefined;
      return {
        entry,
        holds: tree.handles,
        blob: () => (blob ??= encodeCode([entry])),
        text: () =>
          this.isEmpty
            ? ''
            : canonicalText(
                hasCircumstances || this.unidentified.size > 0
                  ? this.#toTree(false, this.#values.slice(0, this.#identified))
                  : tree,
                true,
              ),
      };
    } catch (error) {
      if (!(error instanceof UnserializableError)) throw error;
      throw cannotShip([name], `captures data that ${error.reason}`, 'Pass it as items, or let the function read it.');
    }
  }

  /**
   * Whether the values would still give that snapshot. Properties were read only once, so with any of them the answer
   * is no.
   */
  isUnchangedSince(snapshot: DataSnapshot | undefined): boolean {
    if (this.#properties.length > 0) return false;
    const { states, shapes, constants } = this.circumstances;
    if (snapshot === undefined || [...this.#values, ...states].every((value) => Object(value) !== value)) return true;
    try {
      return this.#encode(states.length + shapes.length + constants.length > 0).entry.equals(snapshot.entry);
    } catch {
      return false;
    }
  }

  #toTree(withCircumstances: boolean, values = this.#values): ValueTree {
    const captured: Captured = [values, this.#properties, [...this.#standIns.values()]];
    if (withCircumstances) captured.push(this.circumstances);
    return capturedToTree(captured, (value) => this.#standIns.get(value));
  }

  #encode(withCircumstances: boolean): { tree: ValueTree; entry: Buffer } {
    const tree = this.#toTree(withCircumstances);
    return { tree, entry: entryOfTree(tree) };
  }

  #check(value: unknown, chain: CapturePath): void {
    if (Object(value) !== value && typeof value !== 'symbol' && typeof value !== 'string') return;
    const found = new Map<unknown, CapturePath>();
    const named = (path: string): CapturePath => [...chain.slice(0, -1), `${chain.at(-1)}${path}`];
    let latest: unknown;
    let classes: Iterable<KnownClass>;
    try {
      ({ classes } = capturedToTree(value, (inner, steps) => {
        latest = inner;
        if (this.isPart(inner)) {
          found.set(inner, named(new UnserializableError(steps, '').path));
          return {};
        }
        if (!isObjectPrototype(Object.getPrototypeOf(inner)) && !Array.isArray(inner))
          this.#hooks.onInstance(inner as object);
        return undefined;
      }));
    } catch (error) {
      if (!(error instanceof UnserializableError)) throw error;
      const obstacle = obstacleInValue(latest);
      if (obstacle !== undefined)
        throw cannotShip(named(error.path), `${error.reason}, and ${obstacle.why}`, obstacle.remedy);
      const remedy = /, wh/.test(error.reason)
        ? `Give its class to registerClass() with \`encode\` and \`decode\`. Or: ${NOT_DATA_REMEDY}`
        : NOT_DATA_REMEDY;
      throw cannotCopy(
        named(error.path),
        `${error.reason}${/, wh/.test(error.reason) ? ',' : ''} and cannot be copied to a worker`,
        remedy,
      );
    }
    for (const [inner, innerChain] of found) {
      if (!this.#standIns.has(inner)) this.#standIns.set(inner, { part: this.#hooks.partOf(inner, innerChain) });
    }
    for (const known of classes) this.#hooks.onClass(known, [...chain, known.type.name]);
  }
}
