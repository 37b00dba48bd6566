// The three ways in which a script says what its workers need beside a function: `setup`, `perWorker` and `registerClass`.

import { randomUUID } from 'node:crypto';
import { closeLater } from '../protocol/closing.js';
import {
  addCodec,
  type ClassCodec,
  type Constructor,
  classesNeedingBundles,
  classHooks,
  classOf,
  codecByName,
  codecOf,
} from '../protocol/values/classes.js';
import { warnOfExtra } from '../protocol/warnings.js';
import type { Extras } from './closure/origin.js';
import { callStack, entryPoint } from './closure/running-scripts.js';
import { type Notes, withWrapperSpec } from './wrapper-spec.js';

type AnyFunction = (...args: never[]) => unknown;

/** For each function, whether the entry script gave it. */
const setups = new Map<AnyFunction, boolean>();
const registrations = new Map<object, AnyFunction>();
let changes = 0;

/**
 * Runs a function now, and once in each worker process before its first item. Workers await it.
 *
 * @example
 * ```ts
 * setup(() => addFormats(ajv));
 * ```
 */
export function setup<Result>(fn: () => Result): Result {
  warnOfExtra('setup', arguments, 1);
  checkFunction('setup(fn): fn', fn);
  const result = fn();
  setups.set(fn, callStack().findLast(({ isTopLevel }) => isTopLevel)?.file === entryPoint());
  changes++;
  return result;
}

export interface PerWorkerOptions<Made> {
  /** Is given what `create` made, when its process ends in good order or the script calls `shutdown`. */
  close?(made: Awaited<Made>): unknown;
}

/**
 * Returns a function that gives what `create` made, at its first call in each process. A failure is tried again.
 *
 * @example
 * ```ts
 * const browser = perWorker(() => chromium.launch(), { close: (one) => one.close() });
 * await map(async (url) => (await browser()).newPage(), urls);
 * ```
 */
export function perWorker<Made>(create: () => Made, options: PerWorkerOptions<Made> = {}): () => Made {
  warnOfExtra('perWorker', arguments, 2);
  checkFunction('perWorker(create): create', create);
  const { close, ...others } = Object(options) as PerWorkerOptions<Made>;
  if (typeof options !== 'object' || Object.keys(others).length > 0)
    throw new TypeError('perWorker(create, options): the only option is `close`.');
  if (close !== undefined) checkFunction('perWorker: the option `close`', close);
  return newPerWorker(close ? [create, close] : [create], randomUUID(), {}) as () => Made;
}

/** What each `perWorker` of the script has made in this worker. A function is made anew for each map, and finds it here. */
const madeById = new Map<string, { made?: { value: unknown } }>();

/** On a worker: the same again, from its functions, no data, and its id. */
export function makePerWorker(...ingredients: unknown[]): AnyFunction {
  const id = (ingredients.at(-1) as Notes).id as string;
  if (!madeById.has(id)) madeById.set(id, {});
  return newPerWorker(ingredients.slice(0, -2) as AnyFunction[], id, madeById.get(id) as object);
}

function newPerWorker(functions: AnyFunction[], id: string, slot: { made?: { value: unknown } }): AnyFunction {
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

/**
 * Lets the instances of a class travel in both directions, and be stored. A class of your own needs no codec, and needs
 * registering only if neither the function nor its first items lead to it.
 *
 * @example
 * ```ts
 * registerClass(Decimal, { name: 'Decimal', encode: (one) => one.toString(), decode: (text) => new Decimal(text) });
 * ```
 */
export function registerClass<Instance extends object, Data>(
  type: { prototype: Instance; name: string },
  codec?: ClassCodec<Instance, Data>,
): void {
  warnOfExtra('registerClass', arguments, 2);
  if (typeof type !== 'function' || Object(Object(type).prototype) !== Object(type).prototype)
    throw new TypeError('registerClass(Class): expected a class.');
  const known = type as Constructor;
  if (codec === undefined) {
    const found = classHooks.discover ? classOf(known.prototype) : {};
    if (typeof found !== 'object') {
      throw new TypeError(
        `registerClass: ${known.name} is a class ${found ?? 'that is not your own'}, so it needs { name, encode, decode }.`,
      );
    }
    registrations.set(known, known as unknown as AnyFunction);
  } else {
    const { name, encode, decode } = Object(codec) as ClassCodec;
    if (typeof name !== 'string' || name === '')
      throw new TypeError('registerClass: the option `name` must be a string that is not empty.');
    checkFunction('registerClass: the option `encode`', encode);
    checkFunction('registerClass: the option `decode`', decode);
    if (classHooks.discover && codecByName(name) !== undefined && codecOf(known.prototype)?.name !== name) {
      throw new TypeError(
        `registerClass: another class is registered as ${JSON.stringify(name)}. Choose another name.`,
      );
    }
    addCodec(known, { name, encode, decode });
    const functions = [known as unknown as AnyFunction, encode, decode];
    registrations.set(
      known,
      withWrapperSpec(
        () => {},
        encode,
        () => ({ maker: 'registered', functions, data: name, setsUp: [decode] }),
      ),
    );
  }
  changes++;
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

function checkFunction(subject: string, value: unknown): void {
  if (typeof value !== 'function')
    throw new TypeError(`${subject} must be a function, but is ${value === null ? 'null' : typeof value}.`);
}
