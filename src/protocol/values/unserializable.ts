// The errors for values that cannot travel.

import { types } from 'node:util';
import { quote, SerializationError } from '../../common/errors.js';

/** One step into a value: a property, an index, or a ready-made piece such as `.get("k")`. */
export type PathStep = string | number | { text: string };

/** A value that cannot be carried. Whoever catches it knows what the value was, and names it. */
export class UnserializableError extends Error {
  readonly path: string;
  readonly reason: string;

  constructor(steps: readonly PathStep[], reason: string) {
    const shown = steps.length > 24 ? [...steps.slice(0, 12), { text: '…' }, ...steps.slice(-4)] : steps;
    const path = shown.map(formatStep).join('');
    super(`${path || 'the value'} ${reason}`);
    this.path = path;
    this.reason = reason;
  }
}

/** Rejects object refs in a value that a checkpoint will keep. */
export function refuseHandles(): never {
  throw new UnserializableError(
    [],
    'holds an object ref, which ends with its driver and so cannot be kept in a checkpoint',
  );
}

/** `subject` names the value, such as `item 3`, and `reason` is the message of an {@link UnserializableError}. */
export function serializationError(subject: string, reason: string): SerializationError {
  return new SerializationError(
    `${subject}: ${reason}. Only data can travel to and from workers: primitives, arrays, plain objects, ` +
      'instances of your own classes, Date, RegExp, URL, Map, Set, binary data, errors, object refs and actor handles. ' +
      'Convert it, pass something that says where to find it, or give its class to registerClass() with `encode` and `decode`.',
  );
}

/** Says what kind of thing a value is, for an error: "a function", "an instance of Image". */
export function kindOf(value: unknown): string {
  if (typeof value !== 'object' || value === null) return `a ${typeof value}`;
  if (types.isGeneratorObject(value)) return 'a generator';
  const name: unknown = Object.getPrototypeOf(value)?.constructor?.name;
  if (typeof name !== 'string' || name === '') return 'an instance of an unnamed class';
  return name === 'Object' ? 'an object with a prototype of its own' : `an instance of ${name}`;
}

function formatStep(step: PathStep): string {
  if (typeof step === 'number') return `[${step}]`;
  if (typeof step === 'object') return step.text;
  return /^[\p{ID_Start}_$][\p{ID_Continue}$]*$/u.test(step) ? `.${step}` : `[${quote(step.slice(0, 80))}]`;
}
