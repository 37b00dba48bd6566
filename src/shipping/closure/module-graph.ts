// Follows imports among the user's own modules that this process has loaded.

import { isBuiltin } from 'node:module';
import { isAbsolute, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { memoize } from '../../common/collections.js';
import { aliasOf, type Import, importOf, type ModuleRequest, requestIn } from './imports.js';
import type { Inspector } from './inspector.js';
import { scriptById } from './loaded-scripts.js';
import type { Script } from './script.js';
import { childrenOf } from './syntax.js';

/** `isBare` says that the module is loaded only for what it does, as in `import 'dayjs/locale/de.js'`. */
export type ScriptsRequest = ModuleRequest & { isBare: boolean };

const EXTENSION = /(?:[\\/]index)?\.[cm]?[jt]sx?$/;

export const requestsOf = memoize((script: Script): ScriptsRequest[] => {
  const requests: ScriptsRequest[] = [];
  const visit = (node: AnyNode, isStatement: boolean): void => {
    const specifier =
      /^(Import|ExportAll|ExportNamed)Declaration$/.test(node.type) &&
      (node as { source?: { value: string } }).source?.value;
    const request = specifier ? { specifier, from: script.dir, how: 'import' as const } : requestIn(script, node);
    const isBare = node.type === 'ImportDeclaration' ? node.specifiers.length === 0 : isStatement && !specifier;
    if (request && !isBuiltin(request.specifier))
      requests.push({ ...request, isBare: isBare || isUnusedByVite(script, node) });
    for (const child of childrenOf(node))
      visit(child, isStatement && /^(ExpressionStatement|AwaitExpression)$/.test(node.type));
  };
  for (const statement of script.topLevel.statements) visit(statement, true);
  return requests;
});

/** The variables of a script that are only names for what it imports. */
export const importsOf = memoize((script: Script): { variable: Variable; source: Import }[] =>
  script.variables.flatMap((variable) => {
    const source = importOf(script, variable) ?? aliasOf(script, variable);
    return source === undefined ? [] : { variable, source };
  }),
);

/** Vite gives even a bare import a variable. */
function isUnusedByVite(script: Script, node: AnyNode): boolean {
  if (node.type !== 'CallExpression' || node.callee.type !== 'Identifier' || node.callee.name !== '__vite_ssr_import__')
    return false;
  const declarator = script.nodesAround(node).findLast(({ type }) => type === 'VariableDeclarator');
  return declarator?.type === 'VariableDeclarator' && script.variable(declarator.id)?.references.length === 1;
}

export class ModuleGraph {
  readonly #inspector: Inspector;
  #byStem: Map<string, string> | undefined;

  constructor(inspector: Inspector) {
    this.#inspector = inspector;
  }

  /** The user's module that a request names by its path. */
  resolve({ specifier, from }: ModuleRequest): Script | undefined {
    const path = specifier.startsWith('file:') ? fileURLToPath(specifier) : specifier;
    if (!path.startsWith('.') && !isAbsolute(path)) return undefined;
    const stem = resolve(from, path)
      .replace(/[\\/]index$/, '')
      .replace(EXTENSION, '');
    const id = this.#stems().get(stem);
    return id === undefined ? undefined : this.#parsed(id);
  }

  /** The scripts, and every module of the user's that they import, directly or not. */
  closureOf(scripts: Iterable<Script>): Set<Script> {
    const all = new Set(scripts);
    for (const script of all) for (const request of requestsOf(script)) all.add(this.resolve(request) ?? script);
    return all;
  }

  /**
   * The user's scripts that have one of these texts or are among `files`, in the order in which they were loaded. Only
   * those are parsed.
   */
  mentioning(texts: readonly string[], files: ReadonlySet<string>): Script[] {
    const ids = [...this.#inspector.usersScripts].filter(
      ([, { file, source }]) => files.has(file) || texts.some((text) => source.includes(text)),
    );
    return ids.flatMap(([id]) => this.#parsed(id) ?? []);
  }

  /** What cannot be parsed, such as JSON, has neither settings nor imports. */
  #parsed(id: string): Script | undefined {
    try {
      return scriptById(this.#inspector, id);
    } catch {
      return undefined;
    }
  }

  #stems(): Map<string, string> {
    this.#byStem ??= new Map(
      Array.from(this.#inspector.usersScripts, ([id, { file }]) => [file.replace(EXTENSION, ''), id]),
    );
    return this.#byStem;
  }
}
