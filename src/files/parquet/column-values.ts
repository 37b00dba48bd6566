// Copies the values of a column for the library that writes them, and finds the column's type from them.

import { types } from 'node:util';
import type { SchemaElement } from 'hyparquet';
import { getOrInsert } from '../../common/collections.js';
import { isOpaque } from '../../common/json.js';
import { extraNanosecondsOf, toNanoseconds } from '../../common/timestamps.js';
import { MAX_COLUMNS, type Row } from '../rows/settings.js';
import { type ColumnType, checkSigns, type Kind, NO_FIELDS, unwritable, widen } from './column-types.js';

const MOST_DEPTH = 50;

const INT64 = { least: -(2n ** 63n), most: 2n ** 63n - 1n, mostUnsigned: 2n ** 64n - 1n };

const timestamp = (unit: 'MILLIS' | 'MICROS' | 'NANOS'): Partial<SchemaElement> => ({
  type: 'INT64',
  logical_type: { type: 'TIMESTAMP', isAdjustedToUTC: true, unit },
});

const LEAVES: Partial<Record<Kind, Partial<SchemaElement>>> = {
  null: { type: 'INT32', logical_type: { type: 'NULL' } },
  boolean: { type: 'BOOLEAN' },
  int32: { type: 'INT32' },
  integer: { type: 'DOUBLE' },
  number: { type: 'DOUBLE' },
  float32: { type: 'FLOAT' },
  int64: { type: 'INT64' },
  uint64: { type: 'INT64', converted_type: 'UINT_64' },
  string: { type: 'BYTE_ARRAY', converted_type: 'UTF8' },
  bytes: { type: 'BYTE_ARRAY' },
  millis: timestamp('MILLIS'),
  micros: timestamp('MICROS'),
  nanos: timestamp('NANOS'),
};

const NANOSECONDS: Partial<Record<Kind, bigint>> = { millis: 1_000_000n, micros: 1000n, nanos: 1n };

/** What all the columns of a file share. */
export interface Tally {
  /** About how much memory the values that wait to be written take. */
  bytes: number;
  columns: number;
  /** Whether the types are final, as when a file is written again with a wider schema. */
  isFixed: boolean;
  onChanged(how: string): void;
}

export class Column {
  /** The library's dictionaries take -0 for 0, so a column that has one must be written without. */
  hasNegativeZero = false;
  readonly parts = new Map<string, Column>();
  readonly #type: ColumnType;
  readonly #path: string[];
  readonly #tally: Tally;
  readonly #top: Column;

  constructor(tally: Tally, type: ColumnType, path: string[] = [], top?: Column) {
    if (path.length > MOST_DEPTH) throw unwritable(path.slice(0, 3), `a cycle, or values more than ${MOST_DEPTH} deep`);
    if (tally.columns++ > MAX_COLUMNS)
      throw unwritable(path, `made more than ${MAX_COLUMNS} fields. Keys that are data belong in a Map`);
    this.#tally = tally;
    this.#type = { kind: type.kind, hasNegative: type.hasNegative };
    this.#path = path;
    this.#top = path.length > 1 && top ? top : this;
    for (const [name, part] of type.parts ?? [])
      this.parts.set(name, new Column(tally, part, [...path, name], this.#top));
  }

  get type(): ColumnType {
    checkSigns(this.#type, this.#path);
    const parts = Array.from(this.parts, ([name, part]): [string, ColumnType] => [name, part.type]);
    return parts.length > 0 ? { ...this.#type, parts } : { ...this.#type };
  }

  part(name: string): Column {
    return (
      this.parts.get(name) ??
      getOrInsert(this.parts, name, () => new Column(this.#tally, { kind: 'null' }, [...this.#path, name], this.#top))
    );
  }

  /** Widens the type to hold a value, and gives a copy of that. */
  take(value: unknown): unknown {
    this.#tally.bytes += 16;
    if (typeof value === 'string') return this.#takeText(value);
    if (typeof value === 'number') {
      if (value < 0) this.#type.hasNegative = true;
      if (Object.is(value, -0)) this.#top.hasNegativeZero = true;
      const isInteger = Number.isSafeInteger(value) && !Object.is(value, -0);
      return this.#as(isInteger ? ((value | 0) === value ? 'int32' : 'integer') : 'number', value);
    }
    if (value === null || value === undefined) return null;
    if (typeof value === 'boolean') return this.#as('boolean', value);
    if (typeof value === 'object') return this.#takeObject(value);
    if (typeof value !== 'bigint') throw unwritable(this.#path, `a ${typeof value}`);
    if (value < INT64.least || value > INT64.mostUnsigned)
      throw unwritable(this.#path, 'a BigInt of more than 64 bits');
    if (value < 0n) this.#type.hasNegative = true;
    return this.#as(value > INT64.most ? 'uint64' : 'int64', value);
  }

  /** The schema of the column, as of now. */
  elements(name: string, repetition_type: 'OPTIONAL' | 'REQUIRED' = 'OPTIONAL'): SchemaElement[] {
    const { kind } = this.#type;
    const own = { name, repetition_type };
    if (kind === 'list' || kind === 'map') {
      const names = kind === 'list' ? ['element'] : ['key', 'value'];
      return [
        { ...own, converted_type: kind === 'list' ? 'LIST' : 'MAP', num_children: 1 },
        { name: kind === 'list' ? 'list' : 'key_value', repetition_type: 'REPEATED', num_children: names.length },
        ...names.flatMap((one) => this.part(one).elements(one, one === 'key' ? 'REQUIRED' : 'OPTIONAL')),
      ];
    }
    if (kind !== 'struct')
      return [{ ...own, ...LEAVES[kind === 'null' && repetition_type === 'REQUIRED' ? 'string' : kind] }];
    const fields = [...this.parts].flatMap(([field, part]) => part.elements(field));
    const placeholder: SchemaElement = { name: NO_FIELDS, repetition_type: 'OPTIONAL', ...LEAVES.null };
    return [{ ...own, num_children: this.parts.size || 1 }, ...(fields.length > 0 ? fields : [placeholder])];
  }

  /** Gives what turns a value that was taken into one of the type as it is now, if any needs that. */
  finisher(): ((value: unknown) => unknown) | undefined {
    const { kind } = this.#type;
    const unit = NANOSECONDS[kind];
    const orNull = (finish: (value: never) => unknown) => (value: unknown) =>
      value === null || value === undefined ? null : finish(value as never);
    if (kind === 'int64' || kind === 'uint64') return orNull(BigInt);
    if (unit !== undefined) return orNull((nanoseconds: bigint) => this.#inRange(nanoseconds / unit));
    const inner = [...this.parts].flatMap(([name, part]) => {
      const finish = part.finisher();
      return finish === undefined ? [] : { name, finish };
    });
    if (inner[0] === undefined) return undefined;
    const { finish: first } = inner[0];
    const finishFields = (fields: Row): Row => {
      for (const { name, finish } of inner) fields[name] = finish(fields[name]);
      return fields;
    };
    if (kind === 'struct') return orNull(finishFields);
    return orNull((list: Row[]) => list.map(kind === 'list' ? first : finishFields));
  }

  #inRange(count: bigint): bigint {
    if (count >= INT64.least && count <= INT64.most) return count;
    throw unwritable(this.#path, 'both nanoseconds and a year outside 1678 to 2261');
  }

  #as<T>(kind: Kind, value: T): T {
    if (kind !== this.#type.kind && !(kind === 'int32' && this.#type.kind === 'number') && !this.#tally.isFixed)
      widen(this.#type, kind, this.#path);
    return value;
  }

  #takeText(text: string): string {
    this.#tally.bytes += text.length;
    if (!text.isWellFormed()) this.#tally.onChanged('half of a surrogate pair as U+FFFD');
    return this.#as('string', text);
  }

  #takeObject(value: object): unknown {
    if (types.isDate(value)) {
      if (Number.isNaN(value.getTime())) throw unwritable(this.#path, 'an invalid Date');
      const extra = extraNanosecondsOf(value);
      return this.#as(extra === 0 ? 'millis' : extra % 1000 === 0 ? 'micros' : 'nanos', toNanoseconds(value));
    }
    if (types.isUint8Array(value) || types.isAnyArrayBuffer(value) || types.isDataView(value)) {
      const view = ArrayBuffer.isView(value)
        ? new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
        : new Uint8Array(value);
      this.#tally.bytes += view.length;
      return this.#as('bytes', view.slice());
    }
    if (Array.isArray(value) || types.isTypedArray(value) || types.isSet(value))
      return this.#as('list', this.#takeList(value));
    if (types.isMap(value)) {
      const [keys, values] = [this.part('key'), this.part('value')];
      if (value.has(null) || value.has(undefined)) throw unwritable(this.#path, 'a Map with null as a key');
      return this.#as(
        'map',
        Array.from(value, ([key, one]) => ({ key: keys.take(key), value: values.take(one) })),
      );
    }
    const prototype = Object.getPrototypeOf(value);
    const fields = prototype === Object.prototype || prototype === null ? value : this.#dataOf(value);
    if (fields !== value) return this.take(fields);
    this.#as('struct', value);
    const copy: Row = Object.create(null);
    for (const name of Object.keys(value)) copy[name] = this.part(name).take((value as Row)[name]);
    return copy;
  }

  #takeList(list: Iterable<unknown>): unknown[] {
    this.#as('list', list);
    const element = this.part('element');
    if (!types.isFloat32Array(list) && !types.isFloat64Array(list)) return Array.from(list, (one) => element.take(one));
    // They stay floats even where all are whole.
    this.#tally.bytes += 16 * list.length;
    this.#top.hasNegativeZero ||= list.includes(0);
    return element.#as(types.isFloat32Array(list) ? 'float32' : 'number', Array.from(list));
  }

  /** An instance stands for what its `toJSON` gives, or else for its fields. */
  #dataOf(value: object): unknown {
    const { toJSON } = value as { toJSON?: unknown };
    if (typeof toJSON === 'function') return toJSON.call(value);
    if (types.isNativeError(value)) return { name: value.name, message: value.message };
    if (types.isBoxedPrimitive(value)) return value.valueOf();
    const tag = Object.prototype.toString.call(value).slice(8, -1);
    if (tag !== 'Object') throw unwritable(this.#path, `a ${tag}`);
    if (isOpaque(value)) throw unwritable(this.#path, 'an instance with no fields of its own');
    return value;
  }
}
