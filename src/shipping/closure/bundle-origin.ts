// Lets a worker ship a function of the bundle that it is running.

import { basename, dirname, isAbsolute, resolve } from 'node:path';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import type { Warning } from '../../common/warnings.js';
import { BUNDLE_FILE } from '../../protocol/archive.js';
import { portablePath } from '../paths.js';
import { isProgramsGlobal } from './built-ins.js';
import { exportOf, memberThatIs } from './exports.js';
import { WORKER } from './generate.js';
import { type Import, importOf, initializerOf, membersIn } from './imports.js';
import type { AnyFunction } from './inspector.js';
import type { Origin } from './origin.js';
import type { Located, Script } from './script.js';
import { calleeName, keyOf, type NodeOf } from './syntax.js';

/** The bundle that this runner has loaded. */
export interface LoadedBundle {
  path: string;
  library: object;
  warn(warning: Warning): void;
  /** The captured values that the script's set-up ran with, if it has any. */
  setUpWith?: Buffer;
  /** By the number of its part, each thing that the script's set-up has made again in this runner. */
  remade?: readonly (readonly [number, unknown])[];
  /** Runs code in its top-level scope. */
  evaluate(code: string): unknown;
}

/**
 * The next worker loads the same bundle, and makes the function in the bundle's top-level scope. So modules and imports
 * are only named, and the rest is copied as it is from a script.
 */
export class BundleOrigin implements Origin {
  readonly drivers: ReadonlySet<string> = new Set();
  /** The functions that load the modules which were named, where the bundle loads those on first use. */
  readonly loaders = new Set<string>();
  readonly #bundle: LoadedBundle;

  constructor(bundle: LoadedBundle) {
    this.#bundle = bundle;
  }

  known(fn: AnyFunction): Import | undefined {
    const member = memberThatIs(this.#bundle.library, fn);
    return member === undefined ? undefined : named(`${WORKER}.library`, [member]);
  }

  /** The next worker runs the same set-up, and so makes the same things again. */
  get aliases(): Map<unknown, Import> {
    const ways = (this.#bundle.remade ?? []).map(
      ([number, value]) => [value, named(`${WORKER}.setUp.parts`, [String(number)])] as const,
    );
    return new Map(ways);
  }

  exported(fn: AnyFunction, script: Script, located: Located): Import | undefined {
    if (!isBundle(script)) return this.#relocated(exportOf(fn, script, located));
    const { node, ancestors } = located;
    for (const outer of [node, ...ancestors.toReversed()]) {
      const id = outer.type === 'AssignmentExpression' ? outer.left : 'id' in outer ? outer.id : undefined;
      const variable = id ? script.variable(id) : undefined;
      if (variable === undefined || !script.isTopLevel(variable)) continue;
      const { name } = variable;
      // A CommonJS module that holds a running function has loaded, so requiring it does nothing more.
      const member = isRequirer(variable) ? this.#memberOf(`${name}()`, fn) : undefined;
      if (member !== undefined) return named(`${name}()`, member);
      if (this.#bundle.evaluate(name) === fn && this.isShared(script, variable, name)) return named(name, []);
    }
    return undefined;
  }

  imported(script: Script, variable: Variable): Import | undefined {
    const init = isBundle(script) ? initializerOf(variable) : undefined;
    const whole = init && requiredIn(script, init);
    const [definition] = variable.defs;
    const members =
      whole &&
      definition &&
      membersIn((definition.node as NodeOf<'VariableDeclarator'>).id, definition.name as AnyNode);
    return whole && members ? named(whole, members) : this.#relocated(importOf(script, variable));
  }

  isShared(script: Script, variable: Variable | undefined, name: string): boolean {
    // Code that an earlier worker shipped has no file, and declares all its own variables.
    if (variable === undefined) return !script.hasFile && !isProgramsGlobal(name);
    if (!isBundle(script) || !script.isTopLevel(variable)) return false;
    const loader = loaderOf(script, variable);
    if (loader !== undefined) this.loaders.add(loader);
    return true;
  }

  #memberOf(expression: string, fn: AnyFunction): string[] | undefined {
    const exports = this.#bundle.evaluate(expression);
    const member = memberThatIs(exports, fn);
    return exports === fn ? [] : member === undefined ? undefined : [member];
  }

  /** Each worker unpacks the program in a folder of its own, so a path must lead from the bundle. */
  #relocated(source: Import | undefined): Import | undefined {
    if (source === undefined || !(source.specifier.startsWith('.') || isAbsolute(source.specifier))) return source;
    const from = dirname(this.#bundle.path);
    return { ...source, from, specifier: `./${portablePath(from, resolve(source.from, source.specifier))}` };
  }
}

function named(expression: string, members: string[]): Import {
  return { how: 'name', specifier: expression, from: '', members };
}

function isBundle(script: Script): boolean {
  return script.hasFile && basename(script.file) === BUNDLE_FILE;
}

/** esbuild wraps each CommonJS module in a function that loads it once. */
function isRequirer(variable: Variable | undefined): boolean {
  return variable !== undefined && calleeName(initializerOf(variable)) === '__commonJS';
}

/** The text of an expression that only gets a bundled module, or a member of one. */
function requiredIn(script: Script, node: AnyNode): string | undefined {
  const isRequired = (part: AnyNode | undefined): boolean => {
    if (part?.type === 'MemberExpression')
      return keyOf(part.property, part.computed) !== undefined && isRequired(part.object);
    if (part?.type === 'SequenceExpression') return isRequired(part.expressions.at(-1));
    if (part?.type !== 'CallExpression') return false;
    if (calleeName(part) === '__toESM') return isRequired(part.arguments[0]);
    return calleeName(part) === '__toCommonJS' || isRequirer(script.variable(part.callee));
  };
  return isRequired(node) ? `(${script.textOf(node)})` : undefined;
}

/** esbuild hoists a lazy ES module's declarations, without their values, to just above the function that loads it. */
function loaderOf(script: Script, variable: Variable): string | undefined {
  const at = (variable.defs[0]?.node as AnyNode | undefined)?.start ?? Number.POSITIVE_INFINITY;
  for (const statement of script.topLevel.statements) {
    if (statement.end < at || statement.type === 'FunctionDeclaration') continue;
    if (statement.type !== 'VariableDeclaration') return undefined;
    const { id, init } = statement.declarations.at(-1) as NodeOf<'VariableDeclarator'>;
    if (!init) continue;
    return calleeName(init) === '__esm' && statement.start > at ? keyOf(id) : undefined;
  }
  return undefined;
}
