// The library rounds decimals and timestamps, and loses some keys of maps and structs. So it is given a schema that has
// plain names and few annotations, and what it then reads is converted here.

import type { SchemaElement, SchemaTree } from 'hyparquet';
import { fromNanoseconds } from '../../common/timestamps.js';
import { objectMaker } from '../../protocol/values/object-layouts.js';
import { parseExactly } from '../rows/json-lines.js';
import { uniqueNames } from '../rows/names.js';
import { NO_FIELDS } from './column-types.js';

type Convert = (value: never) => unknown;

/** A field as the library is to see it. Without `convert`, its values are right as they come. */
export interface Adapted {
  elements: SchemaElement[];
  convert?: (value: unknown) => unknown;
}

/** A value or a type that JavaScript cannot hold. Its message says which. */
export class Unreadable extends Error {}

const NANOSECONDS = { MILLIS: 1_000_000n, MICROS: 1000n, NANOS: 1n };

const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export const PARSERS = {
  stringFromBytes: (bytes: Uint8Array): string => decoder.decode(bytes),
  timestampFromNanoseconds: (nanoseconds: bigint): bigint => nanoseconds,
};

/** The name that the library sees for the field at a place. */
export function plainName(at: number): string {
  return `f${at}`;
}

export function adapt(node: SchemaTree, at: number): Adapted {
  const { element, children } = node;
  const { type, type_length, repetition_type } = element;
  const bare: SchemaElement = {
    name: plainName(at),
    type,
    type_length,
    repetition_type,
    num_children: children.length || undefined,
  };
  const [annotation, convert, inner = []] = children.length === 0 ? adaptLeaf(element) : adaptGroup(node);
  const one =
    convert && ((value: unknown): unknown => (value === null || value === undefined ? null : convert(value as never)));
  const elements = [{ ...bare, ...annotation }, ...inner.flatMap((child) => child.elements)];
  return { elements, convert: one && repetition_type === 'REPEATED' ? (list) => (list as unknown[]).map(one) : one };
}

type Adaptation = [annotation: Partial<SchemaElement>, convert?: Convert, children?: Adapted[]];

function adaptGroup({ element, children }: SchemaTree): Adaptation {
  const kind = element.logical_type?.type ?? element.converted_type;
  if (kind === 'VARIANT') throw new Unreadable('has the type VARIANT, which fanray does not read');
  const [only] = children as [SchemaTree];
  const isCollection = children.length === 1 && only.element.repetition_type === 'REPEATED';
  const fields = (node: SchemaTree): Adapted[] => node.children.map(adapt);
  const around = (inner: Adapted[]): Adapted[] => [
    { elements: [{ name: plainName(0), repetition_type: 'REPEATED', num_children: inner.length }] },
    ...inner,
  ];
  if (isCollection && (kind === 'MAP' || kind === 'MAP_KEY_VALUE') && only.children.length === 2) {
    const inner = fields(only);
    const [key, value] = inner.map(({ convert = (one: unknown) => one }) => convert) as Convert[] as [Convert, Convert];
    const convert = ({ f0: entries }: { f0: { f0: never; f1: never }[] }): unknown => {
      const map = new Map(entries.map(({ f0, f1 }) => [key(f0), value(f1)]));
      if (map.size < entries.length) throw new Unreadable('has a map with a repeated key');
      return map;
    };
    return [{}, convert, around(inner)];
  }
  const isList = isCollection && (kind === 'LIST' || kind === 'MAP');
  // In the lists of old writers the repeated field is itself the element.
  if (isList && only.children.length === 1 && !/^array$|_tuple$/.test(only.element.name)) {
    const inner = fields(only);
    const { convert } = inner[0] as Adapted;
    return [{ converted_type: 'LIST' }, convert && ((list: unknown[]) => list.map(convert)), around(inner)];
  }
  const inner = children.map(adapt);
  const keys = inner.map((_, at) => plainName(at));
  const valuesOf = (struct: Record<string, unknown>): unknown[] =>
    inner.map(({ convert }, at) => (convert ? convert(struct[keys[at] as string]) : struct[keys[at] as string]));
  if (isList) return [{}, (struct) => valuesOf(struct)[0], inner];
  const given = children.map((child) => child.element.name);
  const make = objectMaker(new Set(given).size === given.length ? given : uniqueNames(given));
  return [{}, given.join() === NO_FIELDS ? () => ({}) : (struct) => make(valuesOf(struct)), inner];
}

function adaptLeaf(element: SchemaElement): Adaptation {
  const { type, converted_type, logical_type: logical } = element;
  const kind = logical?.type ?? converted_type;
  const unit = logical && 'unit' in logical ? logical.unit : converted_type?.endsWith('MICROS') ? 'MICROS' : 'MILLIS';
  const scale = logical?.type === 'DECIMAL' ? logical.scale : (element.scale ?? 0);
  switch (kind) {
    case 'STRING':
    case 'UTF8':
    case 'ENUM':
      return [{ converted_type: 'UTF8' }];
    case 'JSON':
      return [{ converted_type: 'UTF8' }, parseExactly];
    case 'DECIMAL':
      return [{}, (unscaled) => decimalText(unscaled, scale)];
    case 'DATE':
      return [{}, (days: number) => checked(new Date(days * 86_400_000))];
    case 'TIMESTAMP':
    case 'TIMESTAMP_MILLIS':
    case 'TIMESTAMP_MICROS':
      return [{}, (count: bigint) => checked(fromNanoseconds(count * NANOSECONDS[unit]))];
    case 'TIME':
    case 'TIME_MILLIS':
    case 'TIME_MICROS':
      return [{}, (count: number | bigint) => timeText(BigInt(count) * NANOSECONDS[unit])];
    case 'INTERVAL':
      return [{}, intervalOf];
    case 'UUID':
    case 'FLOAT16':
      return [{ logical_type: logical }];
  }
  if (type === 'INT96') return [{}, (nanoseconds: bigint) => checked(fromNanoseconds(nanoseconds))];
  if (type?.endsWith('BYTE_ARRAY')) return [{}, (bytes: Uint8Array) => Buffer.from(bytes)];
  return [{ converted_type, logical_type: logical }];
}

function checked(date: Date): Date {
  if (Number.isNaN(date.getTime()))
    throw new Unreadable('has a moment that is infinite, or beyond the range of a Date');
  return date;
}

function decimalText(unscaled: number | bigint | Uint8Array, scale: number): string {
  const value =
    unscaled instanceof Uint8Array
      ? BigInt.asIntN(8 * unscaled.length, BigInt(`0x0${Buffer.from(unscaled).toString('hex')}`))
      : BigInt(unscaled);
  const digits = String(value < 0n ? -value : value).padStart(scale + 1, '0');
  return `${value < 0n ? '-' : ''}${scale > 0 ? `${digits.slice(0, -scale)}.${digits.slice(-scale)}` : digits}`;
}

function timeText(nanoseconds: bigint): string {
  const seconds = Number(nanoseconds / 1_000_000_000n);
  const parts = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60];
  const fraction = `.${String(nanoseconds % 1_000_000_000n).padStart(9, '0')}`.replace(/\.?(000)+$/, '');
  return parts.map((part) => String(part).padStart(2, '0')).join(':') + fraction;
}

function intervalOf(given: Uint8Array): object {
  const bytes = Buffer.from(given);
  return { months: bytes.readUInt32LE(0), days: bytes.readUInt32LE(4), milliseconds: bytes.readUInt32LE(8) };
}
