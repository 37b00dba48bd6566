// Finds where shipped code changes a variable from outside it. Each worker changes its own copy, so the script does not
// see the change, and an item sees only the changes of some other items.

import { types } from 'node:util';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { type Warning, writeWarning } from '../../common/warnings.js';
import { functionAround, type Mention, mayMutate, mentionsOf } from './mentions.js';
import type { Script } from './script.js';
import { childrenOf, contains, isFunction, keyOf, type NodeOf } from './syntax.js';

const CLOSES = /^(close|end|destroy|quit|disconnect|terminate|dispose|release)$/;

/** The language and common helpers call these without naming them. */
const CALLED_UNNAMED =
  /^(constructor|then|next|return|valueOf|to[A-Z]\w*|get|set|has|apply|transform|write|read|on[A-Z]\w*)$/;

interface Written {
  script: Script;
  value: unknown;
  isBySetup: boolean;
  mentions: Mention[];
}

export class Writes {
  /** Set while the functions given to `setup` are followed. Those have already run in the script. */
  isInSetupCall = false;
  readonly #accumulated = new Set<Variable>();
  readonly #variables = new Map<Variable, Written>();

  /** `isSetup` says that the code runs once before any item, as a pool's initializer does. */
  note(script: Script, variable: Variable, mention: Mention, value: unknown, isSetup: boolean): void {
    if (!mayMutate(mention)) return;
    const written = this.#variables.get(variable) ?? { script, value, isBySetup: false, mentions: [] };
    this.#variables.set(variable, written);
    written.isBySetup ||= isSetup;
    const { write, path } = mention;
    const adds = write
      ? write.type === 'UpdateExpression' || /^[-+*/]=/.test((write as { operator?: string }).operator ?? '')
      : /^(push|unshift|splice|pop|shift|reverse)$/.test(path.at(-1) ?? '');
    if (this.isInSetupCall && adds) this.#accumulated.add(variable);
    if (changesData(mention, value)) written.mentions.push(mention);
  }

  /**
   * Forgets the writes in methods that no shipped code names. An object is shipped whole, even if only the script calls
   * some of its methods.
   */
  keepCalled(code: readonly (readonly [AnyNode, Script])[]): void {
    if (this.#variables.size === 0) return;
    const text = code.map(([node, script]) => script.textOf(node)).join('\n');
    if (/[\w)\]]\[[^\]]*\]\s*\(|Object\.(values|entries)|Reflect\./.test(text)) return;
    const isCalled = ({ outer }: Mention): boolean => {
      const method = outer.findLast(
        (node, at) =>
          /^(MethodDefinition|Property)$/.test(node.type) &&
          at > 0 &&
          isFunction(outer[at - 1] as AnyNode) &&
          code.some(([one]) => contains(one, node) || one === outer[at - 1]),
      );
      const name = method && 'computed' in method && 'key' in method ? keyOf(method.key, method.computed) : undefined;
      return (
        name === undefined ||
        CALLED_UNNAMED.test(name) ||
        new RegExp(`[.{,]\\s*${name.replace(/\W/g, '.')}\\b(?!\\s*\\([^)]*\\)\\s*\\{)`).test(text) ||
        code[0]?.[0] === (method as { value?: AnyNode }).value
      );
    };
    for (const written of this.#variables.values()) written.mentions = written.mentions.filter(isCalled);
  }

  /** Whether a function given to `setup` changes the variable in a way that would count twice, as a `push` does. */
  isChangedBySetup(variable: Variable): boolean {
    return this.#accumulated.has(variable);
  }

  get changedBySetup(): ReadonlySet<Variable> {
    return this.#accumulated;
  }

  /** Whether shipped code writes to the variable, with or without harm. */
  has(variable: Variable): boolean {
    const written = this.#variables.get(variable);
    return written !== undefined && (written.isBySetup || written.mentions.length > 0);
  }

  warnings(isShipped: (script: Script, node: AnyNode) => boolean): Warning[] {
    return [...this.#variables].flatMap(([variable, { script, value, isBySetup, mentions }]) => {
      const all = mentionsOf(script, variable);
      const isReadOutside = all.some((one) => !isShipped(script, one.identifier) && usesValue(one));
      const harmful = mentions.find((one) => isReadOutside || !isHarmless(script, one, all, value));
      return isBySetup || harmful === undefined
        ? []
        : [writeWarning(variable.name, script.placeOf(harmful.identifier))];
    });
  }
}

export function isClassWithStatics(value: unknown): boolean {
  return typeof value === 'function' && /^class\b.*\bstatic\b/s.test(Function.prototype.toString.call(value));
}

/** A cache changes by design, and binary data is most often scratch space. */
export function isWorthWatching(value: unknown, name: string): boolean {
  return Object(value) === value && !ArrayBuffer.isView(value) && !/cache|memo/i.test(name);
}

/** A client's `set` or a vector's `add` changes no copied collection. */
function changesData({ write, call, path, outer }: Mention, value: unknown): boolean {
  if (write !== undefined) return path.at(-1) !== 'lastIndex';
  const isStatement = outer[1]?.type === 'ExpressionStatement';
  if (call === undefined || (!isStatement && /^(sort|reverse)$/.test(path.at(-1) as string))) return false;
  const way = path.slice(0, -1);
  if (way.includes(undefined)) return isStatement || path.at(-1) === 'push';
  const receiver = way.reduce(
    (holder, key) => Object.getOwnPropertyDescriptor(Object(holder), key as string)?.value,
    value,
  );
  return Array.isArray(receiver) || types.isMap(receiver) || types.isSet(receiver) || ArrayBuffer.isView(receiver);
}

/** The script may also fill a cache itself, or close a client, without wanting anything that workers wrote. */
function usesValue(mention: Mention): boolean {
  const isClosing = mention.call !== undefined && CLOSES.test(mention.path.at(-1) ?? '');
  return (
    !mayMutate(mention) &&
    mention.path[0] !== 'buffer' &&
    !isClosing &&
    !isTested(mention) &&
    mention.outer[0]?.type !== 'ExportSpecifier' &&
    !isExport(mention)
  );
}

/** Compilers turn an export into a function that only returns the variable. */
function isExport({ outer, path }: Mention): boolean {
  const isReturned = outer[0]?.type === 'ReturnStatement' || outer[0]?.type === 'ArrowFunctionExpression';
  return (
    path.length === 0 &&
    isReturned &&
    outer.some((node) => node.type === 'CallExpression' && /export/i.test(JSON.stringify(node.callee)))
  );
}

/** Lazy set-up, a cache and scratch space all give the same answers whichever worker has them. */
function isHarmless(script: Script, mention: Mention, all: readonly Mention[], value: unknown): boolean {
  if (ArrayBuffer.isView(value)) return true;
  const around = functionAround(script, mention);
  const near = all.filter((one) => one !== mention && around !== undefined && contains(around, one.identifier));
  const { write, call, path } = mention;
  const assignment = write?.type === 'AssignmentExpression' ? write : undefined;
  const isReset = path.at(-1) === 'clear' || (path.at(-1) === 'length' && assignment !== undefined);
  const [first] = all.filter((one) => one === mention || near.includes(one));
  if (isCleared(first as Mention, around) && (isReset || first !== mention)) return true;
  const given = assignment?.right ?? (path.at(-1) === 'set' ? call?.arguments[1] : undefined);
  // A cache may drop what it holds.
  if (given === undefined)
    return /^(delete|clear)$/.test(path.at(-1) ?? '') && near.some((one) => one.path.at(-1) === 'get');
  if (near.some(({ identifier }) => contains(given, identifier))) return false;
  const operator = assignment?.operator ?? '=';
  if (given.type === 'Literal') return operator === '=' && isSetupFlag(mention);
  if (operator === '??=' || operator === '||=')
    return mention.outer[1]?.type !== 'MemberExpression' || !/^(Array|Object)Expression$/.test(given.type);
  if (operator !== '=') return false;
  const isKeyed = path.at(-1) === undefined ? path.length > 0 : call !== undefined;
  if (isKeyed)
    return given.type !== 'BinaryExpression' || near.some((one) => isTested(one) || one.path.at(-1) === 'has')
      ? near.length > 0
      : false;
  const isMade =
    /^(Call|New|Await|Object|Array|Member)Expression$/.test(given.type) ||
    script.variable(given)?.defs[0]?.type === 'Variable';
  return (isMade && near.some(isTested)) || (first === mention && path.length === 0 && isAtTop(mention, around));
}

/** Whether the first thing that the function does with the variable is to empty it. */
function isCleared(first: Mention, around: AnyNode | undefined): boolean {
  return (
    isAtTop(first, around) &&
    (first.path.at(-1) === 'clear' || (first.path.at(-1) === 'length' && first.write !== undefined))
  );
}

function isAtTop({ outer }: Mention, around: AnyNode | undefined): boolean {
  return outer[1]?.type === 'ExpressionStatement' && outer[3] === around;
}

/** Whether the mention asks only if the variable has a value yet. */
function isTested({ outer: [parent], target }: Mention): boolean {
  if (parent?.type === 'UnaryExpression') return parent.operator === '!' || parent.operator === 'typeof';
  if (parent?.type === 'IfStatement' || parent?.type === 'ConditionalExpression') return parent.test === target;
  if (parent?.type === 'LogicalExpression') return parent.left === target && parent.operator !== '&&';
  if (parent?.type !== 'BinaryExpression') return false;
  const isNothing = (node: AnyNode): boolean =>
    (node.type === 'Identifier' && node.name === 'undefined') ||
    (node.type === 'Literal' && node.value === null) ||
    node.type === 'UnaryExpression';
  return parent.operator === 'in' || (/^[!=]==?$/.test(parent.operator) && [parent.left, parent.right].some(isNothing));
}

/**
 * `if (!isReady) { prepare(); isReady = true; }` guards set-up, where a flag with a `return` beside it picks an item.
 */
function isSetupFlag({ outer }: Mention): boolean {
  const [, , block, guard] = outer;
  if (block?.type !== 'BlockStatement' || guard?.type !== 'IfStatement' || guard.alternate) return false;
  const calls = (node: AnyNode): boolean =>
    node.type === 'CallExpression' || node.type === 'NewExpression' || childrenOf(node).some(calls);
  const isPlain = (block as NodeOf<'BlockStatement'>).body.every(({ type }) =>
    /^(ExpressionStatement|VariableDeclaration)$/.test(type),
  );
  return guard.test.type === 'UnaryExpression' && isPlain && calls(block);
}
