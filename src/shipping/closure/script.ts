// A script of the running process, parsed.

import { readFileSync } from 'node:fs';
import { SourceMap, type SourceMapping } from 'node:module';
import { dirname, isAbsolute, join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { type AnyNode, type Program, parse } from 'acorn';
import { analyze, type Reference, type Variable } from 'eslint-scope';
import { getOrInsert } from '../../common/collections.js';
import { quote } from '../../common/errors.js';
import type { RunningScript } from './inspector.js';
import { type ClassNode, childrenOf, contains, type FunctionNode, isClass, isFunction } from './syntax.js';

export const LINE_BREAK = /\r\n?|[\n\u2028\u2029]/g;

/** A place in a file that the user wrote. Both numbers count from zero. */
export interface SourcePosition {
  file: string;
  line: number;
  column: number;
}

export interface Located {
  node: FunctionNode | ClassNode;
  /** The nodes around it, from the outermost in. */
  ancestors: AnyNode[];
}

/** A running script, parsed, with each name resolved to its declaration. */
export class Script {
  readonly source: string;
  readonly isModule: boolean;
  /** Code that has no file, such as `node -e`, stands in the working folder under a name of its own. */
  readonly file: string;
  readonly hasFile: boolean;
  /** The statements that run once, as the script loads, and the node whose scope holds their variables. */
  readonly topLevel: { block: AnyNode; statements: AnyNode[] };
  readonly #running: RunningScript;
  readonly #program: Program;
  readonly #references = new Map<unknown, Reference>();
  readonly #declarations = new Map<unknown, Variable>();
  readonly #scopes: ReturnType<typeof analyze>['scopes'];
  readonly #referencesByNode = new WeakMap<AnyNode, Reference[]>();
  #variables: Variable[] | undefined;
  readonly #located = new Map<string, Located | undefined>();
  readonly #places = new Map<number, string>();
  readonly #lineStarts = [0];
  #sourceMap: { map: SourceMap; base: URL } | null | undefined;

  constructor(running: RunningScript) {
    const { url, source, isModule } = running;
    this.#running = running;
    this.source = source;
    this.isModule = isModule;
    this.hasFile = (url.startsWith('file:') || isAbsolute(url)) && !/\[eval\d*\]$|%5Beval\d*%5D$/.test(url);
    const path = this.hasFile && url.startsWith('file:') ? fileURLToPath(url) : url;
    this.file = this.hasFile ? path : join(process.cwd(), '[eval]');
    const sourceType = isModule ? 'module' : 'commonjs';
    this.#program = parse(source, { ecmaVersion: 'latest', sourceType, ranges: true });
    this.topLevel = topLevelOf(this.#program);
    const settings = {
      ecmaVersion: 2025,
      sourceType,
      optimistic: true,
      ignoreEval: true,
      fallback: 'iteration',
    } as const;
    this.#scopes = analyze(this.#program as never, settings).scopes;
    for (const scope of this.#scopes) {
      for (const reference of scope.references) this.#references.set(reference.identifier, reference as Reference);
      for (const variable of scope.variables) {
        for (const identifier of variable.identifiers) this.#declarations.set(identifier, variable as Variable);
      }
    }
    for (const { index, 0: text } of source.matchAll(LINE_BREAK)) this.#lineStarts.push(index + text.length);
  }

  /** Format 1 did not see through the function that tsx wraps a CommonJS module in. */
  get isWrappedByTsx(): boolean {
    return isTsxs(this.#program);
  }

  get dir(): string {
    return dirname(this.file);
  }

  /** What an identifier refers to, if it is the use of a variable and not, say, the name of a property. */
  reference(identifier: AnyNode): Reference | undefined {
    return this.#references.get(identifier);
  }

  /** The variable that an identifier uses or declares. */
  variable(identifier: AnyNode): Variable | undefined {
    return (this.reference(identifier)?.resolved as Variable | null) ?? this.#declarations.get(identifier);
  }

  isTopLevel(variable: Variable): boolean {
    return (variable.scope.block as AnyNode) === this.topLevel.block;
  }

  /** Finds the function that has this text, at a position that V8 gave, which lies somewhere within it. */
  locate(text: string, line: number, column: number): Located | undefined {
    const key = `${line} ${column} ${text.length}`;
    if (!this.#located.has(key)) this.#located.set(key, this.#search(text, line, column));
    return this.#located.get(key);
  }

  #search(text: string, line: number, column: number): Located | undefined {
    const start = this.source.lastIndexOf(text, this.offsetOf(line, column));
    const end = start + text.length;
    const ancestors: AnyNode[] = [];
    const last = { start: end - 1, end };
    for (let node: AnyNode | undefined = this.#program; start >= 0 && node !== undefined; ) {
      if ((isFunction(node) || isClass(node)) && node.start >= start && node.end === end) return { node, ancestors };
      ancestors.push(node);
      node = childrenOf(node).find((child) => contains(child, last));
    }
    return undefined;
  }

  /** Where the code at an offset stands in the file that the user wrote. */
  original(offset: number): SourcePosition | undefined {
    const { startLine, startColumn } = this.#running;
    const index = lastAtMost(this.#lineStarts, offset);
    const line = index + startLine;
    const column = offset - (this.#lineStarts[index] as number) + (index === 0 ? startColumn : 0);
    if (this.#sourceMap === undefined) this.#sourceMap = this.#readSourceMap();
    if (this.#sourceMap === null) return { file: this.file, line, column: Math.max(0, column) };
    const entry: Partial<SourceMapping> = this.#sourceMap.map.findEntry(line, column);
    if (entry.originalSource === undefined) return undefined;
    const { originalSource: source, originalLine = 0, originalColumn = 0 } = entry;
    const url = isAbsolute(source) ? pathToFileURL(source) : new URL(source, this.#sourceMap.base);
    const named = url.protocol === 'file:' ? fileURLToPath(url) : this.file;
    // tsx names a `.mts` file `.ts` in its map.
    const file = named === this.file.replace(/\.[cm]ts$/, '.ts') ? this.file : named;
    return { file, line: originalLine, column: originalColumn };
  }

  /** Where a node stands, as messages give it. */
  placeOf({ start }: { start: number }): string {
    return getOrInsert(this.#places, start, () => {
      const { file = this.file, line } = this.original(start) ?? {};
      return `${quote(relative(process.cwd(), file)).slice(1, -1)}${line === undefined ? '' : `:${line + 1}`}`;
    });
  }

  textOf({ start, end }: { start: number; end: number }): string {
    return this.source.slice(start, end);
  }

  /** A node's text for a message, without the names that a loader has given to imports. */
  originalText(node: AnyNode): string {
    return this.textOf(node)
      .replace(/\(0, ?([\w$.]+)\)/g, '$1')
      .replace(/\bimport_(\w+?)\d*\.default\b/g, '$1')
      .replace(/\b(import_\w+|__vi\w+__)\./g, '');
  }

  get variables(): Variable[] {
    this.#variables ??= this.#scopes
      .flatMap((scope) => scope.variables as Variable[])
      .filter(({ defs }) => /^(ImportBinding|Variable)$/.test(defs[0]?.type ?? ''));
    return this.#variables;
  }

  /** The uses of names that no script declares. */
  get globalReferences(): Reference[] {
    return (this.#scopes[0]?.through ?? []) as Reference[];
  }

  /** The uses of variables inside a node, in the order of the source. */
  referencesIn(node: AnyNode): Reference[] {
    const within = (one: AnyNode): Reference[] =>
      one.type === 'Identifier' ? [this.reference(one) ?? []].flat() : childrenOf(one).flatMap(within);
    return getOrInsert(this.#referencesByNode, node, () => within(node));
  }

  /** The offset of a position that V8 gave. */
  offsetOf(line: number, column: number): number {
    const { startLine, startColumn } = this.#running;
    return (this.#lineStarts[line - startLine] ?? 0) + column - (line === startLine ? startColumn : 0);
  }

  /** The nodes around a stretch of the source, from the outermost in. */
  nodesAround(stretch: { start: number; end: number }): AnyNode[] {
    const nodes: AnyNode[] = [];
    for (let node: AnyNode | undefined = this.#program; node !== undefined; ) {
      nodes.push(node);
      node = childrenOf(node).findLast((child) => contains(child, stretch));
    }
    return nodes;
  }

  /** The variable that a name means at an offset. */
  variableAt(name: string, offset: number): Variable | undefined {
    const at = { start: offset, end: offset };
    return this.#scopes
      .findLast((scope) => scope.set.has(name) && contains(scope.block as AnyNode, at))
      ?.set.get(name) as Variable | undefined;
  }

  /** A map that cannot be read costs only the accuracy of stack traces, as it does in Node itself. */
  #readSourceMap(): { map: SourceMap; base: URL } | null {
    const { sourceMapUrl } = this.#running;
    if (sourceMapUrl === undefined) return null;
    try {
      const isInline = sourceMapUrl.startsWith('data:');
      const base = new URL(isInline ? '' : sourceMapUrl, pathToFileURL(this.file));
      const json = isInline
        ? Buffer.from(sourceMapUrl.slice(sourceMapUrl.indexOf(',') + 1), 'base64')
        : readFileSync(base);
      return { map: new SourceMap(JSON.parse(json.toString())), base };
    } catch {
      return null;
    }
  }
}

/** Vitest runs a module as the body of a function, and Jest as that of a method of an object. */
function topLevelOf(program: Program): Script['topLevel'] {
  const last = program.body.at(-1);
  const expression = last?.type === 'ExpressionStatement' ? last.expression : undefined;
  const [method] = expression?.type === 'ObjectExpression' && program.body.length === 1 ? expression.properties : [];
  if (method?.type === 'Property' && method.value.type === 'FunctionExpression')
    return { block: method.value, statements: method.value.body.body };
  // tsx wraps a CommonJS module in an arrow function, after a statement that sets `__filename`.
  const called = expression?.type === 'CallExpression' && isTsxs(program) ? expression.callee : undefined;
  if (called?.type === 'ArrowFunctionExpression' && called.body.type === 'BlockStatement')
    return { block: called, statements: called.body.body };
  if (expression === undefined || !isFunction(expression) || expression.body.type !== 'BlockStatement') {
    return { block: program, statements: program.body };
  }
  const inner = expression.body.body.find((statement) => statement.type === 'BlockStatement');
  return inner ? { block: inner, statements: inner.body } : { block: expression, statements: expression.body.body };
}

function isTsxs({ body: [first, ...rest] }: Program): boolean {
  const set =
    first?.type === 'ExpressionStatement' && first.expression.type === 'AssignmentExpression'
      ? first.expression.left
      : undefined;
  return rest.length === 1 && set?.type === 'Identifier' && set.name === '__filename';
}

function lastAtMost(sorted: readonly number[], value: number): number {
  let low = 0;
  let high = sorted.length - 1;
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if ((sorted[middle] as number) <= value) low = middle;
    else high = middle - 1;
  }
  return low;
}
