// Squares `count` numbers, each taking `ms` and carrying `bytes` both ways, and says whether every result was right.
import { setTimeout as sleep } from 'node:timers/promises';
import { imap, range } from 'fanray';
import { mark } from '../support/marks.mjs';

const { count, ms = 0, bytes = 0, dir, options } = JSON.parse(process.argv[2]);

async function square([x, padding]) {
  if (dir) mark(dir, x);
  return [await sleep(ms, x * x), padding];
}

const results = imap(
  square,
  Array.from(range(count), (x) => [x, Buffer.alloc(bytes, x)]),
  options,
);
let right = 0;
try {
  for await (const [square, padding] of results)
    if (square === right ** 2 && padding.equals(Buffer.alloc(bytes, right))) right++;
  console.log(JSON.stringify({ right, stats: results.stats }));
} catch ({ name, message }) {
  console.log(JSON.stringify({ right, error: `${name}: ${message}` }));
}
