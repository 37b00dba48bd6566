import fc from 'fast-check';
import { expect, test } from 'vitest';
import { IntervalSet, intervalsOf, numbersIn } from '../../src/common/intervals.js';
import { NO_HISTORY } from '../../src/driver/batch.js';
import { advance, type JournalEntry, NO_WORK } from '../../src/jobs/store/journal.js';
import { upTo } from '../support/results.js';

const someNumbers = fc.subarray(upTo(24));

test('a set of intervals agrees with a set of numbers', () => {
  const property = fc.property(fc.array(someNumbers), someNumbers, (added, asked) => {
    const [set, plain] = [new IntervalSet(), new Set(added.flat())];
    for (const numbers of added) set.add(intervalsOf(numbers));
    expect(set.intervals).toEqual(intervalsOf([...plain].sort((a, b) => a - b)));
    expect([...numbersIn(set.missing(intervalsOf(asked)))]).toEqual(asked.filter((x) => !plain.has(x)));
    expect(asked.map((x) => set.has(x))).toEqual(asked.map((x) => plain.has(x)));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

const attempt = (number: number) => ({ execution: { id: 'a', partitions: 1 }, number });
const sent = (number: number, ...items: number[]): JournalEntry => ({
  is: 'sent',
  attempt: attempt(number),
  items,
  history: NO_HISTORY,
  atMs: 0,
  heartbeatMs: 1,
});

test('each item is where its last entry puts it, wherever a snapshot is taken', () => {
  const history = { ...NO_HISTORY, failures: 1 };
  const entries: JournalEntry[] = [
    sent(0, 0, 10),
    sent(1, 10, 5),
    { is: 'watched', attempt: attempt(0), channel: { packetCount: 1, hasRequests: true } },
    { is: 'done', attempt: attempt(2), items: [0, 2] },
    { is: 'queued', items: [6, 4], history, dueAtMs: 7 },
    sent(3, 8, 2),
    { is: 'watched', attempt: attempt(0), channel: { packetCount: 2, hasRequests: false } },
    { is: 'done', attempt: attempt(1), items: [10, 4] },
    { is: 'ended', attempt: attempt(1) },
  ];
  for (const cut of upTo(entries.length)) {
    expect(advance(advance(NO_WORK, entries.slice(0, cut)), entries.slice(cut))).toMatchObject({
      taken: [0, 15],
      entries: [
        { is: 'sent', items: [0, 10], open: [2, 4], channel: { packetCount: 2, hasRequests: true } },
        { is: 'queued', items: [14, 1], history: NO_HISTORY },
        { is: 'queued', items: [6, 2], history, dueAtMs: 7 },
        { is: 'sent', open: [8, 2] },
      ],
    });
  }
});
