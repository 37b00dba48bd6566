import { deepStrictEqual } from 'node:assert';
import { existsSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { type BadRow, CheckpointError, imap, lines, map, range, rows, stream, submit, writeRows } from 'fanray';
import { expect, test, vi } from 'vitest';
import { Random } from '../simulation/random.js';
import { freshDir, freshName } from '../support/folders.js';
import { mark, marks, until } from '../support/marks.mjs';
import { usePlaces } from '../support/places.js';
import { output, script, start } from '../support/programs.js';
import { all, rejection, upTo } from '../support/results.js';
import { randomTable } from '../support/tables.js';
import { warningsOf } from '../support/warnings.js';

const PLACES = usePlaces();
const [[, inFolder], [, inS3]] = PLACES;

test.each(['csv', 'jsonl', 'parquet'] as const)(
  'random tables are read back from %s at random chunk sizes, and written again',
  async (format) => {
    for (const seed of upTo(4)) {
      const random = new Random(seed);
      const { table, types, encoding } = randomTable(random, format, 1 + random.below(300));
      const place = await (seed % 2 === 0 ? inFolder : inS3)({});
      const file = `${place}table.${format}${format !== 'parquet' && seed === 3 ? '.gz' : ''}`;
      expect(await writeRows(file, table, { escapeFormulas: false })).toEqual({ rows: table.length, files: [file] });
      const read = stream.rows(file, { types, encoding, chunkBytes: 500 + random.below(3000) });
      deepStrictEqual(await read.toArray(), table, `seed ${seed}`);
      const written = await read.writeRows(`${place}parts`, {
        format,
        escapeFormulas: false,
        gzip: format !== 'parquet' && seed === 1,
      });
      expect(written.rows).toBe(table.length);
      deepStrictEqual(await all(rows(`${place}parts/`, { types, encoding })), table, `seed ${seed}`);
    }
  },
);

test.each(['a.csv', 'a.csv.gz', 'lines.gz'])('chunkBytes holds for %s, whoever reads the file', async (name) => {
  const random = new Random(1);
  const ids = upTo(150).map(() => `x${random.below(1e8)}`.padEnd(9, 'y'));
  const isCsv = name.includes('csv');
  const text = isCsv ? `id\n${ids.map((id) => `"${id.replace('x', '\n')}"\n`).join('')}` : ids.join('\n');
  const folder = await inFolder({ [name]: name.endsWith('gz') ? gzipSync(text) : text });
  const source = isCsv
    ? stream.rows<{ id: string }>(folder + name, { chunkBytes: 500 }).map(({ id }) => id.replace('\n', 'x'))
    : stream.textFile(folder + name, { chunkBytes: 500 });
  const { files } = await source.map((id) => ({ id })).writeRows(`${folder}out`, { format: 'jsonl' });
  const parts = await Promise.all(files.map((file) => all(rows(file))));
  expect(parts.flat()).toEqual(ids.map((id) => ({ id })));
  expect(Math.max(...parts.map(({ length }) => length))).toBeLessThanOrEqual(50);
});

test.each(PLACES)('wildcards choose files in %s, and a file that has such a name wins', async (_, save) => {
  const names = [
    '2025/a.csv',
    '2026/01/a.csv',
    '2026/01/b.jsonl',
    '2026/02/[c].csv',
    '2026/_SUCCESS',
    'odd{1,2}.csv',
    'odd1.csv',
  ];
  const textOf = (name: string): string =>
    name.endsWith('csv') ? `name\n"${name}"` : name.endsWith('l') ? JSON.stringify({ name }) : '';
  const place = await save(Object.fromEntries(names.map((name) => [name, textOf(name)])));
  const found = async (pattern: string): Promise<number[]> =>
    (await all(rows<{ name: string }>(place + pattern))).map(({ name }) => names.indexOf(name));
  expect(
    await Promise.all(
      ['*/a.csv', '2*/**/*.csv', '2026/*/*.{csv,jsonl}', '202*', '*/*/[c].csv', 'odd{1,2}.csv'].map(found),
    ),
  ).toEqual([[0], [0, 1, 3], [1, 2, 3], [0, 1, 2, 3], [3], [5]]);
  expect(await all(lines(`${place}*5/*`))).toEqual(['name', '"2025/a.csv"']);
  expect(await stream.rows(`${place}**/b.*`).toArray()).toEqual([{ name: names[2] }]);
  await expect(found('*.tsv')).rejects.toThrow('that matches');
});

test.each(PLACES)(
  'a bad row in %s is an error with its line, or is told to the script and skipped',
  async (_, save) => {
    const good = upTo(300).map((x) => `${x},"two\nlines"\n`);
    const file = `${await save({ 'a.csv': `id,note\n${good.join('')}1,2,3\n${good.join('')}x,y\n9,"open\n` })}a.csv`;
    await expect(stream.rows(file, { chunkBytes: 999 }).parallelism(1).toArray()).rejects.toThrow(
      /a\.csv", line 602: The row has 3 cells/,
    );
    const told: BadRow[] = [];
    const options = { types: { id: 'number' }, chunkBytes: 999, onBadRow: (row: BadRow) => told.push(row) } as const;
    expect(await stream.rows(file, options).toArray()).toHaveLength(600);
    expect(told).toMatchObject([
      { file, line: 602, text: '1,2,3' },
      { line: 1203, cause: expect.stringContaining('not a number') },
      { line: 1204, cause: expect.stringContaining('not closed') },
    ]);
  },
);

test.each(PLACES)('the parts in %s get one schema, and replace others only if that is asked for', async (_, save) => {
  const place = await save({});
  const table = upTo(200).map((id) => (id < 150 ? { id, late: null } : { id: id + 0.5, late: 'yes', more: [id] }));
  for (const format of ['parquet', 'csv'] as const) {
    const { files } = await stream.from(table).writeRows(place + format, { format, epochSize: 60 });
    expect(Object.keys((await all(rows(files[0] as string)))[0] as object)).toEqual(['id', 'late', 'more']);
    expect((await all(rows(`${place}${format}/`))).map(({ id }) => Number(id))).toEqual(table.map(({ id }) => id));
  }
  const folder = `${place}csv/`;
  await expect(stream.of({ a: 1 }).writeRows(folder, { format: 'csv' })).rejects.toThrow('`overwrite: true`');
  for (const source of [stream.rows(folder), stream.from(rows(`${place}*/part-*`))])
    await expect(source.writeRows(folder, { format: 'csv', overwrite: true })).rejects.toThrow('while it reads');
  await expect(stream.of(1).writeRows(folder, { format: 'csv', overwrite: true })).rejects.toThrow('must be an object');
  expect(await all(rows(folder))).toHaveLength(200);
  await stream.of({ a: 1 }).writeRows(folder, { format: 'jsonl', overwrite: true });
  expect(await all(rows(folder))).toEqual([{ a: 1 }]);
});

test.each(PLACES)('a stream whose script is killed again and again writes each row once to %s', async (_, save) => {
  const [dir, checkpoint, random] = [freshDir(), freshName(), new Random(1)];
  const place = await save({
    'in.csv': `id,note\n${upTo(1500)
      .map((id) => `${id},"a\nb"\n`)
      .join('')}`,
  });
  const args = script('writing-parts', { place, checkpoint, dir });
  for (const round of upTo(3)) {
    const before = marks(dir).length;
    const { child, ended } = start(process.execPath, args);
    await until(() => marks(dir).length > before + 350 + random.below(100) + round);
    child.kill('SIGKILL');
    await ended;
  }
  const written = JSON.parse(await output(process.execPath, args));
  const read = (): Promise<unknown[]> => all(rows(`${place}out/`)).then((table) => table.map(({ id }) => id));
  expect(await warningsOf(async () => expect(await read()).toEqual(upTo(1500)))).toEqual([]);
  const count = marks(dir).length;
  expect([JSON.parse(await output(process.execPath, args)), marks(dir).length, written.rows]).toEqual([
    written,
    count,
    1500,
  ]);
  expect(count).toBeLessThan(4000);
});

test('a folder that a stream has not finished is read with a warning, and its checkpoint misses a part that is gone', async () => {
  const [folder, checkpoint] = [await inFolder({}), freshName()];
  const write = (): Promise<unknown> =>
    stream
      .from(upTo(100))
      .map((id) => (id === 99 ? JSON.parse('{') : { id }))
      .writeRows(folder, { format: 'csv', checkpoint, epochSize: 5 });
  await expect(write()).rejects.toThrow('SyntaxError');
  expect(await warningsOf(() => all(rows(folder)))).toEqual([expect.stringContaining('has not finished')]);
  rmSync(`${folder}part-0000000.csv`);
  expect(await rejection(write())).toBeInstanceOf(CheckpointError);
});

test("a map's results go to a file, which does not appear if an item fails, and workers read and write rows too", async () => {
  const [folder, prefix] = [await inFolder({}), await inS3({})];
  const failing = imap((x: number) => (x === 900 ? JSON.parse('{') : { x }), range(1000));
  await expect(writeRows(`${folder}a.csv`, failing)).rejects.toThrow('SyntaxError');
  expect(existsSync(`${folder}a.csv`)).toBe(false);
  await writeRows(
    `${folder}deep/a.csv`,
    imap((x: number) => ({ x }), range(3)),
  );
  expect(readFileSync(`${folder}deep/a.csv`, 'utf8')).toBe('x\n0\n1\n2\n');
  const roundTrip = async (file: string): Promise<unknown> => {
    await writeRows(file, [{ id: 2n ** 62n }]);
    for await (const { id } of rows(file)) return id;
  };
  expect(await map(roundTrip, [`${prefix}a.parquet`])).toEqual([2n ** 62n]);
  await expect(writeRows(`${prefix}a.parquet`, [])).rejects.toThrow('exists');
});

test('a job reads rows in S3 by itself', async () => {
  const prefix = await inS3({ 'a.csv': 'x;y\n1,5;a\n1,5;a\n' });
  await writeRows(`${prefix}b.parquet`, [{ x: 4 }]);
  for (const [source, expected] of [
    [rows(`${prefix}*.csv`, { types: { x: 'number' } }), [3, 3]],
    [rows(`${prefix}*.parquet`), [8]],
  ] as const) {
    const job = await submit(({ x }) => 2 * Number(x), source, { name: freshName() });
    expect(await all(job.results())).toEqual(expected);
  }
});

test.each(PLACES)('a checkpoint does not go on in %s that another stream has written', async (_, save) => {
  const [place, dir] = [await save({}), freshDir()];
  const failsLate = async (row: Record<string, unknown>): Promise<object> => {
    if (row.id !== 199) return row;
    await until(() => marks(dir).length > 0);
    throw new Error('late');
  };
  const read = stream.from(upTo(200).map((id) => ({ id })));
  const [out, options] = [`${place}out/`, { format: 'jsonl', epochSize: 50, checkpoint: freshName() } as const];
  const failing = rejection(read.map(failsLate).writeRows(out, options));
  await warningsOf(() =>
    vi.waitUntil(async () => (await all(rows(out)).catch(() => [])).length > 0, { timeout: 60_000 }),
  );
  mark(dir, 'published');
  await failing;
  await read.writeRows(out, { format: 'jsonl', overwrite: true });
  await expect(read.map(failsLate).writeRows(out, options)).rejects.toThrow('Another stream has written');
});

test('two streams cannot share a folder, and none replaces what it reads through a link or a generator', async () => {
  const dir = freshDir();
  const [out, options] = [`${dir}/out`, { format: 'jsonl', overwrite: true } as const];
  const both = await Promise.allSettled([1, 2].map((id) => stream.of({ id }).writeRows(out, { format: 'jsonl' })));
  expect(both.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
  symlinkSync(out, `${dir}/latest`);
  await expect(stream.rows(`${dir}/latest`).writeRows(out, options)).rejects.toThrow('while it reads');
  async function* forEver(): AsyncGenerator<object> {
    for await (const row of rows(out)) for (;;) yield row;
  }
  await expect(stream.from(forEver()).writeRows(out, options)).rejects.toThrow('while it reads');
  expect(await all(rows(out))).toHaveLength(1);
});
