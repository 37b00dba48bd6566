// The scripts that this process has loaded, each parsed when it is first needed.

import { sep } from 'node:path';
import { types } from 'node:util';
import type { AnyNode } from 'acorn';
import { LRUCache } from 'lru-cache';
import { describeThrown } from '../../common/errors.js';
import { readMember } from '../../common/read-member.js';
import { type CapturePath, cannotShip } from './capture-path.js';
import { importOf, isReassigned } from './imports.js';
import type { AnyFunction, FunctionFacts, Inspector } from './inspector.js';
import { textOf } from './own-properties.js';
import { type Located, Script } from './script.js';
import { contains } from './syntax.js';

/** By V8's id. Node's own scripts are remembered as such, and never parsed. */
const scripts = new LRUCache<string, Script | 'internal'>({ max: 256 });

/** A function, with where it was written. */
export interface Found {
  fn: AnyFunction;
  facts: FunctionFacts;
  script: Script;
  located: Located;
}

export function scriptById(
  inspector: Inspector,
  scriptId: string,
  chain: CapturePath = ['A function'],
): Script | undefined {
  let script = scripts.get(scriptId);
  if (script === undefined) {
    const running = inspector.script(scriptId);
    try {
      script = running.url.startsWith('node:') ? 'internal' : new Script(running);
    } catch (error) {
      const what = `is defined in ${running.url}, which could not be parsed (${describeThrown(error)})`;
      throw cannotShip(chain, what, 'Name it with fromModule() instead.');
    }
    scripts.set(scriptId, script);
  }
  return script === 'internal' ? undefined : script;
}

/** Asking V8 is most of what a capture costs, so a function that uses only constants is asked about once. */
const stableFacts = new WeakMap<AnyFunction, FunctionFacts>();

/** The scopes of such a function have old values of the variables that it does not use itself. */
export function factsOf(inspector: Inspector, fn: AnyFunction): FunctionFacts {
  return stableFacts.get(fn) ?? inspector.inspect(fn);
}

/** Finds the source of a function. One that is native, bound or Node's own has none. */
export function findFunction(
  inspector: Inspector,
  fn: AnyFunction,
  chain?: CapturePath,
  facts = factsOf(inspector, fn),
): Found | undefined {
  const { location } = facts;
  const script = location && scriptById(inspector, location.scriptId, chain);
  const located = script?.locate(textOf(fn), location?.lineNumber ?? 0, location?.columnNumber ?? 0);
  const found = script && located && { fn, facts, script, located };
  if (found && !stableFacts.has(fn) && usesOnlyConstants(found)) stableFacts.set(fn, facts);
  return found;
}

/** The same for a function of the user's own. A package's file is not parsed to find that out. */
export function findUsersFunction(inspector: Inspector, fn: AnyFunction): Found | undefined {
  if (notUsers.has(fn)) return undefined;
  const facts = factsOf(inspector, fn);
  if (facts.location !== undefined && inspector.isUsersScript(facts.location.scriptId))
    return findFunction(inspector, fn, undefined, facts);
  notUsers.add(fn);
  return undefined;
}

const notUsers = new WeakSet<AnyFunction>();

function usesOnlyConstants({ script, located: { node }, facts }: Found): boolean {
  return (
    facts.privateFields.size === 0 &&
    script.referencesIn(node).every(({ resolved, identifier: { name } }) => {
      if (!resolved)
        return name !== 'exports' && name !== 'module' && !facts.scopes.slice(0, -1).some((scope) => name in scope);
      if (contains(node, resolved.scope.block as AnyNode)) return true;
      const value = readMember(
        facts.scopes.slice(0, -1).find((scope) => name in scope),
        name,
      );
      const [definition, another] = resolved.defs;
      // Another module may assign to what it exports, and the declaration of a `var` can run again.
      const isFixed =
        definition?.type === 'ImportBinding'
          ? typeof value === 'function' || types.isModuleNamespaceObject(value)
          : (definition?.parent as { kind?: string } | null)?.kind !== 'var' ||
            importOf(script, resolved) !== undefined;
      return value !== undefined && another === undefined && isFixed && !isReassigned(resolved);
    })
  );
}

export function isInPackage(file: string): boolean {
  return file.includes(`${sep}node_modules${sep}`);
}
