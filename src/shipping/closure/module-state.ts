// Decides what workers must be given of the user's modules, which they load afresh, and what they cannot be given.

import { runInThisContext } from 'node:vm';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { memoize } from '../../common/collections.js';
import { sharedInspector } from '../../common/object-inspector.js';
import type { Warning } from '../../common/warnings.js';
import { isOwnObject, mayHavePrivate } from '../../protocol/shape.js';
import { canonicalText } from '../../protocol/values/digest.js';
import { hasEveryClass, toTree } from '../../protocol/values/to-tree.js';
import type { ConstantExpectation } from '../../protocol/worker-global.js';
import { isUsersEmitter } from './declarations.js';
import { changesStoredData, effectsOf, type RelativesOf } from './effects.js';
import { constantLeavesOf } from './expectations.js';
import { type Import, initializerOf } from './imports.js';
import { functionAround, mayMutate, mayMutateIndirectly, mentionsOf } from './mentions.js';
import { isPlain, isUsersInstance, type ModuleWalk } from './module-walk.js';
import type { Script } from './script.js';
import { childrenOf, keyOf } from './syntax.js';
import { isClassWithStatics, isWorthWatching, type Writes } from './writes.js';

export interface State {
  way: Import;
  value: unknown;
  /** Whether workers write to it too, so that its content says nothing about the results. */
  isCache?: boolean;
}

/** Once a variable has been sent it always is, since a warm worker would otherwise keep the old value. */
const everSent = new WeakSet<Variable>();

/** Says whether other scripts of the user's may have changed what a module, or a JSON file, exports. */
export type IsChangedOutside = (module: Script | string) => boolean;

export interface ModuleStates {
  states: State[];
  /** What is not sent, and should come out the same when a worker loads its module. */
  constants: { way: Import; expectation: ConstantExpectation }[];
  /** Each says whether something that was not sent is still as it was. */
  checks: (() => boolean)[];
  warnings: Warning[];
}

export function statesOf(walk: ModuleWalk, writes: Writes, isChangedOutside: IsChangedOutside): ModuleStates {
  const found: ModuleStates = { states: [], constants: [], checks: [], warnings: [] };
  for (const holder of walk.holders.values()) {
    const { way, value, declared, script, json } = holder;
    const module = script ?? json;
    const isOutside = Object(value) === value && module !== undefined && isChangedOutside(module);
    if (declared !== undefined) decideOnVariable(found, { way, value, ...declared }, isOutside, writes);
    else if (isOutside || (script && typeof value === 'function' && changesStatics(script, value.name)))
      found.states.push(...dataIn(way, value));
  }
  for (const [variable, { script, value }] of walk.enclosed) {
    const isChanged = mentionsOf(script, variable).some(
      (one) => mayMutate(one) && functionAround(script, one) !== variable.scope.variableScope.block,
    );
    const isAsAtFirst = isChanged && literalTextOf(variable, script) === (textOfData(value) ?? '');
    if (isChanged && !isAsAtFirst && !writes.has(variable))
      found.warnings.push(stateWarning(script, variable, 'has changed inside a closure'));
  }
  walk.hasVariables ||= found.states.some(({ way }) => way.how !== 'variable' || way.members.length > 1);
  return found;
}

function decideOnVariable(
  found: ModuleStates,
  { way, value, script, variable }: State & { script: Script; variable: Variable },
  isOutside: boolean,
  writes: Writes,
): void {
  // Each worker runs the same set-up on the module as it loads, so a copy would have the change twice.
  if (writes.isChangedBySetup(variable)) return;
  const mentions = mentionsOf(script, variable).filter((one) => functionAround(script, one));
  const isAssigned = mentions.some(({ write, path }) => write && path.length === 0);
  const isMutated =
    Object(value) === value &&
    mentions.some((one) => mayMutateIndirectly(script, one) || (one.call && isUsersInstance(value)));
  const mayBeChanged = isAssigned || isOutside || isMutated;
  const initial = literalTextOf(variable, script);
  const text = (): string | undefined => textOfData(value);
  const expect = (): void => {
    const leaves = writes.has(variable) ? [] : constantLeavesOf(value);
    const place = script.placeOf(variable.identifiers[0] as AnyNode);
    if (leaves.length > 0) found.constants.push({ way, expectation: { leaves, name: variable.name, place } });
  };
  if (initial !== undefined && !everSent.has(variable) && initial === text()) {
    if (mayBeChanged && Object(value) === value) found.checks.push(() => initial === text());
  } else if (
    isUsersEmitter(value) &&
    !mentionsOf(script, variable).some(({ path }) => /^(on|once|addListener)$/.test(path[0] ?? ''))
  ) {
    found.warnings.push(
      stateWarning(
        script,
        variable,
        'listens to',
        'Return what the function has to say, and act on that in the script.',
      ),
    );
  } else if (initial === undefined && !mayBeChanged) {
    const warnings = varyingWarning(script, variable, value);
    found.warnings.push(...warnings);
    if (warnings.length === 0 && /\(|\.|\[/.test(script.originalText(variable.defs[0]?.node as AnyNode))) expect();
  } else if (isData(value)) {
    everSent.add(variable);
    found.states.push({ way, value, isCache: writes.has(variable) });
  } else if (isAssigned) {
    if (!writes.has(variable))
      found.warnings.push(stateWarning(script, variable, 'has set to something that is not data'));
  } else {
    found.states.push(...dataIn(way, value));
    expect();
  }
}

/** A module that the function loads only as it runs shows none of its state. */
export function unseenStateWarning(script: Script): Warning {
  const place = script.placeOf({ start: 0 });
  return {
    code: 'FANRAY_MODULE_STATE',
    place,
    message:
      `The function loads ${place.replace(/:\d+$/, '')} as it runs, and the script may have changed that module's state. A ` +
      'worker loads it afresh. Import it at the top of the file instead, and its state is sent.',
  };
}

/** The modules' objects that no shipped code is seen to write to. */
export function watchedVariablesOf(walk: ModuleWalk, writes: Writes): { way: Import; name: string; place: string }[] {
  return [...walk.holders.values()].flatMap(({ way, value, declared, script }) => {
    const name =
      declared?.variable.name ?? (typeof value === 'function' ? value.name : (way.members.at(-1) ?? 'exports'));
    const isOwn = isClassWithStatics(value) || isOwnObject(value);
    if (!isOwn || !isWorthWatching(value, name) || (declared && writes.has(declared.variable))) return [];
    return {
      way,
      name,
      place:
        script?.placeOf((declared?.variable.identifiers[0] as AnyNode | undefined) ?? { start: 0 }) ?? way.specifier,
    };
  });
}

/** A module's top level runs again in every worker, so what it destroys there is destroyed again. */
export const actionWarnings = memoize((script: Script, relativesOf: RelativesOf): Warning[] => {
  const effects = script.topLevel.statements.flatMap((statement) => effectsOf(script, statement, relativesOf));
  return effects.filter(changesStoredData).map(({ script: home, node, what }) => ({
    code: 'FANRAY_MODULE_ACTION',
    place: home.placeOf(node),
    message:
      `The function imports a module whose top level ${what} (${home.placeOf(node)}). Every worker loads the ` +
      'module, and so does that again. Move it to the script.',
  }));
});

function stateWarning(
  script: Script,
  variable: Variable,
  how: string,
  remedy = 'Make the call that sets it inside `setup(() => …)`.',
): Warning {
  const place = script.placeOf(variable.identifiers[0] as AnyNode);
  return {
    code: 'FANRAY_MODULE_STATE',
    place,
    message:
      `The function uses \`${variable.name}\` (${place}), which the script ${how}. A worker ` +
      `loads the module afresh, and will not have that. ${remedy}`,
  };
}

function varyingWarning(script: Script, variable: Variable, value: unknown): Warning[] {
  const init = initializerOf(variable);
  if (init === undefined || !effectsOf(script, init, () => []).some(({ kind }) => kind === 'varies') || !isData(value))
    return [];
  const place = script.placeOf(init);
  const message =
    `The function uses \`${variable.name}\` (${place}), which gets another value in each worker, as each loads the module ` +
    "afresh. For the script's value, copy it to a variable in the script and pass that. For one in each worker, use perWorker().";
  return [{ code: 'FANRAY_MODULE_STATE', place, message }];
}

/** The members of an object or a class that are data, where it also holds functions or clients. */
function dataIn(way: Import, holder: unknown, depth = 0): State[] {
  if (typeof holder !== 'function' && isData(holder)) return [{ way, value: holder }];
  const isOwn = (depth === 0 && typeof holder === 'function') || isPlain(holder) || isUsersInstance(holder);
  if (!isOwn || depth > 3) return [];
  const statics =
    typeof holder === 'function' && mayHavePrivate(holder) ? sharedInspector().privateFieldsOf(holder) : [];
  const hidden = statics
    .filter(([, value]) => isData(value))
    .map(([key, value]) => [key, { value, enumerable: true, writable: true }] as const);
  return [...Object.entries(Object.getOwnPropertyDescriptors(holder)), ...hidden]
    .filter(([, { enumerable, writable }]) => enumerable && writable)
    .flatMap(([key, { value }]) =>
      typeof value === 'function' ? [] : dataIn({ ...way, members: [...way.members, key] }, value, depth + 1),
    );
}

function changesStatics(script: Script, name: string): boolean {
  return (
    /\bstatic\b/.test(script.source) &&
    new RegExp(
      `\\b(${name.replace(/\W/g, '.')}|this)\\.#?\\w+(\\s*[-+*?|]*=[^=]|\\+\\+|--|\\[|\\.(set|add|push)\\()`,
    ).test(script.source)
  );
}

/** The text of the value that a variable starts with, if its initializer is only literals. */
const literalTextOf = memoize((variable: Variable, script: Script): string | undefined => {
  const node = variable.defs[0]?.node as AnyNode | undefined;
  if (node?.type !== 'VariableDeclarator' || node.id.type !== 'Identifier') return undefined;
  if (mentionsOf(script, variable).some((one) => mayMutate(one) && !functionAround(script, one))) return undefined;
  if (!node.init) return textOfData(undefined);
  return isLiteral(node.init) ? textOfData(runInThisContext(`(${script.textOf(node.init)})`)) : undefined;
});

function isLiteral(node: AnyNode): boolean {
  if (node.type === 'Property') return !node.computed && node.kind === 'init' && isLiteral(node.value);
  if (node.type === 'NewExpression')
    return /^(Map|Set)$/.test(keyOf(node.callee) ?? '') && node.arguments.every(isLiteral);
  if (node.type === 'Identifier') return node.name === 'undefined';
  if (node.type === 'Literal') return node.regex === undefined;
  return (
    /^((Array|Object|Unary|Binary)Expression|Template(Literal|Element))$/.test(node.type) &&
    childrenOf(node).every(isLiteral)
  );
}

function textOfData(value: unknown): string | undefined {
  try {
    return canonicalText(toTree(value, undefined, hasEveryClass), true);
  } catch {
    return undefined;
  }
}

function isData(value: unknown): boolean {
  try {
    return toTree(value, undefined, hasEveryClass).handles.length === 0;
  } catch {
    return false;
  }
}
