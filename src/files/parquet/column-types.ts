// The types of the columns that are written. A type is plain data, and widens as values are seen.

import { FanrayError, quote } from '../../common/errors.js';

/** Parquet cannot hold a struct with no fields, so one gets a field of this name, which the reader leaves out. */
export const NO_FIELDS = '__no_fields__';

/** Within each of these lists, a later kind can hold the values of the earlier ones. */
const WIDENINGS = [
  ['int32', 'integer', 'number'],
  ['int32', 'integer', 'int64', 'uint64'],
  ['millis', 'micros', 'nanos'],
] as const;

/** `integer` is a safe integer beyond 32 bits. It is stored as a double, so that it is read back as a number. */
export type Kind =
  (typeof WIDENINGS)[number][number] | 'null' | 'boolean' | 'float32' | 'string' | 'bytes' | 'list' | 'map' | 'struct';

/** This is part of the stored format, in the checkpoint of a stream that writes rows. */
export interface ColumnType {
  kind: Kind;
  hasNegative?: boolean;
  /** A struct's fields, a list's `element`, or a map's `key` and `value`. */
  parts?: [name: string, type: ColumnType][];
}

const WORDS: Partial<Record<Kind, string>> = {
  ...{ int32: 'numbers', integer: 'numbers', float32: 'fractions', number: 'fractions', int64: 'BigInts' },
  ...{ uint64: 'BigInts of 2**63 or more', millis: 'dates', micros: 'dates', nanos: 'dates', struct: 'objects' },
  ...{ boolean: 'booleans', string: 'strings', list: 'arrays', map: 'Maps' },
};

export function unwritable(path: readonly string[], what: string): FanrayError {
  return new FanrayError(
    `The column ${quote(path.join('.'))} has ${what}, which Parquet cannot hold. Convert the values, or write JSON Lines.`,
  );
}

/** Makes a type hold another kind of value too, or throws. `path` names the column. */
export function widen(type: ColumnType, kind: Kind, path: readonly string[]): void {
  if (kind === type.kind || kind === 'null') return;
  const both: Kind[] = [type.kind, kind].map((one) => (one === 'float32' ? 'number' : one));
  const chain = (WIDENINGS as readonly (readonly Kind[])[]).find((kinds) => both.every((one) => kinds.includes(one)));
  if (type.kind === 'null') type.kind = kind;
  else if (chain !== undefined) type.kind = chain.findLast((one) => both.includes(one)) as Kind;
  else throw unwritable(path, `both ${WORDS[type.kind] ?? type.kind} and ${WORDS[kind] ?? kind}`);
}

export function checkSigns({ kind, hasNegative }: ColumnType, path: readonly string[]): void {
  if (kind === 'uint64' && hasNegative) throw unwritable(path, `both negative integers and ${WORDS.uint64}`);
}

/** Makes `type` hold all that `other` does. */
export function mergeTypes(type: ColumnType, other: ColumnType, path: readonly string[] = []): void {
  widen(type, other.kind, path);
  if (other.hasNegative) type.hasNegative = true;
  checkSigns(type, path);
  const own = new Map(type.parts);
  for (const [name, part] of other.parts ?? []) {
    own.set(name, own.get(name) ?? { kind: 'null' });
    mergeTypes(own.get(name) as ColumnType, part, [...path, name]);
  }
  if (own.size > 0) type.parts = [...own];
}

/** Files whose types have the same signature have the same schema. */
export function signatureOf(type: ColumnType): string {
  return JSON.stringify(type, (key, value) => {
    if (key === 'hasNegative') return undefined;
    return key === 'kind' && value === 'integer' ? 'number' : value;
  });
}
