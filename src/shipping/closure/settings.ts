// Finds the statements with which a script has configured a package, or something that workers make again.

import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import type { Warning } from '../../common/warnings.js';
import { importOf, initializerOf, type ModuleRequest, packageOf, requestIn } from './imports.js';
import { functionAround, type Mention, mayMutateIndirectly, mentionOf, mentionsOf } from './mentions.js';
import type { CallSite } from './running-scripts.js';
import type { Script } from './script.js';
import { calleeName, childrenOf, contains, isFunction, type NodeOf } from './syntax.js';
import { ACTS, CONFIGURES, PREPARES, READS } from './verbs.js';

const UTILITIES =
  /^(lodash.*|underscore|ramda|remeda|radash|es-toolkit|dot-prop|object-path|extend|async|fs-extra|assert|chai)$/;

/** A statement that may have changed something which the function uses. */
export interface Change {
  script: Script;
  statement: AnyNode;
  /** How the source names what it changes. */
  name: string;
  /**
   * A `setting` is safe to repeat. `preparing` is a call that was awaited to make a client ready. An `unknown` may be
   * either, or an action.
   */
  kind: 'setting' | 'preparing' | 'unknown';
  /** Whether it would be a setting, if it were known to have run. */
  isLikeSetting: boolean;
  /** Whether it is still to come, when the call is made. */
  isLater: boolean;
}

/**
 * On a package, a short list of verbs count as settings. On an object only `use` does, because a client's `set` may
 * write to a database.
 */
export type Subject = 'package' | 'object';

/** With `key`, only the changes to that member of the variable. */
export function changesOf(
  script: Script,
  variable: Variable,
  subject: Subject,
  sites: readonly CallSite[],
  key?: string,
): Change[] {
  return mentionsOf(script, variable)
    .filter(({ path }) => key === undefined || path[0] === key)
    .flatMap((mention) => changeAt(script, mention, subject, sites) ?? []);
}

/** Assignments such as `BigInt.prototype.toJSON = …`. */
export function prototypePatchesOf(script: Script, sites: readonly CallSite[]): Change[] {
  if (!script.source.includes('.prototype')) return [];
  return script.globalReferences
    .filter(({ identifier }) => /^[A-Z]/.test(identifier.name) && identifier.name in globalThis)
    .map(({ identifier }) => mentionOf(script, identifier as AnyNode))
    .filter(
      ({ path, write, outer }) =>
        path[0] === 'prototype' && (write !== undefined || /^definePropert/.test(calleeName(outer[0]) ?? '')),
    )
    .flatMap(
      (mention) => changeAt(script, { ...mention, write: mention.write ?? mention.outer[0] }, 'package', sites) ?? [],
    );
}

/** Assignments such as `global.config = …`, each under the name of what it sets. */
export function globalsOf(script: Script, sites: readonly CallSite[]): Change[] {
  return script.globalReferences
    .filter(({ identifier }) => /^global(This)?$/.test(identifier.name))
    .map(({ identifier }) => mentionOf(script, identifier as AnyNode))
    .flatMap((mention) => {
      const change = mention.write && changeAt(script, mention, 'object', sites);
      return change ? { ...change, name: mention.path[0] ?? '' } : [];
    });
}

/**
 * Assignments of functions to what one of the user's modules exports. Its data reaches workers as the module's state.
 */
export function replacedFunctionsOf(script: Script, variable: Variable, sites: readonly CallSite[]): Change[] {
  return mentionsOf(script, variable).flatMap((mention) => {
    const given = mention.write?.type === 'AssignmentExpression' ? mention.write.right : undefined;
    const named = given && (script.variable(given)?.defs[0]?.node as AnyNode | undefined);
    const isCode = [given, named, named?.type === 'VariableDeclarator' ? named.init : undefined].some(
      (node) => node && (isFunction(node) || calleeName(node) === '__name'),
    );
    return (isCode && changeAt(script, mention, 'object', sites)) || [];
  });
}

/** The calls of `require` that start a statement, as in `require('moment').locale('de')`. */
export function requireCallsOf(script: Script): { call: AnyNode; request: ModuleRequest }[] {
  return script.isModule
    ? []
    : script.topLevel.statements.flatMap((statement) => {
        const [first] = statement.type === 'ExpressionStatement' ? script.referencesIn(statement) : [];
        const call =
          first?.identifier.name === 'require' ? mentionOf(script, first.identifier as AnyNode).call : undefined;
        const request = call && requestIn(script, call);
        return request ? { call, request } : [];
      });
}

export function changesAt(script: Script, call: AnyNode, sites: readonly CallSite[]): Change[] {
  return [changeAt(script, mentionOf(script, call), 'package', sites) ?? []].flat();
}

export function changeWarning(
  { script, statement, name }: Change,
  why = 'fanray cannot tell that it is safe to run again',
): Warning {
  const place = script.placeOf(statement);
  const remedy = /\bseed\w*\(/i.test(script.originalText(statement))
    ? 'Items cannot share one sequence, so seed it inside the function, with a number that comes from the item.'
    : 'If they need it, write it as `setup(() => { … })`, which runs it here and in every worker. Leave a statement that writes data as it is.';
  return {
    code: 'FANRAY_SETUP_NOT_REPEATED',
    place,
    message: `The statement at ${place} may change \`${name}\`, which the function uses. Workers do not run it, as ${why}. ${remedy}`,
  };
}

function changeAt(script: Script, mention: Mention, subject: Subject, sites: readonly CallSite[]): Change | undefined {
  const found = kindOf(script, mention, subject);
  const at = mention.outer.findIndex(({ type }) => /Statement$|Declaration$/.test(type));
  const isProvidedFor = mention.outer.some((node) => /^(setup|perWorker)$/.test(calleeName(node) ?? ''));
  if (found === undefined || at < 0 || isProvidedFor) return undefined;
  let [statement, ...outer] = mention.outer.slice(at) as [AnyNode, ...AnyNode[]];
  // An `if` or a loop that holds nothing but settings is repeated whole, and so does what it did.
  const whole = outer.findLastIndex(
    (node, nth) =>
      node.type !== 'BlockStatement' &&
      outer.slice(0, nth + 1).every((one) => holdsOnlySettings(script, one, mention, subject)),
  );
  if (whole >= 0) [statement, ...outer] = outer.slice(whole) as [AnyNode, ...AnyNode[]];
  const isInExpression = mention.outer.slice(0, at).some(isFunction);
  const timing = isInExpression ? 'maybe' : timingOf(script, statement, outer, sites);
  const kind = found === 'setting' && timing === 'maybe' ? 'unknown' : found;
  // A declaration that is made again has its call repeated with it.
  if (statement.type === 'VariableDeclaration') statement = mention.call ?? statement;
  return {
    script,
    statement,
    name: nameIn(script, mention),
    kind,
    isLikeSetting: found === 'setting',
    isLater: timing === 'later',
  };
}

/** A loader's own name for a module means nothing to the user, who wrote the name of its member. */
function nameIn(script: Script, { identifier, path }: Mention): string {
  if (identifier.type !== 'Identifier') return script.originalText(identifier);
  const { name } = identifier;
  if (!/^(import_|__vi)/.test(name)) return name;
  const variable = script.variable(identifier);
  return path[0] !== undefined && path[0] !== 'default'
    ? path[0]
    : ((variable && importOf(script, variable)?.specifier) ?? name);
}

function kindOf(script: Script, mention: Mention, subject: Subject): Change['kind'] | undefined {
  const { write, call, outer, target, identifier } = mention;
  if (write !== undefined)
    return mention.path.length === 0 ? undefined : outer[1]?.type === 'ExpressionStatement' ? 'setting' : 'unknown';
  const path = mention.path.filter((key, at) => at > 0 || key !== 'default');
  const isNamespace =
    /^(import_|__vi)/.test((identifier as NodeOf<'Identifier'>).name) && mention.path[0] !== 'default';
  const source = script.variable(identifier) && importOf(script, script.variable(identifier) as Variable);
  // Such a library's `set` and `extend` change what they are given, and nothing of its own.
  if (source && UTILITIES.test(packageOf(source) ?? '') && mention.path.at(-1) !== 'mixin') return undefined;
  const given =
    call?.arguments.length && call.arguments.length > 1 ? script.variable(call.arguments[0] as AnyNode) : undefined;
  if (given && subject === 'package' && /^(Object|Array)Expression$/.test(initializerOf(given)?.type ?? ''))
    return undefined;
  if (
    subject === 'object' &&
    call &&
    /^['"`]\s*BEGIN\b/i.test(script.source.slice(call.arguments[0]?.start ?? call.end, call.end))
  )
    return 'unknown';
  if (call === undefined) {
    if (outer[0]?.type === 'VariableDeclarator' && mayMutateIndirectly(script, mention) && subject === 'object')
      return 'unknown';
    // A plugin is most often a function that is given what it extends, and whose result nobody wants.
    const [plugin, around] = outer;
    const isGiven =
      plugin?.type === 'CallExpression' && plugin.arguments[0] === target && path.length === Number(isNamespace);
    const name = calleeName(plugin) ?? '';
    const isPlugin =
      isGiven &&
      around?.type === 'ExpressionStatement' &&
      !ACTS.test(name) &&
      !READS.test(name) &&
      !CONFIGURES.test(name);
    return isPlugin && !/^(registerClass|__name|dir|table|push|expect)$/.test(name) ? 'unknown' : undefined;
  }
  const variable = script.variable(identifier);
  const own =
    path.at(-1) ?? (subject === 'package' && variable ? importOf(script, variable)?.members.at(-1) : undefined);
  const verbs = [own ?? ''];
  let at = 1;
  for (; outer[at]?.type === 'MemberExpression' && outer[at + 1]?.type === 'CallExpression'; at += 2)
    verbs.push(calleeName(outer[at + 1]) ?? '');
  const isAwaited = outer[at]?.type === 'AwaitExpression' || verbs.includes('then');
  const isStatement = outer[at + Number(outer[at]?.type === 'AwaitExpression')]?.type === 'ExpressionStatement';
  const isSetting = (verb: string): boolean => (subject === 'package' ? CONFIGURES.test(verb) : verb === 'use');
  const isMethod = path.length > Number(isNamespace);
  if (isMethod && verbs.some((verb) => PREPARES.test(verb)) && isStatement)
    return subject === 'object' && isAwaited ? 'preparing' : 'unknown';
  if (!isStatement)
    return subject === 'package' &&
      isMethod &&
      !isAwaited &&
      call.arguments.length > 0 &&
      /^(use|register\w*|config\w*)$/.test(own ?? '')
      ? 'unknown'
      : undefined;
  // A parser of arguments keeps what it has parsed.
  if (subject === 'package' && isMethod && /^parse/.test(own ?? '')) return 'unknown';
  if (isAwaited) return subject === 'package' && /^(use|change\w+|config\w*)$/.test(own ?? '') ? 'unknown' : undefined;
  if (verbs.every(isSetting)) return 'setting';
  const isUse = (verb: string): boolean => !CONFIGURES.test(verb) && (ACTS.test(verb) || READS.test(verb));
  return isMethod && !verbs.some(isUse) ? 'unknown' : undefined;
}

function holdsOnlySettings(script: Script, node: AnyNode, like: Mention, subject: Subject): boolean {
  const holds = (inner: AnyNode | null | undefined): boolean =>
    !inner || holdsOnlySettings(script, inner, like, subject);
  if (node.type === 'IfStatement') return holds(node.consequent) && holds(node.alternate);
  if (node.type === 'ForOfStatement' || node.type === 'ForInStatement') return holds(node.body);
  if (node.type === 'BlockStatement') return node.body.every(holds);
  if (node.type !== 'ExpressionStatement') return false;
  const [reference] = script.referencesIn(node);
  const isSame = reference !== undefined && reference.resolved === (script.variable(like.identifier) ?? null);
  return isSame && kindOf(script, mentionOf(script, reference.identifier as AnyNode), subject) === 'setting';
}

/**
 * Whether a statement has surely run by the time of the call. `outer` are the nodes around it, from the innermost out.
 */
function timingOf(
  script: Script,
  statement: AnyNode,
  outer: readonly AnyNode[],
  sites: readonly CallSite[],
): 'earlier' | 'later' | 'maybe' {
  const around = functionAround(script, { outer: [...outer] });
  const offsets = sites
    .filter(({ file }) => file === script.file)
    .map(({ line, column }) => script.offsetOf(line, column));
  const ownerOf = (offset: number): AnyNode | undefined =>
    functionAround(script, { outer: script.nodesAround({ start: offset, end: offset + 1 }).reverse() });
  const direct = offsets.find((offset) => ownerOf(offset) === around);
  const now = direct ?? (around && offsets.find((offset) => around.start <= offset && offset < around.end));
  const blocks = outer.slice(0, around === undefined ? outer.indexOf(script.topLevel.block) : outer.indexOf(around));
  const holdsCall = (node: AnyNode): boolean => now !== undefined && contains(node, { start: now, end: now });
  if (now !== undefined && statement.start > now) return 'later';
  const isSure = blocks.every(
    (node, at) =>
      node.type === 'BlockStatement' ||
      holdsCall(blocks[at - 1] ?? statement) ||
      (node.type === 'TryStatement' && node.block === blocks[at - 1]),
  );
  if (!isSure) return 'maybe';
  if (around === undefined || now !== undefined) return 'earlier';
  // A function that is written as an expression cannot have run before the statement that it stands in.
  const home = outer.findIndex((node, at) => at > outer.indexOf(around) && /Statement$|Declaration$/.test(node.type));
  const isAhead =
    around.type !== 'FunctionDeclaration' &&
    home >= 0 &&
    timingOf(script, outer[home] as AnyNode, outer.slice(home + 1), sites) === 'later';
  if (isAhead) return 'later';
  const caller = onlyCallOf(script, around, statement);
  return caller === undefined ? 'maybe' : timingOf(script, caller[0] as AnyNode, caller.slice(1), sites);
}

/**
 * The one statement that calls a function such as `configure()`, with the nodes around it, if the call surely reaches
 * `statement`.
 */
function onlyCallOf(script: Script, fn: AnyNode, statement: AnyNode): AnyNode[] | undefined {
  const leavesEarly = (node: AnyNode): boolean =>
    node.start < statement.start &&
    !isFunction(node) &&
    (/^(ReturnStatement|AwaitExpression)$/.test(node.type) || childrenOf(node).some(leavesEarly));
  if (fn.type !== 'FunctionDeclaration' || !fn.id || leavesEarly(fn.body)) return undefined;
  const uses = mentionsOf(script, script.variable(fn.id) as Variable).filter(
    ({ outer }) => calleeName(outer[0]) !== '__name',
  );
  const [{ call, outer = [] } = {}] = uses;
  const at = outer.findIndex(({ type }) => type !== 'CallExpression' && type !== 'AwaitExpression');
  return uses.length === 1 && call && !contains(fn, call) && outer[at]?.type === 'ExpressionStatement'
    ? outer.slice(at)
    : undefined;
}

/** Whether shipped code, or a module that workers load, reads a global in a way that does not copy it. */
export function readsGlobal(name: string, shipped: ReadonlyMap<Script, AnyNode[]>, modules: Iterable<Script>): boolean {
  const asMember = new RegExp(`\\bglobal(This)?\\??\\.${name.replace(/\W/g, '.')}\\b`);
  const isInModule = (script: Script): boolean =>
    asMember.test(script.source) || script.globalReferences.some(({ identifier }) => identifier.name === name);
  return (
    [...shipped].some(([script, nodes]) => nodes.some((node) => asMember.test(script.textOf(node)))) ||
    [...modules].some(isInModule)
  );
}
