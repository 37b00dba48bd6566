// The word count, as a stream and as a plain loop.
import { createReadStream, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { isDeepStrictEqual } from 'node:util';
import { deserialize, serialize } from 'node:v8';
import { stream } from 'fanray';
import { peakBytes } from './memory.mjs';
import { settings } from './workloads.mjs';

const { system, text, options } = settings();

function withStream(path) {
  return stream
    .textFile(path)
    .flatMap((line) => line.split(' '))
    .map((word) => [word, 1])
    .keyBy(([word]) => word)
    .reduce((a, b) => [a[0], a[1] + b[1]], { emit: 'final', associative: true, ...options })
    .toArray();
}

async function withLoop(path) {
  const counts = new Map();
  for await (const line of createInterface({ input: createReadStream(path), crlfDelay: Number.POSITIVE_INFINITY }))
    for (const word of line.split(' ')) counts.set(word, (counts.get(word) ?? 0) + 1);
  return counts;
}

/** The stream's own functions with no engine, which make two arrays for each word. Two cores could halve this at best. */
async function withFunctions(path) {
  const pairs = new Map();
  for await (const line of createInterface({ input: createReadStream(path), crlfDelay: Number.POSITIVE_INFINITY })) {
    for (const word of line.split(' ')) {
      const [pair, cell] = [[word, 1], pairs.get(word)];
      if (cell === undefined) pairs.set(word, { pair });
      else cell.pair = [cell.pair[0], cell.pair[1] + pair[1]];
    }
  }
  return Array.from(pairs.values(), ({ pair }) => pair);
}

/** The same, with the pairs encoded and decoded a thousand at a time, as a shuffle has them. */
async function withSerializer(path) {
  const cells = new Map();
  const waiting = [];
  const shuffle = () => {
    for (const pair of deserialize(serialize(waiting.splice(0)))) {
      const cell = cells.get(pair[0]);
      if (cell === undefined) cells.set(pair[0], { pair });
      else cell.pair = [cell.pair[0], cell.pair[1] + pair[1]];
    }
  };
  for await (const line of createInterface({ input: createReadStream(path), crlfDelay: Number.POSITIVE_INFINITY }))
    for (const word of line.split(' ')) if (waiting.push([word, 1]) === 1000) shuffle();
  shuffle();
  return Array.from(cells.values(), ({ pair }) => pair);
}

const count = system === 'loop' ? ({ withFunctions, withSerializer }[options?.floor] ?? withLoop) : withStream;
await count(`${text}.warm`);
const startedAt = performance.now();
const counts = await count(text);
const measured = { ms: performance.now() - startedAt, peakBytes: peakBytes() };
if (!isDeepStrictEqual(new Map(counts), new Map(JSON.parse(readFileSync(`${text}.json`, 'utf8')))))
  throw new Error('A count is wrong.');
console.log(JSON.stringify(measured));
