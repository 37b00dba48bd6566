import { expect, test } from 'vitest';
import { Capacity, type Nesting } from '../../src/driver/capacity.js';
import { mayStartWork } from '../../src/shipping/bundle/nesting.js';

/** Starts batches for as long as there is room, and says how many that was. */
function startAll(capacity: Capacity, nesting: Nesting, thenWait = false): number {
  const started = [];
  while (capacity.roomFor(undefined, nesting) > 0 && !capacity.isFull)
    started.push(capacity.reserve({ cap: 0, used: 0 }, undefined, 1, { ...nesting }));
  if (thenWait) for (const reservation of started) reservation.change('waiting');
  return started.length;
}

const limitedTo = (count: number): Capacity => new Capacity({}, { count, remedy: '' });

test.each([
  [10, [5, 1, 1, 1]],
  [1000, [500, 247, 124, 62]],
])('at a limit of %i, each level of parents leaves room for the next', (limit, widths) => {
  const capacity = limitedTo(limit);
  expect(widths.map((_, depth) => startAll(capacity, { depth, isParent: true }, true))).toEqual(widths);
});

test('work that does not wait has all the workers that are left, and work that is unlikely to all but one', () => {
  const widthOf = (nesting: Omit<Nesting, 'depth'>): number => {
    const capacity = limitedTo(10);
    startAll(capacity, { depth: 0, isParent: true }, true);
    return startAll(capacity, { depth: 1, ...nesting });
  };
  expect([widthOf({ isParent: false }), widthOf({ isParent: true, isUnlikelyToWait: () => true })]).toEqual([5, 4]);
});

test('children that each have a map of their own start beside those that have run for a while', () => {
  const capacity = limitedTo(10);
  startAll(capacity, { depth: 0, isParent: true }, true);
  let hasRunLong = false;
  startAll(capacity, { depth: 1, isParent: true, isUnlikelyToWait: () => hasRunLong });
  expect(startAll(capacity, { depth: 1, isParent: true })).toBe(0);
  hasRunLong = true;
  expect(startAll(capacity, { depth: 1, isParent: true })).toBe(1);
});

test.each([
  ['import { "map" as map } from "fanray-request:0/fanray";', true],
  ["import {\n  context,\n  imap as each,\n} from 'fanray';", true],
  ["const fanray = require('fanray');", true],
  ['(x) => leaf.remote(x)', true],
  ['import { "lines" as lines } from "fanray-request:0/fanray"; rows.map(String);', false],
  ["const { context, perWorker } = require('fanray');", false],
])('whether %j may start work is %s', (text, expected) => {
  expect(mayStartWork([text])).toBe(expected);
});
