// Decides whether a value can be made again on a worker by running its declaration there. An action must never run twice.
import { EventEmitter } from 'node:events';
import { types } from 'node:util';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { NOT_DATA_CURE } from './chain.js';
import { destructuredMembers, importOf, initializerOf, packageOf } from './imports.js';
import type { Script } from './script.js';
import { calleeName, childrenOf, contains, isClass, isFunction, keyOf, type NodeOf } from './syntax.js';
import { ACTS, VARIES } from './verbs.js';

/** A variable's initializer, and the members that lead from its value to the variable's. */
export interface Declaration {
  script: Script;
  /** Absent for a field of a class. */
  variable?: Variable;
  name: string;
  init: AnyNode;
  members: string[];
}

/** Why something cannot be made again, which reads on from "and", with the way out. */
export interface Obstacle {
  why: string;
  cure: string;
}

/** Finds the source of a function that another module of the user's defines, where its value can be seen. */
export type FindImported = (script: Script, callee: AnyNode) => { script: Script; node: AnyNode } | undefined;

/** What these make is of use only if all items share one. */
const SHARED_BY_NATURE: readonly [packages: RegExp, cure: string][] = [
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

const RUNS_CALLBACK = /^(map|flatMap|forEach|filter|reduce|from|find|some|every|sort)$/;

export function declarationOf(script: Script, variable: Variable): Declaration | undefined {
  const init = initializerOf(variable);
  const members = init && destructuredMembers(variable);
  return init && members && { script, variable, name: variable.name, init, members };
}

/** The line that gives each worker its own, to paste in place of the declaration. */
export function perWorkerCure({ script, name: given, init, members }: Declaration): string {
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

/** Refuses by what a value is: one of Node's handles, or something whose point is to be shared. */
export function obstacleInValue(value: unknown): Obstacle | undefined {
  const { write, pipe, info, kill, listen } = Object(value) as Record<string, unknown>;
  const isLogger = typeof info === 'function';
  if (value instanceof EventEmitter && typeof write === 'function' && !isLogger) {
    if ('remoteAddress' in value && !('isTTY' in value))
      return { why: 'a connection cannot be shared', cure: NOT_DATA_CURE };
    return { why: 'only the script can write to it', cure: RETURN_ROWS };
  }
  if (value instanceof AbortController || value instanceof AbortSignal) {
    return {
      why: "a worker's own would never abort",
      cure: 'Give the map the option `signal`, and use `context().signal` in the function.',
    };
  }
  if (types.isPromise(value))
    return {
      why: 'its work must not start twice',
      cure: 'Await it in the script, and let the function use its value.',
    };
  const isHandle =
    value instanceof EventEmitter && [pipe, kill, listen].some((method) => typeof method === 'function') && !isLogger;
  const isShared =
    Object.getPrototypeOf(Object(value)) === EventEmitter.prototype ||
    value instanceof EventTarget ||
    types.isGeneratorObject(value) ||
    (Symbol.toPrimitive in Object(value) && 'hasRef' in Object(value));
  if (!isHandle && !isShared) return undefined;
  return {
    why: "a worker's own would not be the script's",
    cure: 'Return what the function has to say, and act on that in the script.',
  };
}

/** Refuses by what a declaration does. */
export function obstacleInDeclaration(declaration: Declaration, findImported: FindImported): Obstacle | undefined {
  const { script, init } = declaration;
  for (const { resolved } of script.referencesIn(init)) {
    const source = resolved && importOf(script, resolved as Variable);
    const shared = source && SHARED_BY_NATURE.find(([packages]) => packages.test(packageOf(source) ?? ''));
    if (shared) return { why: 'it works only if all items share one', cure: shared[1] };
  }
  const why = reasonNotToRepeat(script, init, findImported);
  if (why === undefined) return undefined;
  const isVarying = why.includes('another value');
  const cure = isVarying
    ? 'Keep that value in a variable of its own as plain data, and make the object from it inside the function.'
    : /createWriteStream|openSync|writeFile/.test(why)
      ? RETURN_ROWS
      : perWorkerCure(declaration);
  return { why: `its declaration (${script.placeOf(init)}) ${why}`, cure };
}

/** Says what makes some code unsafe to run again, such as "awaits". `allowed` is the call that is known to be a setting. */
export function reasonNotToRepeat(
  script: Script,
  root: AnyNode,
  findImported: FindImported,
  allowed?: (node: AnyNode) => boolean,
): string | undefined {
  const seen = new Set<AnyNode>();

  function inCallee(from: Script, callee: AnyNode): string | undefined {
    const variable = from.variable(callee);
    const local =
      variable &&
      (initializerOf(variable) ??
        (variable.defs[0]?.type === 'Parameter' ? undefined : (variable.defs[0]?.node as AnyNode | undefined)));
    const own = calleeName(local) === '__name' ? (local as NodeOf<'CallExpression'>).arguments[0] : local;
    const inPlace = [callee, own].find((node) => node !== undefined && (isFunction(node) || isClass(node)));
    const found = inPlace ? { script: from, node: inPlace } : findImported(from, callee);
    if (found === undefined || seen.has(found.node)) return undefined;
    seen.add(found.node);
    const { script: home, node } = found;
    if (!isClass(node)) return first(childrenOf(node), (child) => visit(home, child, node));
    const run = node.body.body.flatMap((member) => {
      if (member.type === 'PropertyDefinition') return member.static ? [] : (member.value ?? []);
      return member.type === 'MethodDefinition' && member.kind === 'constructor' ? member.value.body : [];
    });
    const called = run.flatMap(methodsCalledIn);
    const methods = node.body.body.flatMap((member) =>
      member.type === 'MethodDefinition' && called.includes(keyOf(member.key, member.computed))
        ? member.value.body
        : [],
    );
    return (
      first([...run, ...methods], (child) => visit(home, child, node)) ??
      (node.superClass ? inCallee(home, node.superClass) : undefined)
    );
  }

  function visit(from: Script, node: AnyNode, owner: AnyNode): string | undefined {
    if (isFunction(node) || isClass(node)) return undefined;
    if (node.type === 'AwaitExpression' || node.type === 'YieldExpression') return 'awaits';
    if (node.type === 'Literal' && node.value === ':memory:')
      return "opens a database that lives in the script's memory";
    const written = node.type === 'Identifier' && from.reference(node)?.isWrite() ? from.variable(node) : undefined;
    if (written && !written.identifiers.some((one) => contains(owner, one as AnyNode)))
      return `assigns to \`${written.name}\``;
    if (node.type === 'CallExpression' || node.type === 'NewExpression') {
      const name = calleeName({ ...node, type: 'CallExpression', optional: false }) ?? '';
      if (VARIES.test(name) || (name === 'Date' && node.arguments.length === 0))
        return `calls ${name}(), which would give another value`;
      if (ACTS.test(name) && node.type === 'CallExpression' && !allowed?.(node))
        return `calls ${name}(), which must not run twice`;
      const callbacks = RUNS_CALLBACK.test(name) ? node.arguments : [];
      const reason = first([node.callee, ...callbacks], (callee) => inCallee(from, callee));
      if (reason !== undefined) return reason;
    }
    return first(childrenOf(node), (child) => visit(from, child, owner));
  }

  return visit(script, root, root);
}

function methodsCalledIn(node: AnyNode): (string | undefined)[] {
  if (isFunction(node)) return [];
  return [
    ...(node.type === 'CallExpression' ? [calleeName(node) ?? ''] : []),
    ...childrenOf(node).flatMap(methodsCalledIn),
  ];
}

function first<T>(list: readonly T[], find: (one: T) => string | undefined): string | undefined {
  for (const one of list) {
    const found = find(one);
    if (found !== undefined) return found;
  }
  return undefined;
}
