import { expect, test } from 'vitest';
import { kindOf } from '../../src/cli/failures.js';
import { toJson } from '../../src/common/json.js';

test.each<[string, [string, unknown], [string, unknown], boolean]>([
  ['addresses', ['fetch https://a.test/1 failed', {}], ['fetch http://b.test/x?y failed', {}], true],
  ['paths', ["ENOENT: open '/a/b'", {}], ["ENOENT: open '/c'", {}], true],
  ['the items', ['no user alice', 'alice'], ['no user bob', 'bob'], true],
  ['numbers and ids', ['row 450 of 0b7e3f90-11aa', {}], ['row 7 of ffe1c2d4-9b00', {}], true],
  ['status codes', ['HTTP 404 for x', {}], ['HTTP 500 for x', {}], false],
  ['words', ['too large', 1], ['too small', 2], false],
])('whether errors that differ in %s are of one kind', (_, first, second, isOne) => {
  expect(kindOf(...first) === kindOf(...second)).toBe(isOne);
});

test('what JSON lacks is written in a form that keeps it, and is told of', () => {
  const cycle: unknown[] = [];
  cycle.push(cycle);
  const changes: string[] = [];
  const value = [
    2n ** 64n,
    Number.NaN,
    new Map([[1, new Set('a')]]),
    Buffer.from('hi'),
    cycle,
    new RangeError('far'),
    { a: 1 },
  ];
  expect(toJson(value, (how) => changes.push(how))).toEqual([
    '18446744073709551616',
    'NaN',
    [[1, ['a']]],
    'aGk=',
    ['[circular]'],
    { name: 'RangeError', message: 'far' },
    { a: 1 },
  ]);
  expect(changes).toHaveLength(6);
});
