import { EntryWriter } from '../protocol/values/entries.js';
import { serializationError, UnserializableError } from '../protocol/values/refusal.js';
import { midSentence } from '../shipping/names.js';
import { type RefTarget, refTargetOf } from './object-ref.js';
import type { Packed, PackedCall } from './session.js';

const NONE: readonly RefTarget[] = [];

/** Encodes a value as it is now. `subject` names it if it cannot travel. */
export function pack(value: unknown, subject: string): Packed {
  let holds = NONE;
  const writer = new EntryWriter((handles) => {
    holds = handles as RefTarget[];
  });
  try {
    writer.value(value);
  } catch (error) {
    throw error instanceof UnserializableError ? serializationError(subject, error.message) : error;
  }
  return { entry: writer.take(), holds };
}

/** Encodes arguments as one array, so that what they share stays shared, and ends it with the places of the refs. */
export function packCall(args: readonly unknown[], name: string): PackedCall {
  const places: number[] = [];
  const needs: RefTarget[] = [];
  const plain = args.map((arg, at) => {
    const refTarget = refTargetOf(arg);
    if (refTarget === undefined) return arg;
    places.push(at);
    needs.push(refTarget);
    return null;
  });
  try {
    const { entry, holds } = pack([...plain, places], 'arguments');
    return { entry, holds, needs };
  } catch (error) {
    for (const [at, arg] of plain.entries()) pack(arg, `argument ${at + 1} of ${midSentence(name)}`);
    throw error;
  }
}

/** The arguments, from the array that {@link packCall} encoded and the values of its refs. */
export function unpackCall([packed, ...values]: readonly unknown[]): unknown[] {
  const args = packed as unknown[];
  for (const [nth, at] of (args.pop() as number[]).entries()) args[at] = values[nth];
  return args;
}
