// The scripts that this process has loaded, each parsed when it is first needed.
import { sep } from 'node:path';
import { describeThrown } from '../../protocol/errors.js';
import { type Chain, refusal } from './chain.js';
import type { AnyFunction, FunctionFacts, Inspector } from './inspector.js';
import { textOf } from './own-properties.js';
import { type Located, Script } from './script.js';

const KEPT_SCRIPTS = 256;

/** By V8's id. Node's own scripts are remembered as such, and never parsed. */
const scripts = new Map<string, Script | 'internal'>();

/** A function, with where it was written. */
export interface Found {
  facts: FunctionFacts;
  script: Script;
  located: Located;
}

export function scriptById(inspector: Inspector, scriptId: string, chain: Chain = ['A function']): Script | undefined {
  let script = scripts.get(scriptId);
  if (script === undefined) {
    const running = inspector.script(scriptId);
    try {
      script = running.url.startsWith('node:') ? 'internal' : new Script(running);
    } catch (error) {
      const what = `is defined in ${running.url}, which could not be parsed (${describeThrown(error)})`;
      throw refusal(chain, what, 'Name it with fromModule() instead.');
    }
    if (scripts.size >= KEPT_SCRIPTS) scripts.delete(scripts.keys().next().value as string);
  }
  scripts.delete(scriptId);
  scripts.set(scriptId, script);
  return script === 'internal' ? undefined : script;
}

/** Finds the source of a function. One that is native, bound or Node's own has none. */
export function findFunction(
  inspector: Inspector,
  fn: AnyFunction,
  chain?: Chain,
  facts = inspector.inspect(fn),
): Found | undefined {
  const { location } = facts;
  const script = location && scriptById(inspector, location.scriptId, chain);
  const located = script?.locate(textOf(fn), location?.lineNumber ?? 0, location?.columnNumber ?? 0);
  return script && located && { facts, script, located };
}

/** The same for a function of the user's own. A package's file is not parsed to find that out. */
export function findUsersFunction(inspector: Inspector, fn: AnyFunction): Found | undefined {
  const facts = inspector.inspect(fn);
  if (facts.location === undefined || !inspector.isUsersScript(facts.location.scriptId)) return undefined;
  return findFunction(inspector, fn, undefined, facts);
}

export function isInPackage(file: string): boolean {
  return file.includes(`${sep}node_modules${sep}`);
}
