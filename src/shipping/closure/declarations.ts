// Decides whether a value can be made again on a worker by running its declaration there. An action must never run
// twice.

import { EventEmitter } from 'node:events';
import { types } from 'node:util';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { classOf } from '../../protocol/values/classes.js';
import { NOT_DATA_REMEDY } from './capture-path.js';
import { type Effect, effectsOf, type RelativesOf } from './effects.js';
import { destructuredMembers, importOf, initializerOf, packageOf } from './imports.js';
import type { Script } from './script.js';

/** A variable's initializer, and the members that lead from its value to the variable's. */
export interface Declaration {
  script: Script;
  /** Absent for a field of a class. */
  variable?: Variable;
  name: string;
  init: AnyNode;
  members: string[];
}

/** Why a value cannot be made again, as the end of a sentence, with the way out. */
export interface Obstacle {
  why: string;
  remedy: string;
}

/** The objects of these packages are of use only if all items share one. */
const SHARED_BY_NATURE: readonly [packages: RegExp, remedy: string][] = [
  [
    /^(p-limit|p-queue|p-throttle|bottleneck|limiter|async-mutex|async-sema|async-lock)$/,
    'Leave it out, and give the map the option `concurrency` or `rateLimit`.',
  ],
  [
    /^(cli-progress|progress|ora|listr2?|nanospinner)$/,
    'Update it from the option `onProgress`, or pass `progress: true`.',
  ],
  [
    /^(seedrandom|random-js|chance|pure-rand|alea|rand-seed|random-seed)$/,
    'Make one inside the function, with a seed that comes from the item.',
  ],
];

const RETURN_ROWS = 'Return the rows from the function, and write them in the script as `imap` yields them.';

export function declarationOf(script: Script, variable: Variable): Declaration | undefined {
  const init = initializerOf(variable);
  const members = init && destructuredMembers(variable);
  return init && members && { script, variable, name: variable.name, init, members };
}

/** The line that gives each worker its own, to paste in place of the declaration. */
export function perWorkerRemedy({ script, name: given, init, members }: Declaration): string {
  const text = script.originalText(init);
  const name = given.replace(/^[\W_]+/, '');
  const getter = `get${name.slice(0, 1).toUpperCase()}${name.slice(1)}`;
  const isAsync = /\bawait\b/.test(text);
  const made = members.length > 0 ? `(${text}).${members.join('.')}` : text.startsWith('{') ? `(${text})` : text;
  return (
    `To give each worker its own, write \`const ${getter} = perWorker(${isAsync ? 'async ' : ''}() => ${made});\` and use ` +
    `\`${isAsync ? `(await ${getter}())` : `${getter}()`}\` in the function.`
  );
}

/** Finds an obstacle in the value itself: it is one of Node's handles, or its purpose is to be shared. */
export function obstacleInValue(value: unknown): Obstacle | undefined {
  const { write, pipe, info, kill, listen } = Object(value) as Record<string, unknown>;
  const isLogger = typeof info === 'function';
  if (value instanceof EventEmitter && typeof write === 'function' && !isLogger) {
    if ('remoteAddress' in value && !('isTTY' in value))
      return { why: 'a connection cannot be shared', remedy: NOT_DATA_REMEDY };
    return { why: 'only the script can write to it', remedy: RETURN_ROWS };
  }
  if (value instanceof AbortController || value instanceof AbortSignal) {
    return {
      why: "a worker's own would never abort",
      remedy: 'Give the map the option `signal`, and use `context().signal` in the function.',
    };
  }
  if (types.isPromise(value))
    return {
      why: 'its work must not start twice',
      remedy: 'Await it in the script, and let the function use its value.',
    };
  const isHandle =
    value instanceof EventEmitter && [pipe, kill, listen].some((method) => typeof method === 'function') && !isLogger;
  const isShared =
    Object.getPrototypeOf(Object(value)) === EventEmitter.prototype ||
    isUsersEmitter(value) ||
    value instanceof EventTarget ||
    types.isGeneratorObject(value) ||
    (Symbol.toPrimitive in Object(value) && 'hasRef' in Object(value));
  if (!isHandle && !isShared) return undefined;
  return {
    why: "a worker's own would not be the script's",
    remedy: 'Return what the function has to say, and act on that in the script.',
  };
}

/** Whether it is an emitter of the user's own making that the script listens to. */
export function isUsersEmitter(value: unknown): boolean {
  if (!(value instanceof EventEmitter) || value.eventNames().length === 0) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === EventEmitter.prototype || classOf(prototype) !== undefined;
}

/** Finds an obstacle in what the declaration does. */
export function obstacleInDeclaration(declaration: Declaration, relativesOf: RelativesOf): Obstacle | undefined {
  const { script, init } = declaration;
  for (const { resolved } of script.referencesIn(init)) {
    const source = resolved && importOf(script, resolved as Variable);
    const shared = source && SHARED_BY_NATURE.find(([packages]) => packages.test(packageOf(source) ?? ''));
    if (shared) return { why: 'it works only if all items share one', remedy: shared[1] };
  }
  const [effect] = effectsOf(script, init, relativesOf);
  return (
    effect && { why: `its declaration (${script.placeOf(init)}) ${effect.what}`, remedy: remedyOf(effect, declaration) }
  );
}

function remedyOf({ kind, what }: Effect, declaration: Declaration): string {
  if (kind === 'varies')
    return 'Keep that value in a variable of its own as plain data, and make the object from it inside the function.';
  if (kind !== 'destroys') return perWorkerRemedy(declaration);
  if (what.includes('empties'))
    return `Let it append, and empty the file in a statement of its own. Or: ${RETURN_ROWS}`;
  return /createWriteStream|open|writeFile/.test(what)
    ? RETURN_ROWS
    : 'Do that in a statement of its own in the script, so that the declaration only makes the client.';
}
