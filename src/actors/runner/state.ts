// Saves and restores the state of an actor's instance, inside its runner.

import { types } from 'node:util';
import { quote, SerializationError } from '../../common/errors.js';
import { type PrivateField, privateNamesOf, sharedInspector } from '../../common/object-inspector.js';
import { type ActorConstructor, checkClass } from '../../options/actor-options.js';
import { mayHavePrivate } from '../../protocol/shape.js';
import { entryOfTree } from '../../protocol/values/entry-writer.js';
import { type Handle, handleOf } from '../../protocol/values/handles.js';
import { hasEveryClass, type StandIn, toTree } from '../../protocol/values/to-tree.js';
import { UnserializableError } from '../../protocol/values/unserializable.js';
import { Placeholders } from '../../worker/placeholders.js';
import type { RunnerContext } from '../../worker/runner-context.js';
import { type ConstantLinks, copyWarning, lostInCopy } from '../../worker/state-copy.js';
import type { ActorInit } from '../messages.js';

interface SavesItself {
  saveState(): unknown;
  loadState(state: unknown): unknown;
}

/** What is stored. `isBare` says that the fields alone make the instance whole, with no constructor. */
export type Saved = [state: unknown, isBare: boolean, links?: ConstantLinks];

export interface StateSnapshot {
  entry: Buffer;
  handles: readonly Handle[];
}

const OWN_SAVING = 'Give the class saveState() and loadState(state).';

const REMEDY =
  'Give the class saveState() and loadState(state). Or, if that field may start afresh each time that the actor wakes, ' +
  'as a connection may, name it in the option `transient`.';

/** Finds refs where they lie, so that the error has their path. */
export const refuseRefs: StandIn = (value, path) => {
  if (handleOf(value) === undefined) return undefined;
  throw new UnserializableError(
    path,
    'is an object ref, which a named actor can neither keep nor return. Await it first',
  );
};

/** An actor's instance, with the way to save it. */
export class ActorInstance {
  readonly object: object;
  readonly #init: ActorInit;
  readonly #isBare: boolean;
  readonly #context: RunnerContext;
  #hasWarned = false;

  private constructor(object: object, init: ActorInit, isBare: boolean, context: RunnerContext) {
    this.#context = context;
    this.object = object;
    this.#init = init;
    this.#isBare = isBare;
  }

  /** Makes it anew, or as it was. `construct` runs the constructor. */
  static async make(
    type: unknown,
    init: ActorInit,
    saved: Saved | undefined,
    construct: () => Promise<object>,
    context: RunnerContext,
  ): Promise<ActorInstance> {
    checkClass(type);
    if (saved !== undefined) context.constants.relink(saved, saved[2]);
    const [state, isBare = false] = saved ?? [];
    const object = isBare ? Object.create((type as ActorConstructor).prototype) : await construct();
    if (savesItself(object)) {
      if (saved !== undefined) await object.loadState(state);
      return new ActorInstance(object, init, false, context);
    }
    const { transient } = init;
    const hasPrivate = !isBare && checkHiddenState(object, transient);
    if (saved !== undefined) {
      for (const key of Object.keys(object)) if (!transient.includes(key)) Reflect.deleteProperty(object, key);
      new Placeholders([state as object], new Set([state])).replace(new Map([[state, object]]));
      const fields = Object.getOwnPropertyDescriptors(state);
      const hidden = hasPrivate ? privateFieldsOf(object, transient).filter(([name]) => name in fields) : [];
      if (
        hidden.length > 0 &&
        !sharedInspector().setPrivateFields(
          object,
          hidden.map(([name]) => [name, fields[name]?.value]),
        )
      )
        throw unsavable('its private fields could not be set', OWN_SAVING);
      for (const [name] of hidden) delete fields[name];
      Object.defineProperties(object, fields);
    }
    return new ActorInstance(object, init, transient.length === 0 && !hasPrivate, context);
  }

  /** Throws, or rejects, with a `SerializationError` or with what `saveState` threw. */
  save(): StateSnapshot | Promise<StateSnapshot> {
    const { object } = this;
    if (!savesItself(object)) return this.#encode(this.#fields(), 'this', REMEDY);
    const encode = (state: unknown): StateSnapshot => this.#encode(state, 'saveState()', 'Let it return only data.');
    const state = object.saveState();
    return state instanceof Promise ? state.then(encode) : encode(state);
  }

  /** With their descriptors, so that one which a copy would drop or change is refused. */
  #fields(): object {
    const fields: Record<PropertyKey, PropertyDescriptor> = Object.getOwnPropertyDescriptors(this.object);
    for (const key of this.#init.transient) delete fields[key];
    for (const [key, field] of Object.entries(fields))
      if (!('value' in field)) throw unsavable(`this[${quote(key)}] is a getter`, REMEDY);
    const hidden =
      this.#isBare || !mayHavePrivate(this.object) ? [] : privateFieldsOf(this.object, this.#init.transient);
    return Object.assign(Object.defineProperties({}, fields), Object.fromEntries(hidden));
  }

  #encode(state: unknown, subject: string, remedy: string): StateSnapshot {
    try {
      const { links, visit } = this.#context.constants.findLinks();
      const standIn: StandIn = (value, path) => {
        visit(value);
        if (!this.#hasWarned) this.#warnOf(lostInCopy(value));
        if (value !== this.object || value === state)
          return this.#init.isDetachedActor ? refuseRefs(value, path) : undefined;
        // A field may lead back to the actor, as a child's link to its parent does. The saved fields stand for it.
        const isReachable =
          subject === 'this' && !path.some((step) => typeof step === 'object' && /^(\.#|<encoded)/.test(step.text));
        if (isReachable) return state as object;
        throw new UnserializableError(path, 'is the actor itself');
      };
      const tree = toTree([state, this.#isBare, links] satisfies Saved, standIn, hasEveryClass);
      return { entry: entryOfTree(tree), handles: tree.handles };
    } catch (error) {
      if (!(error instanceof UnserializableError)) throw error;
      const path = error.path.replace(/^\[0\]/, '').replace(/^\["(#\w+)"\]/, '.$1');
      // No field is at fault where a base class, such as EventEmitter, has given the instance a symbol key.
      throw unsavable(`${subject}${path} ${error.reason}`, path === '' && remedy === REMEDY ? OWN_SAVING : remedy);
    }
  }

  /** A detached actor has no driver to send a warning to, but what it prints reaches its callers. */
  #warnOf(lost: string | undefined): void {
    if (lost === undefined) return;
    this.#hasWarned = true;
    const warning = copyWarning(this.object, lost);
    if (this.#init.isDetachedActor) console.error(`[${warning.code}] FanrayWarning: ${warning.message}`);
    else this.#context.notify({ kind: 'warning', ...warning });
  }
}

function privateFieldsOf(object: object, transient: readonly string[]): PrivateField[] {
  return sharedInspector()
    .privateFieldsOf(object)
    .filter(([name]) => !transient.includes(name));
}

function savesItself(object: object): object is SavesItself {
  return 'saveState' in object && 'loadState' in object;
}

function unsavable(what: string, remedy: string): SerializationError {
  return new SerializationError(`The actor's state cannot be saved: ${what}. ${remedy}`);
}

/**
 * Refuses state that its fields do not show. Returns whether it has private members, which only a constructor gives.
 */
function checkHiddenState(object: object, transient: readonly string[]): boolean {
  const { isMap, isSet, isWeakMap, isWeakSet, isDate, isRegExp, isArrayBufferView, isNativeError } = types;
  const isBuiltIn = [
    Array.isArray,
    isMap,
    isSet,
    isWeakMap,
    isWeakSet,
    isDate,
    isRegExp,
    isArrayBufferView,
    isNativeError,
  ];
  if (isBuiltIn.some((is) => is(object)))
    throw unsavable(
      'its class extends a built-in one',
      'Keep that in a field, or give the class saveState() and loadState(state).',
    );
  const { fields, hasAny } = privateNamesOf(object);
  const field = fields.find((name, at) => fields.indexOf(name) < at);
  if (field !== undefined && !transient.includes(field))
    throw unsavable(`this.${field} is a private field of two classes`, REMEDY);
  return hasAny;
}
