// Keeps what a script has said its workers need besides a function, with `setup`, `perWorker` and `registerClass`.

import { closeLater } from '../common/closing.js';
import { getOrInsert } from '../common/collections.js';
import { addCodec, type ClassCodec, type Constructor, classesNeedingBundles } from '../protocol/values/classes.js';
import type { AnyFunction } from './closure/inspector.js';
import type { Extras } from './closure/origin.js';
import { callStack, entryPoint } from './closure/running-scripts.js';
import { type Notes, withWrapperSpec } from './wrapper-spec.js';

/** For each function, whether the entry script gave it. */
const setups = new Map<AnyFunction, boolean>();
const registrations = new Map<object, AnyFunction>();
let changes = 0;

export function addSetup(fn: AnyFunction): void {
  setups.set(fn, callStack().findLast(({ isTopLevel }) => isTopLevel)?.file === entryPoint());
  changes++;
}

/** `registration` is shipped with every function, and registers the class again on the worker. */
export function addRegistration(type: Constructor, registration: AnyFunction): void {
  registrations.set(type, registration);
  changes++;
}

/**
 * What each `perWorker` of the script has made in this worker. A function is made anew for each map, and finds it here.
 */
const madeById = new Map<string, { made?: { value: unknown } }>();

/** Makes a `perWorker` again on a worker. The parts are its functions, no data, and its id. */
export function makePerWorker(...parts: unknown[]): AnyFunction {
  const id = (parts.at(-1) as Notes).id as string;
  const slot = getOrInsert(madeById, id, () => ({}));
  return newPerWorker(parts.slice(0, -2) as AnyFunction[], id, slot);
}

export function newPerWorker(functions: AnyFunction[], id: string, slot: { made?: { value: unknown } }): AnyFunction {
  const [create, close] = functions as [() => unknown, ((made: unknown) => unknown)?];
  const get = (): unknown => {
    if (slot.made !== undefined) return slot.made.value;
    const made = { value: create() };
    const forget = (): void => {
      if (slot.made === made) slot.made = undefined;
    };
    const keep = (value: unknown): void =>
      close &&
      closeLater(() => {
        forget();
        return close(value);
      });
    slot.made = made;
    if (made.value instanceof Promise) made.value.then(keep, forget);
    else keep(made.value);
    return made.value;
  };
  return withWrapperSpec(get, create, () => ({
    maker: 'perWorker',
    functions,
    setsUp: functions,
    data: null,
    notes: () => ({ id }),
  }));
}

export function makeRegistration(
  type: Constructor,
  encode: ClassCodec['encode'],
  decode: ClassCodec['decode'],
  name: string,
): void {
  addCodec(type, { name, encode, decode });
}

export function currentExtras(classes: Extras['classes']): Extras {
  return {
    setups: [...setups.keys()],
    isFromScript: (fn) => setups.get(fn) === true,
    registered: [...registrations.values()],
    classes,
  };
}

/** Changes whenever there is more to go with a function. */
export function extrasCount(): number {
  return changes + classesNeedingBundles.size;
}
