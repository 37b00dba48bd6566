import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { lines, map, s3Objects, stream } from 'fanray';
import { expect, test } from 'vitest';
import { Random } from '../simulation/random.js';
import { freshDir, writeFiles } from '../support/folders.js';
import { outputs, randomPipeline } from '../support/pipelines.js';
import { usePlaces } from '../support/places.js';
import { upTo } from '../support/results.js';
import { LINES, savedWays } from '../support/texts.js';

const PLACES = usePlaces();
const [, [, upload]] = PLACES;

test.each(PLACES)('a word count is the same for each way of saving a text, in %s', async (_, save) => {
  const ways = savedWays(LINES);
  const place = await save({
    ...Object.fromEntries(ways.map(([name, bytes]) => [`${name} #?%20.txt`, bytes])),
    empty: '',
  });
  const expected = new Map<string, number>();
  for (const word of LINES.flatMap((line) => line.split(' '))) expected.set(word, (expected.get(word) ?? 0) + 1);
  const texts = ways.map(([name, , encoding], way) =>
    stream
      .textFile(`${place}${name} #?%20.txt`, { encoding, chunkBytes: 251 })
      .flatMap((line) => line.split(' ').map((word) => [way, word, 1] as const)),
  );
  const counts = await stream
    .textFile(`${place}empty`)
    .flatMap((): (readonly [number, string, 1])[] => [[-1, '', 1]])
    .union(...texts)
    .keyBy(([way, word]) => [way, word])
    .reduce((a, b) => [a[0], a[1], a[2] + b[2]] as const, { emit: 'final' })
    .toArray();
  expect(counts).toHaveLength(ways.length * expected.size);
  for (const [, word, count] of counts) expect(count).toBe(expected.get(word));
});

test.each(PLACES)('lines keep their order over files, ranges and a large gzip file, in %s', async (_, save) => {
  const noise = upTo(130).map(() => randomBytes(2 ** 16).toString('hex'));
  const place = await save({
    'a.txt': upTo(20_000).join('\r\n'),
    'b/c.gz': gzipSync(noise.join('\n'), { level: 1 }),
    d: 'last',
  });
  const starts = await stream
    .textFile(place)
    .map((line) => line.slice(0, 12) + line.length)
    .toArray();
  expect(starts).toEqual(
    [...upTo(20_000).map(String), ...noise, 'last'].map((line) => line.slice(0, 12) + line.length),
  );
});

test.each(upTo(2))(
  'random pipeline %i over a file, at a random chunk size, gives what plain array methods do',
  async (seed) => {
    const [random, expected] = [new Random(seed + 5), upTo(80)];
    const text = stream.textFile(writeFiles(freshDir(), { numbers: expected.join('\r\n') }), {
      chunkBytes: 30 + random.below(90),
    });
    const pipeline = randomPipeline(random, { stream: text.map(Number), expected, isOrdered: true, steps: [] });
    const [actual, wanted] = outputs(pipeline, await pipeline.stream.toArray());
    expect(actual, pipeline.steps.join()).toEqual(wanted);
  },
);

test('a prefix of more than 1,000 keys is listed and read whole, and a worker can read the lines of an object', async () => {
  const names = upTo(1010).map((x) => String(x).padStart(4, '0'));
  const place = await upload({
    ...Object.fromEntries(names.map((name) => [name, name.endsWith('9') ? name : ''])),
    'folder/': '',
  });
  const filled = names.filter((name) => name.endsWith('9'));
  expect(await stream.textFile(place).toArray()).toEqual(filled);
  const firstLines = await map(async ({ url, size }) => {
    if (size > 0) for await (const line of lines(url)) return line;
    return undefined;
  }, s3Objects(place));
  expect([firstLines.length, firstLines.filter(Boolean)]).toEqual([1010, filled]);
});

test('bytes that are not valid, and a place that is not there, are errors that name it', async () => {
  const dir = writeFiles(freshDir(), { 'latin.txt': Buffer.from('caf\xe9', 'latin1') });
  await expect(stream.textFile(dir).toArray()).rejects.toThrow(/latin\.txt" is not valid utf-8.*`encoding`/);
  expect(await stream.textFile(dir, { encoding: 'latin1' }).toArray()).toEqual(['café']);
  await expect(stream.textFile(join(dir, 'absent')).toArray()).rejects.toThrow('There is no file or folder at');
  await expect(stream.textFile(`${await PLACES[1][1]({})}absent`).toArray()).rejects.toThrow(
    'There is no object at or under',
  );
  expect(() => stream.textFile('https://example.invalid/a.txt')).toThrow('expected a path');
});
