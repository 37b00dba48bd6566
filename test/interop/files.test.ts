// Files that pyarrow, pandas and DuckDB write, and what they make of fanray's.
import { deepStrictEqual } from 'node:assert';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { rows, stream, writeRows } from 'fanray';
import { beforeAll, expect, test } from 'vitest';
import { pythonTool } from '../../src/emulation/python-tools.js';
import { freshDir } from '../support/folders.js';
import { output } from '../support/programs.js';
import { all, upTo } from '../support/results.js';

const dir = freshDir();
const at = (...names: string[]): string => join(dir, ...names);
const plain = upTo(3000).map((n) => ({
  id: 2n ** 62n + BigInt(n),
  text: `Zoë, "${n}"\n;|`,
  price: n % 7 === 0 ? null : n / 8,
  paid: n % 2 === 0,
}));

async function python(name: string): Promise<string> {
  return output(await pythonTool('python', 'test/interop/requirements.txt'), [join(import.meta.dirname, name), dir]);
}

beforeAll(() => python('write.py'), 600_000);

test('every format, codec and version of page gives the same rows, whole and in slices', async () => {
  const names = readdirSync(at('plain'));
  expect(names).toHaveLength(22);
  for (const name of names) {
    const types = /sv/.test(name) ? ({ id: 'bigint', price: 'number', paid: 'boolean' } as const) : undefined;
    deepStrictEqual(await all(rows(at('plain', name), { types })), plain, name);
    deepStrictEqual(await stream.rows(at('plain', name), { types, chunkBytes: 9000 }).toArray(), plain, name);
  }
});

test.each(['arrow', 'arrow-int96', 'duckdb'])(
  'integers, decimals, timestamps and nested values from %s are exact',
  async (name) => {
    const first = {
      unsigned: 2n ** 64n - 1n,
      small: 2 ** 32 - 1,
      money: '-0.05',
      large: '12345678901234567890123456.7890',
      micros: Object.assign(new Date(-1), { extraNanoseconds: 999_000 }),
      nanos: Object.assign(new Date('2026-01-01T00:00:00.123Z'), { extraNanoseconds: 456_789 }),
      day: new Date('2026-01-31'),
      time: '01:02:03.004',
      bytes: Buffer.from([255, 0]),
      lists: [[1.5, null], [], null],
      ['__proto__']: { 'a.b': [{ x: '1.10' }], ['__proto__']: 'own' },
      map: new Map([
        [2n ** 60n, 'a'],
        [1n, null],
      ]),
    };
    const second = Object.fromEntries(Object.keys(first).map((key) => [key, null]));
    deepStrictEqual(await stream.rows(at('exact', `${name}.parquet`)).toArray(), [first, second]);
  },
);

test('what JavaScript cannot hold is refused with its column, and a huge row group before it is read', async () => {
  await expect(all(rows(at('infinite.parquet')))).rejects.toThrow(/"moment" .* infinite/);
  await expect(all(rows(at('huge.parquet')))).rejects.toThrow(/Row group 1 .* 120000000 values.*smaller row groups/);
});

test('a changed byte in a page that has a checksum is an error, and not another value', async () => {
  const path = at('checksums.parquet');
  expect(await all(rows(path))).toEqual(upTo(5000).map((n) => ({ id: BigInt(n), text: `row ${n}` })));
  const bytes = readFileSync(path);
  bytes.write('X', bytes.indexOf('row 4321'));
  writeFileSync(path, bytes);
  await expect(all(rows(path))).rejects.toThrow(/column "text": a page fails its checksum/);
});

test("they all read fanray's files", async () => {
  for (const name of ['out.parquet', 'out.csv.gz', 'out.jsonl']) await writeRows(at(name), plain);
  await stream.from(plain).writeRows(at('parts.parquet'));
  await writeRows(at('exact.parquet'), rows(at('exact/arrow.parquet')));
  await writeRows(at('odd.parquet'), [{ none: null, floats: Float32Array.of(0.5, 2), list: [] }, { late: 'x' }]);
  await writeRows(at('empty.parquet'), []);
  expect(await python('read.py')).toBe('11\n');
});
