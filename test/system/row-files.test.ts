// Files of rows as people save them, read and written by the script alone.
import { deepStrictEqual } from 'node:assert';
import { chmodSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { type RowsOptions, rows, writeRows } from 'fanray';
import { expect, test, vi } from 'vitest';
import { Files } from '../../src/files/files.js';
import { Random } from '../simulation/random.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { start } from '../support/programs.js';
import { all, upTo } from '../support/results.js';
import { randomTable } from '../support/tables.js';
import { warningsOf } from '../support/warnings.js';

function read(text: string | Buffer, options?: RowsOptions, name = 'a.csv'): Promise<Record<string, unknown>[]> {
  return all(rows(join(writeFiles(freshDir(), { [name]: text }), name), options));
}

const CLEAN = 'name,price,day\n"Zoë, M.",1234.5,2026-01-31\n"two\nlines",-3,2026-02-03\nCy,,\n';
const GERMAN = 'name;price;day\nZoë, M.;1.234,5;31.01.2026\n"two\nlines";-3;03.02.2026\nCy;;\n';
const types = { price: 'number', day: 'date' } as const;

test.each<[string, string | Buffer, RowsOptions?, string?]>([
  ['clean', CLEAN],
  ['semicolons and decimal commas', GERMAN],
  ['tabs', GERMAN.replaceAll(';', '\t')],
  ['bars, and no extension', GERMAN.replaceAll(';', '|'), {}, 'table'],
  ['two colons', GERMAN.replaceAll(';', '::'), { delimiter: '::' }],
  ['UTF-16 with a mark', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
  ['Windows-1252', Buffer.from(CLEAN, 'latin1'), { encoding: 'windows-1252' }],
  ['gzip, in capitals', gzipSync(CLEAN), {}, 'A.CSV.GZ'],
  ['a mark and sep=', `\ufeffsep=;\r\n${GERMAN}`],
  ['a title', `Orders\n${CLEAN}`],
  ['a title as a spreadsheet saves it', `Orders;;\n;;\n${GERMAN};;\n`],
  ['details of the export', `Exported,2026-03-01\nBy,Ann\n\n${CLEAN}`],
  ['lines that are skipped', `a,b,c,"d\ne\n${CLEAN}`, { skipLines: 2 }],
  ['empty rows and mixed line ends', `\n${CLEAN.replace('day\n', 'day\r\n \r\n,,\r')}\n\n`],
  ['spaces around names', CLEAN.replace('name,price,day', ' name , price,day ')],
  ['a space after each comma', CLEAN.replace(/,(?! )/g, ', ')],
  ['a comma at the end of each row', CLEAN.replace(/(?<!two)\n/g, ',\n')],
  [
    'another order, and American spellings',
    'day,price,name\n1/31/2026,"1,234.5","Zoë, M."\n2/3/2026,−3,"two\nlines"\n,,Cy',
  ],
  ['no header', CLEAN.slice(15), { header: ['name', 'price', 'day'] }],
])('CSV gives the same rows with %s', async (_, text, options, name) => {
  const warnings = await warningsOf(async () => {
    expect(await read(text, { types, ...options }, name)).toEqual([
      { name: 'Zoë, M.', price: 1234.5, day: new Date('2026-01-31') },
      { name: 'two\nlines', price: -3, day: new Date('2026-02-03') },
      { name: 'Cy', price: null, day: null },
    ]);
  });
  expect(warnings).toEqual([]);
});

test.each<[string | Buffer, RowsOptions, RegExp, string?]>([
  [
    'a,b\n1,01/02/2026',
    { types: { b: 'date' } },
    /line 2: In the column "b", "01\/02\/2026" is ambiguous.*`dateOrder`/,
  ],
  ['a,b\n1,"1,234"', { types: { b: 'number' } }, /ambiguous.*`decimal`/],
  ['a;b\n1;1.234', { types: { b: 'number' } }, /ambiguous.*`decimal`/],
  ['a\n9007199254740993', { types: { a: 'number' } }, /too large.*'bigint'/],
  ['a\n1/2/26', { types: { a: 'date' } }, /century/],
  ['a\n2026-02-30', { types: { a: 'date' } }, /that exist/],
  ['a\n0x10', { types: { a: 'number' } }, /not a number/],
  ['a\nmaybe', { types: { a: 'boolean' } }, /not true, false/],
  ['a,b\n1,2', { types: { c: 'number' } }, /no column "c".*"a", "b"/],
  ['a,b;c\n1,2;3', {}, /ambiguous.*`delimiter`/],
  ['a,b\n1,2,3\n4,5,6', {}, /line 2: The row has 3 cells, but the table has 2/],
  ['name\nSmith, John\nDoe, Jane', {}, /line 2: The row has 2 cells/],
  ['a,b\n1,2\n3', {}, /line 3: The row has 1 cell/],
  ['a,b\n1,"x\n2,y\n', {}, /line 2: A quote is not closed, and so the row takes 2 lines/],
  ['a,b\n1,"x\n2,"y"\n', {}, /line 2: A quoted cell goes on/],
  [Buffer.from('a\nb\né', 'latin1'), {}, /not valid utf-8, in line 3.*`encoding`/],
  [gzipSync('a\n1\n'.repeat(1e5)).subarray(0, 300), {}, /damaged or cut short/],
  ['PK\x03\x04', {}, /Excel/],
  ['{"a":1}\n{"a":', {}, /line 2: The line is not JSON/, 'a.jsonl'],
  ['{"a":"1e400, 1e400","b":1e300}\n{"a":[-1.5E+400]}', {}, /line 2: .*-1.5E\+400.* is too large/, 'a.jsonl'],
  ['[{"a":1}]', {}, /line 1: The line is not an object/, 'a.json'],
  ['{"a":1}', { types: { a: 'bigint' } }, /`types` is for CSV/, 'a'],
  ['', {}, /damaged or cut short/, 'a.parquet'],
])('%j is refused with its cause', async (text, options, message, name) => {
  await expect(read(text, options, name)).rejects.toThrow(message);
});

test('options and other cells settle what is ambiguous, and dates have their usual spellings', async () => {
  const column = async (cells: string[], type: 'date' | 'number', options?: RowsOptions): Promise<unknown[]> =>
    (await read(`a\n${cells.map((cell) => `"${cell}"`).join('\n')}`, { types: { a: type }, ...options })).map(
      ({ a }) => a,
    );
  expect(await column(['1,234'], 'number', { decimal: '.' })).toEqual([1234]);
  expect(await column(['1,234', '2,5', '1 000'], 'number')).toEqual([1.234, 2.5, 1000]);
  const spellings = [
    '01/02/2026',
    '2026/2/1',
    '20260201',
    '1 Feb 2026',
    'February 1, 2026',
    '2026-02-01 01:00+01',
    'Sun, 01 Feb 2026 00:00:00 GMT',
    '1-2-2026 12:00 AM',
  ];
  expect(await column(spellings, 'date', { dateOrder: 'dmy' })).toEqual(spellings.map(() => new Date('2026-02-01')));
});

test('no cell is lost to its name, and a header that is only a guess is warned of', async () => {
  const [row] = await read(',a,a,a_2,__proto__,\n1,2,3,4,5,6');
  expect(Object.entries(row as object).join(' ')).toBe('column_1,1 a,2 a_3,3 a_2,4 __proto__,5 column_6,6');
  for (const text of ['1,Ann\n2,Bob', 'All staff\nname,city\nAnn,Rome', ',,Sales\nid,name,sum\n1,Ann,5'])
    expect(await warningsOf(() => read(text))).toEqual([expect.stringContaining('FANRAY_ROWS_GUESSED')]);
  const dir = writeFiles(freshDir(), { 'a.csv': 'a\n1', 'notes.md': 'Hello\nthere' });
  await expect(all(rows(dir))).rejects.toThrow('notes.md" is not named as a file of rows');
});

test.each(['csv', 'jsonl', 'parquet'] as const)('random tables come back from %s exactly', async (format) => {
  for (const seed of upTo(150)) {
    const random = new Random(seed);
    const { table, types, encoding } = randomTable(random, format, random.below(40));
    const file = join(freshDir(), `a.${format}`);
    await writeRows(file, table, { escapeFormulas: false });
    deepStrictEqual(await all(rows(file, { types, encoding })), table, `seed ${seed}`);
  }
});

test.each(['csv', 'parquet'])(
  'a late column and a wider type are kept in %s, also from an object that is used again',
  async (format) => {
    const file = join(freshDir(), `a.${format}`);
    function* table(): Generator<object> {
      const row = { id: 0, tags: [0], none: null };
      for (; row.id < 100_001; row.tags[0] = ++row.id) yield row;
      yield { late: 'x', id: 0.5, tags: [2n ** 60n], none: 'some' };
    }
    await writeRows(file, table());
    const got = await all(rows(file));
    expect([got.length, got[7], got.at(-1)]).toEqual(
      format === 'csv'
        ? [
            100_002,
            { id: '7', tags: '[7]', none: '', late: '' },
            { id: '0.5', tags: `[${2n ** 60n}]`, none: 'some', late: 'x' },
          ]
        : [
            100_002,
            { id: 7, tags: [7n], none: null, late: null },
            { id: 0.5, tags: [2n ** 60n], none: 'some', late: 'x' },
          ],
    );
  },
);

test('what cannot be written is an error that leaves the old file, and no draft', async () => {
  const dir = writeFiles(freshDir(), { 'a.parquet': 'old' });
  const write = (table: unknown[], overwrite = true): Promise<unknown> =>
    writeRows(join(dir, 'a.parquet'), table as object[], { overwrite });
  await expect(write([{ a: 1 }], false)).rejects.toThrow('`overwrite: true`');
  await expect(write([{ a: { b: 1 } }, { a: { b: 'x' } }])).rejects.toThrow('"a.b" has both numbers and strings');
  await expect(write([{ a: 2n ** 64n }])).rejects.toThrow('more than 64 bits');
  await expect(write([{ a: Promise.resolve() }])).rejects.toThrow('a Promise');
  await expect(write([[1, 2]])).rejects.toThrow('must be an object');
  await expect(write([new Error('failed')])).rejects.toThrow('a row is an error');
  await expect(writeRows(join(dir, 'a.txt'), [])).rejects.toThrow('`format`');
  expect([readdirSync(dir), readFileSync(join(dir, 'a.parquet'), 'utf8')]).toEqual([['a.parquet'], 'old']);
});

test('formulas stay text with a warning, numbers stay numbers, and a source that emits by itself loses nothing', async () => {
  const file = join(freshDir(), 'a.csv');
  async function* table(): AsyncGenerator<object> {
    for await (const line of createInterface(Readable.from(['=1+1\n@x\n-2+3\n-1.5\n']))) yield { '+a': line, b: -2 };
  }
  expect(await warningsOf(() => writeRows(file, table()))).toEqual([expect.stringContaining('escapeFormulas')]);
  expect(readFileSync(file, 'utf8')).toBe("'+a,b\n'=1+1,-2\n'@x,-2\n'-2+3,-2\n-1.5,-2\n");
});

test('only the wanted columns of Parquet are fetched, and a torn file is an error', async () => {
  const [file, random] = [join(freshDir(), 'a.parquet'), new Random(1)];
  await writeRows(
    file,
    upTo(20_000).map((id) => ({ a: id % 2, large: upTo(20).map(() => random.next()), b: id % 3 })),
  );
  const spy = vi.spyOn(Files.prototype, 'read');
  expect((await all(rows(file, { columns: ['b', 'a'] })))[5]).toEqual({ b: 2, a: 1 });
  expect(spy.mock.calls.reduce((sum, [, from, to]) => sum + to - from, 0)).toBeLessThan(50_000);
  spy.mockRestore();
  truncateSync(file, 100_000);
  await expect(all(rows(file))).rejects.toThrow(/a\.parquet" is Parquet that is damaged or cut short/);
});

test('a row that passes a limit is refused under a memory cap', async () => {
  const dir = freshDir();
  writeFileSync(
    join(dir, 'open.csv'),
    Buffer.concat([Buffer.from('a,b\n1,2\n3,"'), Buffer.alloc(80 * 2 ** 20, '4,some more text\n')]),
  );
  writeFileSync(join(dir, 'wide.csv'), Buffer.concat([Buffer.from('a,b\n1,2\n'), Buffer.alloc(30 * 2 ** 20, ',')]));
  const code = `const { rows, stream } = require('fanray');
    (async () => { for (const name of ['open', 'wide']) for (const read of [rows, stream.rows])
      try { for await (const row of read(process.argv[1] + '/' + name + '.csv')); } catch (error) { console.log(error.message); } })();`;
  const { stdout } = await start(process.execPath, ['--max-old-space-size=200', '-e', code, dir]).ended;
  expect(stdout).toMatch(
    /^(.*line 3: The row is longer than the limit of 64 MiB.*\n){2}(.*line 3: The row has more cells than.*\n){2}$/,
  );
});

test.each<[string, RowsOptions?]>([
  ['genres\nAction|Comedy|Drama\nHorror|Crime|War\n', { header: true }],
  ['note\nsize;large\nweight;12\nheight;30\n'],
  ['Sales report, March\n\nname,amount\nBob,1\nAl,2\n'],
  ['Account,Main\nCurrency,EUR\n\nday,amount\nMonday,1\n'],
])('the header of %j is told to be a guess', async (text, options) => {
  expect(await warningsOf(() => read(text, options))).toEqual([expect.stringMatching(/ROWS_GUESSED.*`skipLines`/)]);
});

test('decimal commas are no delimiters, and a column has one decimal mark', async () => {
  expect(await read('Weight, kg;Price, EUR\n1,5;2,5\n')).toEqual([{ 'Weight, kg': '1,5', 'Price, EUR': '2,5' }]);
  expect(await read('1,5;2,5\n3,25;4,75\n', { header: ['a', 'b'] })).toMatchObject([{ a: '1,5' }, { b: '4,75' }]);
  await expect(read('Last, first;Town, state\nLee, Al;Ely, NV\n')).rejects.toThrow('`delimiter`');
  const typed = { types: { amount: 'number' } } as const;
  await expect(read(`id,amount\n${'a,1.234\n'.repeat(20_000)}b,"2.345,50"\n`, typed)).rejects.toThrow('`decimal`');
  await expect(read('id,amount\na,9007199254740993.0\n', typed)).rejects.toThrow("'bigint'");
});

test("other programs' folders are no rows, and a pattern does not hide that parts are missing", async () => {
  const part = '{"a":1}\n';
  const dir = writeFiles(freshDir(), { 'part-0.jsonl': part, '_temporary/0/part-0.jsonl': part });
  expect([await all(rows(dir)), await all(rows(join(dir, '_temporary')))]).toEqual([[{ a: 1 }], [{ a: 1 }]]);
  writeFiles(dir, { _UNFINISHED: '' });
  expect(await warningsOf(() => all(rows(join(dir, '*.jsonl'))))).toEqual([expect.stringContaining('not finished')]);
  await expect(all(rows(writeFiles(freshDir(), { '_delta_log/0.json': part })))).rejects.toThrow('Delta table');
});

test('a column that is only in the names of folders is not lost silently', async () => {
  const dir = writeFiles(freshDir(), { 'year=2026/part-0.jsonl': '{"a":1}\n' });
  expect(await warningsOf(() => all(rows(join(dir, 'year=2026'))))).toEqual([]);
  expect(await warningsOf(() => all(rows(dir, { columns: ['a'] })))).toEqual([]);
  expect(await warningsOf(() => all(rows(dir)))).toEqual([expect.stringContaining('named for the values of "year"')]);
});

test('writeRows tells of reading its own output and of opaque objects, and keeps the mode of what it replaces', async () => {
  const dir = writeFiles(freshDir(), { 'a.csv': 'x\n1\n', 'merged.csv': 'x\n1\n' });
  const merged = join(dir, 'merged.csv');
  chmodSync(merged, 0o600);
  expect(await warningsOf(() => writeRows(merged, rows(join(dir, '*.csv')), { overwrite: true }))).toEqual([
    expect.stringContaining('adds its own rows again'),
  ]);
  expect(statSync(merged).mode & 0o777).toBe(0o600);
  const table = [{ query: new URLSearchParams('a=1') }];
  expect(await warningsOf(() => writeRows(join(dir, 'b.jsonl'), table))).toEqual([
    expect.stringContaining('no fields'),
  ]);
});
