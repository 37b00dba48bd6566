// A step's function, class or instance, as one epoch uses it.

import { memoize } from '../../common/collections.js';
import type { Warning } from '../../common/warnings.js';
import { freeze, packLists, thaw, unpackLists } from '../../protocol/values/list.js';
import { UnserializableError } from '../../protocol/values/unserializable.js';
import { isClassStep, type StepMethod } from '../graph.js';
import { freezeElement } from '../pieces.js';
import type { Lifecycle, StepContext } from '../types.js';
import { FieldState, fieldsOf, type SavedFields, setFields } from './field-state.js';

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

export interface OperatorHost {
  context(): Omit<StepContext, 'isFirst'>;
  warn(warning: Warning): void;
}

/**
 * The first values of the fields of each instance that cannot be copied whole. Each function gives a fresh copy, if the
 * field is data.
 */
const originalFieldsOf = memoize(
  (instance: object): Map<string, () => unknown> =>
    new Map(Array.from(fieldsOf(instance), ([name, value]) => [name, copier(value)])),
);

export function savesItself(object: Lifecycle): boolean {
  if ((object.saveState === undefined) === (object.loadState === undefined)) return object.saveState !== undefined;
  throw new TypeError(`saveState() and loadState(state) go together. Give ${nameOfObject(object)} both, or neither.`);
}

export function nameOfObject(object: object): string {
  return object.constructor?.name || 'the class';
}

/** A process runs many epochs of many instances, and each must begin from what the script gave. */
export function instantiate({ fn, args = [], instance }: StepDefinition): object {
  if (instance === undefined) return Reflect.construct(fn as Apply, copier(args)() as unknown[]);
  const copy = copier(instance)();
  if (copy !== instance) return copy as object;
  const original = originalFieldsOf(instance);
  const added = [...fieldsOf(instance).keys()].filter((name) => !original.has(name));
  setFields(instance, new Map(Array.from(original, ([name, give]) => [name, give()])), added, []);
  return instance;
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
  const object: Lifecycle & Partial<Record<StepMethod, Apply>> = instantiate(given);
  const name = nameOfObject(object);
  const apply = object[kind]?.bind(object);
  if (apply === undefined) throw new TypeError(`${kind}: the class ${name} has no method \`${kind}\``);
  const fields = savesItself(object) ? undefined : new FieldState(object);
  await object.open?.({ ...host.context(), isFirst: saved === undefined });
  const state = saved && thaw(unpackLists(saved)[0]?.at(-1) ?? null);
  for (const field of fields?.restore(state as SavedFields | undefined) ?? [])
    host.warn(varyingFieldWarning(name, field));
  if (saved !== undefined) await object.loadState?.(state);
  return {
    apply,
    async close(hasFailed) {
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
function copier(value: unknown): () => unknown {
  try {
    const frozen = freeze(value);
    return () => (Array.isArray(frozen) ? frozen.slice() : thaw(frozen));
  } catch (error) {
    if (!(error instanceof UnserializableError)) throw error;
    if (!Array.isArray(value)) return () => value;
    const parts = value.map(copier);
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
