// Squares `items` under a checkpoint. Until the mark `open` is made, items from `gateAt` on wait.
import { imap } from 'fanray';
import { mark, untilMarked } from '../support/marks.mjs';

const { dir, gateAt, items, options } = JSON.parse(process.argv[2]);

async function square(x) {
  mark(dir, x);
  if (x >= gateAt) await untilMarked(dir, 'open');
  return x * x;
}

const results = [];
const iterable = imap(square, items, options);
for await (const result of iterable) results.push(result);
console.log(JSON.stringify({ results, stats: iterable.stats }));
