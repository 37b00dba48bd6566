import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Readable, Transform } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { imap, map, Pool, shutdown, stream } from 'fanray';
import { beforeEach, expect, test } from 'vitest';
import { freshDir, writeFiles } from '../support/folders.js';
import { drain, upTo } from '../support/results.js';

// Each call is then the first of its runtime, and has to wait for that to start.
beforeEach(shutdown);

const fileOf = (count: number): string => join(writeFiles(freshDir(), { lines: upTo(count).join('\n') }), 'lines');
const linesOf = (count: number) => createInterface({ input: createReadStream(fileOf(count)) });

const CALLS: [string, (input: AsyncIterable<string>) => Promise<unknown[]>][] = [
  ['map', (input) => map(Number, input)],
  ['a pool', (input) => new Pool().map(Number, input)],
  ['a stream', (input) => stream.from(input).map(Number).toArray()],
];

test.each([10, 200_000])('map gets all %i lines of a readline interface', async (count) => {
  expect(await map(Number, linesOf(count))).toEqual(upTo(count));
});

test.each(CALLS)('%s gets every line through a generator that wraps the interface', async (_, call) => {
  async function* trimmed(lines: AsyncIterable<string>): AsyncGenerator<string> {
    for await (const line of lines) yield line.trim();
  }
  expect(await call(trimmed(linesOf(5000)))).toEqual(upTo(5000));
});

test('imap and stream.from keep the lines until they are asked for', async () => {
  const [results, numbers] = [imap(Number, linesOf(5000)), stream.from(linesOf(5000)).map(Number)];
  await sleep(100);
  expect([(await drain(results)).results, await numbers.toArray()]).toEqual([upTo(5000), upTo(5000)]);
});

test.each(['before', 'after'])('a parser with a `data` listener from %s the call gives every row', async (when) => {
  const rows = Readable.from(upTo(50_000)).pipe(
    new Transform({ objectMode: true, transform: (id, _, done) => done(null, { id }) }),
  );
  let counted = 0;
  if (when === 'before') rows.on('data', () => counted++);
  const results = imap(({ id }: { id: number }) => id, rows);
  if (when === 'after') rows.on('data', () => counted++);
  await sleep(50);
  expect([(await drain(results)).results, counted]).toEqual([upTo(50_000), 50_000]);
});

test.each(CALLS)('%s rejects with the error of a file that is missing', async (_, call) => {
  await expect(call(createReadStream('missing'))).rejects.toThrow('ENOENT');
  await expect(call(createInterface({ input: createReadStream('missing') }))).rejects.toThrow('ENOENT');
});

test('an interface that was spent before the call is an error, and not a hang', async () => {
  const lines = linesOf(3);
  await new Promise((resolve) => lines.on('close', resolve));
  await expect(map(Number, lines)).rejects.toThrow('had given all its lines before the call');
});

test('a collection is taken as it is at the call', async () => {
  const [array, set, typed] = [[1, 2], new Set([1, 2]), Int32Array.of(1, 2)];
  const calls = [map(String, array), map(String, set), map(String, typed), stream.from(array).map(String).toArray()];
  array.length = 0;
  set.clear();
  typed.fill(0);
  expect(await Promise.all(calls)).toEqual(calls.map(() => ['1', '2']));
});

test('a lazy source is not read before its results are asked for', async () => {
  let reads = 0;
  async function* counted(): AsyncGenerator<number> {
    yield ++reads;
  }
  const calls = [imap(String, counted()), imap(String, Readable.from(counted())), stream.from(counted()).values()];
  await sleep(50);
  expect(reads).toBe(0);
  for (const call of calls) await call.return?.();
  expect(reads).toBe(0);
});
