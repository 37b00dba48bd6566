// The functions by which a script says what its workers need, where fanray cannot find that out by itself.

import { randomUUID } from 'node:crypto';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { inspect } from 'node:util';
import { warnOfExtra } from '../common/warnings.js';
import {
  addCodec,
  type ClassCodec,
  type Constructor,
  classOf,
  codecByName,
  codecExtensions,
  codecOf,
} from '../protocol/values/classes.js';
import type { AnyFunction } from '../shipping/closure/inspector.js';
import { MODULE_FUNCTION, type ModuleFunction } from '../shipping/from-module.js';
import { addRegistration, addSetup, newPerWorker } from '../shipping/setup.js';
import { withWrapperSpec } from '../shipping/wrapper-spec.js';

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
  addSetup(fn);
  return result;
}

/** The options of `perWorker`. */
export interface PerWorkerOptions<Made> {
  /** Is given what `create` made, when its process ends in good order or the script calls `shutdown`. Default: none. */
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
    const found = codecExtensions.discover ? classOf(known.prototype) : {};
    if (typeof found !== 'object') {
      throw new TypeError(
        `registerClass: ${known.name} is a class ${found ?? 'that is not your own'}, so it needs { name, encode, decode }.`,
      );
    }
    addRegistration(known, known as unknown as AnyFunction);
  } else {
    const { name, encode, decode } = Object(codec) as ClassCodec;
    if (typeof name !== 'string' || name === '')
      throw new TypeError('registerClass: the option `name` must be a string that is not empty.');
    checkFunction('registerClass: the option `encode`', encode);
    checkFunction('registerClass: the option `decode`', decode);
    if (codecExtensions.discover && codecByName(name) !== undefined && codecOf(known.prototype)?.name !== name) {
      throw new TypeError(
        `registerClass: another class is registered as ${JSON.stringify(name)}. Choose another name.`,
      );
    }
    addCodec(known, { name, encode, decode });
    const functions = [known as unknown as AnyFunction, encode, decode];
    addRegistration(
      known,
      withWrapperSpec(
        () => {},
        encode,
        () => ({ maker: 'registered', functions, data: name, setsUp: [decode] }),
      ),
    );
  }
}

/**
 * Names a function by its module, for a script that is itself bundled. A path is relative to the working folder, and
 * `exportName` is `'default'` by default.
 *
 * @example
 * ```ts
 * await map(fromModule('./resize.mjs', 'thumbnail'), paths);
 * ```
 */
// biome-ignore lint/suspicious/noExplicitAny: a function whose type is not given must accept any input.
export function fromModule<F = (arg: any) => unknown>(
  urlOrPath: string | URL,
  exportName = 'default',
): ModuleFunction<NoInfer<F>> {
  const isUrl = urlOrPath instanceof URL || (typeof urlOrPath === 'string' && /^[a-z][\w+.-]+:/i.test(urlOrPath));
  if (isUrl ? !String(urlOrPath).startsWith('file:') : typeof urlOrPath !== 'string' || urlOrPath === '') {
    throw new TypeError(`fromModule: the module must be a path or a file: URL, but is ${inspect(urlOrPath)}.`);
  }
  if (typeof exportName !== 'string') {
    throw new TypeError(`fromModule: the export's name must be a string, but is ${inspect(exportName)}.`);
  }
  const path = isUrl ? fileURLToPath(urlOrPath) : resolve(urlOrPath as string);
  return Object.freeze({ [MODULE_FUNCTION]: true, path, exportName });
}

function checkFunction(subject: string, value: unknown): void {
  if (typeof value !== 'function')
    throw new TypeError(`${subject} must be a function, but is ${value === null ? 'null' : typeof value}.`);
}
