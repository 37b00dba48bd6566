// Maps the sample values under a checkpoint, checks the results, and prints the stats. The stored fixtures of each
// format were made by this script, so what its function does must never change.
import { deepStrictEqual } from 'node:assert';
import { imap, range, registerClass, TaskError } from 'fanray';
import { LABEL } from '../fixtures/label.mjs';
import { sampleValues } from '../support/sample-values.mjs';

const { count = sampleValues().length } = JSON.parse(process.argv[2]);
const LIMITS = { failAt: 7 };

function wrap(value) {
  if (value === LIMITS.failAt) throw Object.assign(new RangeError('seven'), { stack: 'RangeError: seven' });
  return { [LABEL]: value };
}

class Point {
  static ORIGIN = new Point(0);
  #x;

  constructor(x) {
    this.#x = x;
  }

  get x() {
    return this.#x;
  }
}

// Format 1 had 31 samples, and no instances.
const instances = count > 31 ? [new Point(1), Point.ORIGIN, new URLSearchParams('a=1')] : [];
if (count > 31)
  registerClass(URLSearchParams, { name: 'query', encode: String, decode: (text) => new URLSearchParams(text) });

// Enough numbers for an index blob, and a repeat among them.
const items = [...sampleValues().slice(0, count), ...instances, ...range(300), 1];
const options = {
  checkpoint: 'Zoë/samples',
  safeExceptions: true,
  replayErrors: true,
  batchSize: 250,
  adaptiveTailBatching: false,
};
const results = imap((value) => wrap(value), items, options);
for (const item of items) {
  const { value: result } = await results.next();
  if (item === LIMITS.failAt) deepStrictEqual([result instanceof TaskError, result.cause.message], [true, 'seven']);
  else deepStrictEqual([result, result[LABEL]?.x], [wrap(item), item?.x]);
}
deepStrictEqual((await results.next()).done, true);
console.log(JSON.stringify({ ...results.stats, items: items.length }));
