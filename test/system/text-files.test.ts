import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { lines } from 'fanray';
import { expect, test } from 'vitest';
import { Files } from '../../src/files/files.js';
import { linesOf, MAX_LINE_BYTES } from '../../src/files/text/block.js';
import { formOf } from '../../src/files/text/form.js';
import { readByteRange } from '../../src/files/text/reading.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { LINES, savedWays } from '../support/texts.js';

const save = (bytes: string | Buffer): string => join(writeFiles(freshDir(), { 'the.txt': bytes }), 'the.txt');

async function read(path: string, encoding?: string): Promise<string[]> {
  const all: string[] = [];
  for await (const line of lines(path, { encoding })) all.push(line);
  return all;
}

async function readInRanges(bytes: Buffer, size: number, encoding?: string, path = save(bytes)): Promise<string[]> {
  const [file, form] = [{ path, name: '', size: bytes.length }, formOf(path, bytes, encoding)];
  const starts = Array.from({ length: Math.ceil(bytes.length / size) }, (_, nth) => nth * size);
  return (
    await Promise.all(starts.map((from) => readByteRange(new Files({}), file, form, [from, from + size])))
  ).flatMap(linesOf);
}

test.each(savedWays(LINES))('%s gives each line once, whole and at every chunk size', async (name, bytes, encoding) => {
  const path = save(bytes);
  expect(await read(path, encoding)).toEqual(LINES);
  for (let size = 1; size <= bytes.length && !name.startsWith('gzip'); size++)
    expect([size, await readInRanges(bytes, size, encoding, path)]).toEqual([size, LINES]);
});

test.each([
  ['', []],
  ['\ufeff', []],
  ['\n', ['']],
  ['\r', ['']],
  ['\ufeff\r\n\n\r', ['', '', '']],
  ['a\0b', ['a\0b']],
])('%j has the lines %j', async (text, expected) => {
  expect([await read(save(text)), await readInRanges(Buffer.from(text), 1)]).toEqual([expected, expected]);
});

test('lines longer than any read, and breaks that lie across two reads, are found', async () => {
  const long = ['x'.repeat(65_535), 'é'.repeat(300_000), 'y'];
  for (const [, bytes, encoding] of savedWays(long)) expect(await read(save(bytes), encoding)).toEqual(long);
  expect(await readInRanges(Buffer.from(long.join('\r\n')), 5000)).toEqual(long);
});

test('a code page is read by the option, and without it is an error that names the file, the place and the option', async () => {
  const path = save(Buffer.from([0x61, 0x0a, 0x80, 0x93, 0xe9]));
  expect(await read(path, 'windows-1252')).toEqual(['a', '€“é']);
  await expect(read(path)).rejects.toThrow(
    /the\.txt" is not valid utf-8, in the line that starts at byte 2.*`encoding`/,
  );
  await expect(read(save(Buffer.from('привет мир\n', 'utf16le')))).rejects.toThrow("`encoding` to 'utf-16le'");
  await expect(read(save(Buffer.from([0xff, 0xfe, 0x61, 0, 0x62])))).rejects.toThrow('not valid utf-16le');
  await expect(read(save(gzipSync('some text').subarray(0, 15)))).rejects.toThrow(
    /the\.txt" is gzip that is damaged or cut short/,
  );
  expect(() => lines(path, { encoding: 'base64' })).toThrow('TextDecoder');
});

test('a line over the limit is refused by name, and one at it is not', async () => {
  const line = Buffer.alloc(MAX_LINE_BYTES + 1, 'x');
  await expect(read(save(line))).rejects.toThrow(/the\.txt" has a line.*64 MiB/);
  await expect(readInRanges(line, 2 ** 25)).rejects.toThrow('64 MiB');
  expect((await read(save(line.subarray(1)))).map(({ length }) => length)).toEqual([MAX_LINE_BYTES]);
});

test('a folder is read in the order of its names, without hidden files, and through links', async () => {
  const dir = writeFiles(freshDir(), { 'b/c.txt': 'c', 'a.txt': 'a', '.DS_Store': Buffer.of(0xff), empty: '' });
  symlinkSync(dir, join(dir, 'b/loop'));
  symlinkSync(join(dir, 'a.txt'), join(dir, 'z'));
  expect(await read(dir)).toEqual(['a', 'c', 'a']);
  await expect(read(join(dir, 'absent'))).rejects.toThrow('There is no file or folder at');
});
