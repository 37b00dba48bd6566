// Random tables, with the values that each format must keep exactly.
import type { Random } from '../simulation/random.js';

type Format = 'csv' | 'jsonl' | 'parquet';

const TEXTS = [
  '"',
  ',',
  ';',
  '\n',
  '\r\n',
  '\r',
  '\t',
  '|',
  ' ',
  'é',
  '𝄞',
  '\ufeff',
  '=',
  '-1',
  '\\',
  '\0',
  'word',
  '{',
  '12345678901234567890',
];
const NUMBERS = [0, -0, 1, -7, 1.234, 0.1 + 0.2, 2 ** 31, 2 ** 53 + 2, 1e21, 1e-7, -1234.5];

/** Reading it as CSV needs `types`, and `encoding` as its text has NULs. */
export function randomTable(random: Random, format: Format, count: number) {
  const several = <T>(make: () => T): T[] => Array.from({ length: random.below(4) }, make);
  const text = (): string => several(() => random.pick(TEXTS)).join('');
  const orNull = (make: () => unknown) => (): unknown => (random.chance(0.2) ? null : make());
  const number = (): number =>
    random.pick(format === 'jsonl' ? NUMBERS : [...NUMBERS, Number.NaN, Number.NEGATIVE_INFINITY]);
  const bigint = (): bigint => random.pick([1n, -1n]) * (2n ** 63n - 1n - BigInt(random.below(1000)));
  const date = (): Date => {
    const moment = new Date(Math.floor(random.between(-4e12, 4e12)));
    return random.chance(0.1) ? Object.assign(moment, { extraNanoseconds: random.pick([1, 5000, 999_999]) }) : moment;
  };
  const flat = {
    string: text,
    number: orNull(number),
    bigint: orNull(bigint),
    boolean: orNull(() => random.chance(0.5)),
  };
  const struct = orNull(() =>
    Object.fromEntries([
      ['__proto__', flat.bigint()],
      ['a.b', several(flat.number)],
      ['empty', {}],
    ]),
  );
  const nested = { struct, lists: orNull(() => several(orNull(() => several(text)))), structs: () => several(struct) };
  const map = orNull(() => new Map(several(() => [bigint(), orNull(date)()])));
  const makers = Object.entries(
    {
      csv: { ...flat, date: orNull(date) },
      jsonl: { ...flat, ...nested },
      parquet: {
        ...flat,
        ...nested,
        map,
        date: orNull(date),
        bytes: orNull(() => Buffer.from(text())),
        whole: () => random.below(9),
        none: () => null,
      },
    }[format],
  );
  const names = random
    .shuffled(['id', '__proto__', 'a,b', 'two\nlines', 'é "x"', 'constructor', 'a.b'])
    .slice(0, 1 + random.below(7));
  const columns = names.map((name) => [name, ...random.pick(makers)] as const);
  const table = Array.from({ length: count }, () =>
    Object.fromEntries(columns.map(([name, , make]) => [name, make()])),
  );
  const types = Object.fromEntries(columns.map(([name, type]) => [name, type as 'string']));
  return { table, encoding: 'utf-8', types: format === 'csv' ? types : undefined };
}
