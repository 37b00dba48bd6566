// A step's function, class or instance, as one epoch uses it.

import { memoize } from '../../common/collections.js';
import type { Warning } from '../../common/warnings.js';
import { readEntry } from '../../protocol/values/entries.js';
import { entryOfTree } from '../../protocol/values/entry-writer.js';
import { handleOf } from '../../protocol/values/handles.js';
import { packLists, thaw, unpackLists } from '../../protocol/values/list.js';
import { hasEveryClass, type StandIn, toTree } from '../../protocol/values/to-tree.js';
import { UnserializableError } from '../../protocol/values/unserializable.js';
import { type ConstantLinks, type Constants, lostInCopy } from '../../worker/state-copy.js';
import { isClassStep, type StepMethod } from '../graph.js';
import { freezeElement } from '../pieces.js';
import type { Lifecycle, StepContext } from '../types.js';
import { FieldState, fieldsOf, type SavedFields, type StateHost, setFields } from './field-state.js';
import { HiddenState } from './hidden-state.js';

export type Apply = (value: unknown, second?: unknown) => unknown;

/** What the user gave for a step: a function, a class with its arguments, or an instance. */
export interface StepDefinition {
  fn?: unknown;
  args?: readonly unknown[];
  instance?: object;
}

export interface Operator {
  apply: Apply;
  /** Resolves to the step's state, if it has any. After a failure it only releases the step's resources. */
  close?(hasFailed: boolean): Promise<Buffer | undefined>;
}

export interface OperatorHost extends StateHost {
  context(): Omit<StepContext, 'isFirst'>;
}

/**
 * Copies what the script gave once, before any epoch can change it, and gives a function that makes the step from that.
 */
const makerOf = memoize(({ fn, args = [], instance }: StepDefinition, constants: Constants): (() => unknown) => {
  if (instance === undefined) {
    const copyArgs = copier(args, constants);
    return () => Reflect.construct(fn as Apply, copyArgs() as unknown[]);
  }
  constants.steps.add(instance);
  const copy = copier(instance, constants);
  return copy() === instance ? resetterOf(instance, constants) : copy;
});

/** An instance that cannot be copied whole is used itself, with fresh copies of the fields that are data. */
const resetterOf = memoize((instance: object, constants: Constants): (() => object) => {
  const original = new Map(Array.from(fieldsOf(instance), ([name, value]) => [name, copier(value, constants)]));
  return () => {
    const added = [...fieldsOf(instance).keys()].filter((name) => !original.has(name));
    setFields(instance, new Map(Array.from(original, ([name, give]) => [name, give()])), added, []);
    return instance;
  };
});

export function savesItself(object: Lifecycle): boolean {
  if ((object.saveState === undefined) === (object.loadState === undefined)) return object.saveState !== undefined;
  throw new TypeError(`saveState() and loadState(state) go together. Give ${nameOfObject(object)} both, or neither.`);
}

export function nameOfObject(object: object): string {
  return object.constructor?.name || 'the class';
}

/** A process runs many epochs of many instances, and each must begin from what the script gave. */
export function instantiate(definition: StepDefinition, constants: Constants): object {
  return makerOf(definition, constants)() as object;
}

export async function openOperator(
  given: StepDefinition,
  kind: StepMethod,
  saved: Buffer | undefined,
  host: OperatorHost,
): Promise<Operator> {
  const { fn, instance } = given;
  // A `reduce` with no key has one for all its elements.
  if (kind === 'keyBy' && fn === undefined && instance === undefined) return { apply: () => 0 };
  if (typeof fn !== 'function' && instance === undefined)
    throw new TypeError(`${kind}: what fromModule() names is not a function or a class`);
  if (!isClassStep({ fn: fn as Apply, kind, instance })) return { apply: fn as Apply };
  const object: Lifecycle & Partial<Record<StepMethod, Apply>> = instantiate(given, host.constants);
  const name = nameOfObject(object);
  const apply = object[kind]?.bind(object);
  if (apply === undefined) throw new TypeError(`${kind}: the class ${name} has no method \`${kind}\``);
  const fields = savesItself(object) ? undefined : new FieldState(object, host);
  await object.open?.({ ...host.context(), isFirst: saved === undefined });
  const state = saved && thaw(unpackLists(saved)[0]?.at(-1) ?? null);
  for (const field of fields?.restore(state as SavedFields | undefined) ?? [])
    host.warn(varyingFieldWarning(name, field));
  if (saved !== undefined) await object.loadState?.(state);
  const hidden = fields && new HiddenState(object, fieldsOf(object));
  return {
    apply,
    async close(hasFailed) {
      for (const warning of (!hasFailed && hidden?.warnings(fieldsOf(object))) || []) host.warn(warning);
      if (!hasFailed && object.close !== undefined) fields?.noteChanges(false);
      await object.close?.();
      if (hasFailed) return undefined;
      fields?.noteChanges(object.close !== undefined);
      return packLists([
        [fields?.save() ?? freezeElement(await object.saveState?.(), `what ${name}.saveState() returned`)],
      ]);
    },
  };
}

/** Gives fresh copies of a value, or the value itself where it is not data. */
function copier(value: unknown, constants: Constants): () => unknown {
  const { links, visit } = constants.findLinks();
  const standIn: StandIn = (inner, path) => {
    if (lostInCopy(inner) !== undefined || handleOf(inner) !== undefined)
      throw new UnserializableError(path, 'is not data');
    if (inner !== value || !constants.steps.has(inner as object)) visit(inner);
    return undefined;
  };
  try {
    const entry = entryOfTree(toTree([value, links], standIn, hasEveryClass));
    return () => {
      const copy = readEntry(entry, 0) as [unknown, ConstantLinks];
      constants.relink(copy, copy[1]);
      return copy[0];
    };
  } catch (error) {
    if (!(error instanceof UnserializableError)) throw error;
    if (!Array.isArray(value)) return () => value;
    const parts = value.map((part) => copier(part, constants));
    return () => parts.map((give) => give());
  }
}

function varyingFieldWarning(name: string, field: string): Warning {
  return {
    code: 'FANRAY_STEP_REOPENED',
    message:
      `${name} is constructed again in each epoch of its stream, and its field \`${field}\` got another value this time. ` +
      'To keep the first, pass it to the constructor from the script. If it is meant to differ, set it in open().',
  };
}
