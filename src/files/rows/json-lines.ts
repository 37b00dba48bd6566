// Reads and writes JSON Lines. An integer too large for a number is read as a BigInt, and a BigInt is written as digits.

import { randomUUID } from 'node:crypto';
import { isMisreadAsJson, toJson } from '../../common/json.js';
import { show } from '../../options/rules.js';
import { objectMaker } from '../../protocol/values/object-layouts.js';
import { addRow, type Parsed, RowProblem } from './bad-rows.js';
import type { Row } from './settings.js';

/** A string that starts with this stands for a number. */
const MARK = randomUUID();

const MAY_BE_LARGE = /(?:^|[:,[])\s*-?(?:\d{16}|[\d.]{1,400}[eE]\+?\d{3})/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.e+-]*/gi;
const MARKED = new RegExp(`"${MARK}([^"]*)"`, 'g');

/** Deeper values take the slower way, which notices cycles. */
const PLAIN_DEPTH = 32;

function markIfLarge(token: string): string {
  if (token.startsWith('"')) return token;
  const number = Number(token);
  if (/^-?\d{16,1000}$/.test(token) && !Number.isSafeInteger(number)) return `"${MARK}${token}"`;
  if (Math.abs(number) !== Number.POSITIVE_INFINITY) return token;
  throw new RowProblem(`${show(token)} is too large for a number. To parse it yourself, use lines().`);
}

export function parseExactly(text: string): unknown {
  const value: unknown = JSON.parse(text);
  if (!MAY_BE_LARGE.test(text)) return value;
  return JSON.parse(text.replace(STRING_OR_NUMBER, markIfLarge), (_, part: unknown) =>
    typeof part === 'string' && part.startsWith(MARK) ? BigInt(part.slice(MARK.length)) : part,
  );
}

/** `onChanged` is told how a part was written that JSON has no type for. */
export function stringifyExactly(value: unknown, onChanged: (how: string) => void): string {
  if (isPlain(value, 0)) return JSON.stringify(value);
  return JSON.stringify(toJson(value, onChanged, (digits) => MARK + digits)).replace(MARKED, '$1');
}

function isPlain(value: unknown, depth: number): boolean {
  if (typeof value === 'number') return Number.isFinite(value) && !isMisreadAsJson(value);
  if (typeof value !== 'object') return typeof value === 'string' || typeof value === 'boolean';
  if (value === null) return true;
  if (depth > PLAIN_DEPTH) return false;
  if (Array.isArray(value)) {
    for (const part of value) if (!isPlain(part, depth + 1)) return false;
    return true;
  }
  if (Object.getPrototypeOf(value) !== Object.prototype) return false;
  for (const key in value) if (!isPlain((value as Row)[key], depth + 1)) return false;
  return true;
}

/** A row that lacks one of `columns` has `null` there. */
export function jsonLinesParser(
  file: string,
  columns: readonly string[] | undefined,
): (text: string, line: number) => Parsed[] {
  const make = columns && objectMaker(columns);
  const pick = (row: Row): Row =>
    make && columns ? (make(columns.map((name) => (Object.hasOwn(row, name) ? row[name] : null))) as Row) : row;
  return (all, firstLine) => {
    const parsed: Parsed[] = [];
    const parse = MAY_BE_LARGE.test(all) ? parseExactly : JSON.parse;
    let line = firstLine;
    for (const text of all.split(all.includes('\r') ? /\r\n?|\n/ : '\n'))
      addRow(parsed, { file, line: line++, text }, () => (text.trim() === '' ? undefined : pick(rowOf(text, parse))));
    return parsed;
  };
}

function rowOf(text: string, parse: (text: string) => unknown): Row {
  const form = 'JSON Lines has one whole object on each line';
  let value: unknown;
  try {
    value = parse(text);
  } catch (error) {
    if (error instanceof RowProblem) throw error;
    throw new RowProblem(`The line is not JSON (${JSON.stringify((error as Error).message).slice(1, -1)}). ${form}.`);
  }
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value as Row;
  throw new RowProblem(`The line is not an object. ${form}. For other values, use lines() and JSON.parse().`);
}
