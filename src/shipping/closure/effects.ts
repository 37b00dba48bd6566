// Finds what running some code does, beyond giving a value. It follows calls into the user's own functions and classes.

import type { AnyNode } from 'acorn';
import { memoize } from '../../common/collections.js';
import { importOf, initializerOf, packageOf } from './imports.js';
import type { Script } from './script.js';
import { calleeName, childrenOf, contains, isClass, isFunction, keyOf, type NodeOf } from './syntax.js';
import { ACTS, DESTROYS, VARIES } from './verbs.js';

/** The kinds go from the worst to the mildest. Code that `destroys` must not even be moved into a `perWorker`. */
const KINDS = ['destroys', 'acts', 'assigns', 'varies', 'awaits'] as const;

export interface Effect {
  kind: (typeof KINDS)[number];
  /** The end of a sentence that starts with "its declaration". */
  what: string;
  script: Script;
  node: AnyNode;
}

/** A script, and the user's modules that it imports, directly or not. */
export type RelativesOf = (script: Script) => Iterable<Script>;

const RUNS_CALLBACK = /^(map|flatMap|forEach|filter|reduce|from|find|some|every|sort|then|transaction)$/;
const WRITING_SQL =
  /\b(DELETE\s+FROM|(INSERT|REPLACE)\s+(OR\s+\w+\s+)?INTO|DROP\s+TABLE|TRUNCATE|UPDATE\s+\w+\s+SET)\b/i;

/** Gives the effects, the worst first. `isAllowed` names the calls that are known to be settings. */
export function effectsOf(
  script: Script,
  root: AnyNode,
  relativesOf: RelativesOf,
  isAllowed?: (call: AnyNode) => boolean,
): Effect[] {
  const effects: Effect[] = [];
  const seen = new Set<AnyNode>();

  function run(from: Script, node: AnyNode): void {
    if (seen.has(node)) return;
    seen.add(node);
    if (!isClass(node)) {
      for (const child of childrenOf(node)) visit(from, child, node);
      return;
    }
    for (const member of node.body.body) {
      if (member.type === 'PropertyDefinition' && !member.static && member.value) visit(from, member.value, node);
      if (member.type === 'MethodDefinition' && member.kind === 'constructor') run(from, member.value);
    }
    if (node.superClass) call(from, node.superClass);
  }

  /**
   * The source does not show a method's receiver, so every function of the user's that has the method's name is
   * followed.
   */
  function call(from: Script, given: AnyNode): void {
    const callee = given.type === 'SequenceExpression' ? (given.expressions.at(-1) as AnyNode) : given;
    if (isFunction(callee) || isClass(callee)) return void run(from, callee);
    const variable = from.referencesIn(callee)[0]?.resolved;
    const source = variable ? importOf(from, variable) : undefined;
    const isOthers = source
      ? packageOf(source) !== undefined || source.specifier.startsWith('node:')
      : !variable && from.referencesIn(callee).length > 0;
    const name =
      callee.type === 'MemberExpression'
        ? keyOf(callee.property, callee.computed)
        : source
          ? (source.members.at(-1) ?? 'default')
          : undefined;
    if (isOthers) return;
    const own =
      name === undefined && variable
        ? (initializerOf(variable) ?? (variable.defs[0]?.node as AnyNode | undefined))
        : undefined;
    if (own !== undefined && variable?.defs[0]?.type !== 'Parameter')
      for (const node of functionsIn(own)) run(from, node);
    for (const home of name === undefined ? [] : relativesOf(from))
      for (const node of functionsByName(home).get(name as string) ?? []) run(home, node);
  }

  function visit(from: Script, node: AnyNode, owner: AnyNode): void {
    if (isFunction(node) || isClass(node) || isMainGuard(from, node)) return;
    const effect = effectAt(from, node, owner);
    if (effect !== undefined && !isAllowed?.(node)) effects.push({ ...effect, script: from, node });
    if (node.type === 'CallExpression' || node.type === 'NewExpression') {
      const callbacks = RUNS_CALLBACK.test(calleeName(node) ?? '') ? node.arguments : [];
      for (const callee of [node.callee, ...callbacks.filter((one) => isFunction(one) || one.type === 'Identifier')])
        call(from, callee);
    }
    for (const child of childrenOf(node)) visit(from, child, owner);
  }

  visit(script, root, root);
  return effects.sort((a, b) => KINDS.indexOf(a.kind) - KINDS.indexOf(b.kind));
}

function effectAt(script: Script, node: AnyNode, owner: AnyNode): Pick<Effect, 'kind' | 'what'> | undefined {
  if (node.type === 'AwaitExpression' || node.type === 'YieldExpression') return { kind: 'awaits', what: 'awaits' };
  if (node.type === 'Literal' && node.value === ':memory:')
    return { kind: 'acts', what: "opens a database that lives in the script's memory" };
  if (
    node.type === 'Property' &&
    /^(flags?:\s*['"`]w|append:\s*(false|!1)|truncate:\s*(true|!0))/.test(script.textOf(node))
  )
    return { kind: 'destroys', what: 'empties a file' };
  const written = node.type === 'Identifier' && script.reference(node)?.isWrite() ? script.variable(node) : undefined;
  if (written && !written.identifiers.some((one) => contains(owner, one as AnyNode)))
    return { kind: 'assigns', what: `assigns to \`${written.name}\`` };
  if (node.type !== 'CallExpression' && node.type !== 'NewExpression') return undefined;
  const name = calleeName({ ...node, type: 'CallExpression', optional: false }) ?? '';
  if (VARIES.test(name) || (name === 'Date' && node.arguments.length === 0))
    return { kind: 'varies', what: `calls ${name}(), which would give another value` };
  if (node.type !== 'CallExpression' || /^(console\.|process\.std(out|err)\.)/.test(script.textOf(node)))
    return undefined;
  const what = `calls ${name}(), which must not run twice`;
  const empties =
    (name === 'createWriteStream' && !/flags:\s*['"`]a/.test(script.textOf(node))) ||
    (/^open(Sync)?$/.test(name) && /,\s*['"`]w/.test(script.textOf(node)));
  const runsWrite =
    /^(get|all|iterate|query)$/.test(name) &&
    WRITING_SQL.test(script.textOf(owner.type === 'CallExpression' || isFunction(owner) ? owner : node));
  if (empties || runsWrite || DESTROYS.test(name)) return { kind: 'destroys', what };
  return ACTS.test(name) ? { kind: 'acts', what } : undefined;
}

/**
 * Whether an effect surely changes a file or a database, where others are only named like that, as a hash's `update`
 * is.
 */
export function changesStoredData({ kind, script, node }: Effect): boolean {
  const name = calleeName(node) ?? '';
  const text = script.textOf(node);
  const isOfFile = /^(rm|rmdir|unlink|truncate|writeFile|appendFile|rename|open|createWriteStream)(Sync)?$/.test(name);
  return (
    kind === 'destroys' &&
    (node.type === 'Property' || isOfFile || WRITING_SQL.test(text) || (name === 'exec' && text.includes('readFile')))
  );
}

/** What a module does only when it is run as the script. */
function isMainGuard(script: Script, node: AnyNode): boolean {
  return (
    node.type === 'IfStatement' &&
    /require\.main|import\.meta\.main|argv\[1\]|module\.parent/.test(script.textOf(node.test))
  );
}

function functionsIn(node: AnyNode | null | undefined): AnyNode[] {
  const inner = calleeName(node) === '__name' ? (node as NodeOf<'CallExpression'>).arguments[0] : node;
  return inner && (isFunction(inner) || isClass(inner)) ? [inner] : [];
}

/** A script's functions, classes and methods. Any at its top level may be its default export, if it has one. */
const functionsByName = memoize((script: Script): Map<string, AnyNode[]> => {
  const index = new Map<string, AnyNode[]>();
  const add = (name: string | undefined, value: AnyNode | null | undefined): void => {
    const variable = value?.type === 'Identifier' ? script.variable(value) : undefined;
    const named =
      variable && variable.defs[0]?.type !== 'Parameter'
        ? (initializerOf(variable) ?? (variable.defs[0]?.node as AnyNode | undefined))
        : value;
    if (name !== undefined) index.set(name, [...(index.get(name) ?? []), ...functionsIn(named)]);
  };
  const visit = (node: AnyNode): void => {
    if (node.type === 'MethodDefinition' || node.type === 'Property' || node.type === 'PropertyDefinition')
      add(keyOf(node.key, node.computed), node.value);
    else if (node.type === 'VariableDeclarator') add(keyOf(node.id), node.init);
    else if (node.type === 'FunctionDeclaration' || node.type === 'ClassDeclaration') add(node.id?.name, node);
    else if (node.type === 'ExportDefaultDeclaration') add('default', node.declaration);
    else if (node.type === 'ExportSpecifier') add(keyOf(node.exported), node.local);
    else if (node.type === 'AssignmentExpression' && node.left.type === 'MemberExpression')
      add(keyOf(node.left.property, node.left.computed)?.replace(/^exports$/, 'default'), node.right);
    // A compiler exports by a getter that returns the variable.
    if (node.type === 'Property' && node.value.type === 'ArrowFunctionExpression')
      add(keyOf(node.key, node.computed), node.value.body);
    childrenOf(node).forEach(visit);
  };
  script.topLevel.statements.forEach(visit);
  return index;
});
